"""The table of wrong conventions: units, scales, heights, mirror images and turned compasses.

Each is a mistake in the settings that is there from the start. It is a transform of one input, and
`alternatives` lists those that an input may need.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.relocalisation.constraints import Constraint
from oci_fusion.estimator.relocalisation.search import locate
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.levelling import yaw_of
from oci_fusion.models.preintegration import Increment
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of, transposed
from oci_fusion.settings.fields import advised
from oci_fusion.settings.inputs import ORIENTATION, SENSOR_NOISE, SensorInput
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

UNITS = {1000.0: "millimetres", 100.0: "centimetres"}
SCALED_KINDS = ("range", "range_bearing", "relative_position", "relative_pose")
MIRROR = np.array([1.0, -1.0, -1.0])  # on a planar twist
SCALE_NOISE = 0.05  # of a distance: noise that keeps the error of an estimated scale in the bound
WRONG_SCALE = 1.15  # a smaller factor is left to calibration
SURE_HEADING = 0.2  # radians of deviation, within which the path must give it to judge a compass
# The chi-square by which each must win. Heights are as likely as not, and a wrong scale is rare.
MARGINS = {"heights": 6.0, "mirror": 30.0, "scale": 40.0, "turn": 12.0}


class Convention(NamedTuple):
    """How one input is read. The defaults read it as its settings say."""

    source: str
    scale: float = 1.0  # by which a sensor reads too much
    is_estimated: bool = False  # that scale, so that the measurements get SCALE_NOISE
    heights: bool = False  # the third value of a planar team's landmark is its z
    mirrored: bool = False  # odometry is the mirror image of the path in the map
    turn: float = 0.0  # by which a compass reads too much. Its offset, a state, is what remains.

    @property
    def margin(self) -> float:
        if self.mirrored:
            return MARGINS["mirror"]
        if self.turn:
            return MARGINS["turn"]
        return MARGINS["heights" if self.scale == 1.0 else "scale"]

    def twists(self, twists: Array) -> Array:
        return MIRROR * twists if self.mirrored else twists

    def applied(self, settings: Settings, measurement: Measurement) -> Measurement:
        """Returns the measurement under this convention. A noise that was stated in the wrong unit
        shrinks too, but not below the usual one."""
        if measurement.source != self.source:
            return measurement
        if self.turn:
            change = -self.turn * np.eye(settings.space.dof)[-1]
            turned = KINDS["pose"].shifted(settings.space, np.array(measurement.values), change)
            return measurement._replace(values=turned.tolist())
        height = possible_height(settings, measurement) if self.heights else 0.0
        if height:
            measurement = measurement._replace(rise=height - measurement.height)
        if self.scale == 1.0 and not self.is_estimated:
            return measurement
        lengths = int((~settings.sensors[measurement.source].kind.angular(settings.space)).sum())
        values = np.array(measurement.values, float)
        values[:lengths] /= self.scale
        whitener = measurement.whitener.copy()
        deviation = 1 / max(abs(whitener[:, :lengths]).max(), 1e-12)
        whitener[:, :lengths] *= min(self.scale, max(deviation / SENSOR_NOISE[0], 1.0))
        if self.is_estimated:
            added = SCALE_NOISE * np.linalg.norm(values[:lengths])
            whitener[:, :lengths] /= math.hypot(1.0, added * abs(whitener[:, :lengths]).max())
        return measurement._replace(values=values.tolist(), whitener=whitener)

    def warn(self, settings: Settings, health: Health) -> None:
        """Names a sensor's convention, and its cure. The self-check names a mirror or a turn."""
        name = self.source
        source = settings.sensors[name]
        if self.heights:
            detail = (
                f"{name} fits the landmarks only if their third value is a height, not a yaw; "
                "corrected. Give each six values: x, y, z and three zeros"
            )
            health.note(source.topic, "landmark heights", detail)
        if self.scale == 1.0:
            return
        cure = "Check the tag size that its detector is given, and the landmarks' unit"
        if self.scale in UNITS:
            cure = f"It seems to give {UNITS[self.scale]}: convert them to metres"
            if source.type == "range" and source.message_name not in ("", "Observation", "Range"):
                unit = advised(SensorInput, "unit", [source.unit / self.scale])
                cure += f", by setting inputs.{name}.unit to {unit}"
        detail = f"{name} reads {self.scale:.4g} times the distances in the map; corrected. {cure}"
        health.note(source.topic, "wrong scale", detail)


