"""What the readers of sensors share: who was seen, and the observation that results."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from oci_fusion.conversion.readers.base import Reader
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.stated_noise import Stated, measurement_whitener
from oci_fusion.models.kinds import HEIGHT
from oci_fusion.models.levelling import CURVED, Placement, in_3d, placed, placement_of
from oci_fusion.models.spaces import Floats
from oci_fusion.settings.inputs import SensorInput
from oci_fusion.solver.linalg import Array


class Target(NamedTuple):
    name: str
    placement: Placement  # of the landmark in the map, or of the tag on the robot
    id: str = ""  # of that tag or antenna, if the input lists it with a mounting


class SensorReader(Reader[SensorInput]):
    names_target = False
    _whitened: tuple[Stated, float, Array] | None = None

    def target(self, named: str = "") -> Target:
        """Finds the target by the id or the name in a message, or else by the input's `target`."""
        if self.source.kind.absolute:
            return Target("", self._on_base)
        if named in self.source.ids:
            return self._identified[named]
        name = named or self.source.target
        return Target(name, self._landmarks.get(name, self._tag))

    def observation(
        self, stamp: int, target: Target, values: Floats, stated: Stated, sensor: Placement
    ) -> Measurement:
        source = self.source
        rise = 0.0
        lean = 0.0
        # A camera turns with the robot, and robots on one slope lean together.
        is_of_map = source.kind.symmetric and target.name in self.settings.landmarks
        if sensor.height and (source.kind.absolute or is_of_map):
            sensor, lean = self.frames.tilt.applied(sensor, stamp)
        whiten = self._whitener(stated, lean * source.calibrate)
        values = self.present(values, stated)
        if source.kind.begins_with_range:
            if values[0] < 0:
                raise RefusedError("out of range", "the range is negative")
            if target.placement.height is not None and whiten[0, 0]:
                rise = target.placement.height - (sensor.height or 0.0)
            if rise and values[0] < abs(rise) + CURVED / whiten[0, 0]:
                raise RefusedError("overhead", "the range is hardly more than the height between")
        if source.kind is HEIGHT:
            values = (0.0, 0.0, *values)
            whiten = np.pad(whiten, (2, 0))
        return Measurement(
            self.name,
            stamp,
            target.name,
            values,
            whiten,
            mounting=sensor.pose,
            target_pose=target.placement.pose,
            rise=rise,
            height=sensor.height or 0.0,
            link=f"{self.frame} {target.id}".strip(),
        )

    def _whitener(self, stated: Stated, lean: float) -> Array:
        """No length is better known than the place of a sensor that may `lean` by so much."""
        source = self.source
        if self._whitened is None or self._whitened[0] is not stated or self._whitened[1] != lean:
            floor = np.maximum(source.noise_floor, lean * ~source.kind.angular(self.space))
            whiten = measurement_whitener(stated, np.array(source.noise), floor)
            self._whitened = stated, lean, whiten
        return self._whitened[2]

    @cached_property
    def _tag(self) -> Placement:
        return placement_of(self.space, self.source.as_given("target_mounting"))

    @cached_property
    def _landmarks(self) -> dict[str, Placement]:
        given = self.settings.given_landmarks
        return {name: placement_of(self.space, pose) for name, pose in given.items()}

    @cached_property
    def _identified(self) -> dict[str, Target]:
        space = self.space
        landmarks = self.settings.given_landmarks
        targets = {}
        for key, each in self.source.ids.items():
            placement = self._landmarks.get(each.target, self._tag)
            if each.mounting and each.target in landmarks:
                whole = in_3d(space, landmarks[each.target]) @ in_3d(space, each.mounting)
                placement = placed(space, whole)
            elif each.mounting:
                placement = placement_of(space, each.mounting)
            targets[key] = Target(each.target, placement, (key if each.mounting else ""))
        return targets