def inputs_to_test(settings: Settings) -> list[str]:
    """Returns the inputs that may have a convention of the table."""
    if not settings.self_check:
        return []
    names = [
        name
        for name, each in settings.sensors.items()
        if each.type in SCALED_KINDS and settings.landmarks
    ]
    # In space a mirror image is an upside-down robot, which positions cannot tell from it.
    if not settings.uses_constant_velocity and settings.space.dof == len(MIRROR):
        names.insert(0, settings.leading_odometry)
    if not settings.uses_constant_velocity:
        names += [each + ORIENTATION for each in settings.compasses]
    return [name for name in names if settings.inputs[name.removesuffix(ORIENTATION)].self_check]


def alternatives(
    settings: Settings, source: str, measurements: Sequence[Measurement], scales: Sequence[float]
) -> list[Convention]:
    """Returns the other conventions that an input with these measurements may have."""
    if source in settings.odometries:
        return [Convention(source, mirrored=True)]
    may_be_slants = any(possible_height(settings, each) for each in measurements)
    found = [
        Convention(source, scale, scale not in (1.0, *UNITS), heights)
        for scale in (1.0, *scales)
        for heights in ((False, True) if may_be_slants else (False,))
    ]
    return found[1:]


def possible_height(settings: Settings, measurement: Measurement) -> float:
    """Returns the third value of a ranged landmark, if nothing uses it as a yaw; otherwise 0."""
    pose = settings.given_landmarks.get(measurement.target, ())
    if len(pose) != 3 or pose[2] <= 0 or settings.space.dof == 6:
        return 0.0
    kinds = [each.kind for each in settings.sensors.values() if not each.kind.absolute]
    is_used = any(each.needs_target_heading for each in kinds)
    return (
        pose[2]
        if settings.sensors[measurement.source].kind.begins_with_range and not is_used
        else 0.0
    )


def possible_scales(
    space: PoseSpace, constraints: Sequence[Constraint], increments: Increment
) -> Iterator[float]:
    """Yields the usual units, and the factor that puts the landmarks as far apart as listed."""
    yield from UNITS
    kind = KINDS[constraints[0].kind]
    # Of two landmarks, one that is misplaced would pass for any scale.
    if kind.symmetric or len({each.source for each in constraints}) < 3:
        return
    sensors = increments.end @ np.array([each.mounting for each in constraints])
    rays = [kind.located(space, each.values, each.values) for each in constraints]
    origins = position_of(sensors)
    seen = np.einsum("sij,sj->si", rotation_of(sensors), rays)
    scales = []
    for i, j in combinations(range(len(constraints)), 2):
        listed = math.dist(position_of(constraints[i].other), position_of(constraints[j].other))
        moved = origins[i] - origins[j]
        apart = seen[i] - seen[j]
        # The positive root of |moved + apart / scale| = listed, if there is just one.
        spare = listed**2 - moved @ moved
        if spare > 0:
            along = moved @ apart
            scales.append((along + math.sqrt(along**2 + spare * apart @ apart)) / spare)
    scale = float(np.median(scales)) if scales else 0.0
    is_a_unit = any(abs(scale / each - 1) < WRONG_SCALE - 1 for each in UNITS)
    if scale and abs(math.log(scale)) > math.log(WRONG_SCALE) and not is_a_unit:
        yield scale


def possible_turn(
    space: PoseSpace, source: str, constraints: Sequence[Constraint], increments: Increment
) -> float | None:
    """Returns by how much a compass differs from the heading that the other measurements give, if
    they give one."""
    is_compass = np.array([each.source == (source, "") for each in constraints])
    others = list(compress(constraints, ~is_compass))
    found = locate(space, others, increments.part(~is_compass), 0, 0.0)
    if not (found and found.is_oriented) or found.estimate.covariance[-1, -1] > SURE_HEADING**2:
        return None
    then = space.matrix(found.estimate.pose) @ increments.end[is_compass]
    read = space.matrix(np.array([each.values for each in compress(constraints, is_compass)]))
    turns = rotation_of(read) @ transposed(rotation_of(then))
    return yaw_of(turns.mean(0))
