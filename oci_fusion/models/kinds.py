"""Observation kinds: what a sensor measures of the pose of a target relative to itself.

Mounting, motion and frames are handled once, in `measurement` and `linearise`. Methods take stacks
of poses.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from oci_fusion.models.sensor_errors import HEIGHT_ERRORS, SENSOR_ERRORS, SensorError
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of, transposed
from oci_fusion.solver.linalg import Array, norms

NEAREST = 1e-3  # metres; closer than this a direction is undefined


STEP = 1e-6  # of a numerical derivative


@dataclass(frozen=True)
class Kind(ABC):
    """A subclass may replace any of the properties by a plain class attribute."""

    name: str = ""
    absolute: bool = False  # it measures the sensor's pose in the map, and has no target

    @property
    def sensor_errors(self) -> Mapping[str, SensorError]:
        """What `calibrate` learns of such a sensor, by name."""
        return SENSOR_ERRORS.get(self.name, {})

    @property
    def symmetric(self) -> bool:
        """Whether both ends read the same value, so that two reports may hold one measurement."""
        return False

    @property
    def needs_heading(self) -> bool:
        """Whether the values depend on the observer's orientation, beyond its lever arm."""
        return True

    @property
    def needs_target_heading(self) -> bool:
        """Whether they depend on the target's."""
        return True

    @property
    def begins_with_range(self) -> bool:
        """Whether the first value is the distance, which is a slant if the heights differ."""
        return False

    @property
    def calibrated_noise_time(self) -> float:
        """Seconds for which the noise usually stays correlated, once the sensor is calibrated."""
        return 0.0

    @abstractmethod
    def angular(self, space: PoseSpace) -> Array:
        """Returns one flag for each measured value: true for an angle."""

    @abstractmethod
    def predict(self, space: PoseSpace, relative: Array) -> Array:
        """Returns the values, given the target's pose matrix in the sensor's frame."""

    def jacobian(self, space: PoseSpace, relative: Array) -> Array:
        """Returns the derivative of the values by the error of that pose; NaN where there is none.

        Unless a subclass gives it, it is found by central differences.
        """
        steps = STEP * np.eye(space.dof)[:, None] * np.ones((len(relative), 1))
        ahead, behind = (
            space.corrected(relative, each).reshape(-1, *relative.shape[1:])
            for each in (steps, -steps)
        )
        change = self.residual(space, self.predict(space, ahead), behind)
        return change.reshape(space.dof, len(relative), -1).transpose(1, 2, 0) / (2 * STEP)

    def residual(self, space: PoseSpace, measured: Array, relative: Array) -> Array:
        difference = measured - self.predict(space, relative)
        return difference - self.angular(space) * math.tau * np.rint(difference / math.tau)

    def compared(
        self, space: PoseSpace, sensor: Array, target: Array, measured: Array, whiteners: Array
    ) -> tuple[Array, Array]:
        """Returns the whitened residuals, and their Jacobian by the target's error along the map's
        axes.
        """
        relative = space.between(sensor, target)
        residual = (whiteners @ self.residual(space, measured, relative)[..., None])[..., 0]
        jacobian = whiteners @ self.jacobian(space, relative) @ transposed(space.to_parent(sensor))
        return residual, jacobian

    def located(self, space: PoseSpace, values: Array, direction: Array) -> Array:
        """Returns where one measurement may put the target, taking `direction` if it gives none."""
        return direction

    def perturbed(self, space: PoseSpace, relative: Array, noise: Array) -> Array:
        """Returns the measurement whose residual is `noise`."""
        return self.shifted(space, self.predict(space, relative), noise)

    def shifted(self, space: PoseSpace, values: Array, change: Array) -> Array:
        """Returns the values whose residual is larger by `change`."""
        return values + change


class Pose(Kind):
    def angular(self, space: PoseSpace) -> Array:
        return space.angular

    def predict(self, space: PoseSpace, relative: Array) -> Array:
        return space.vector(relative)

    def jacobian(self, space: PoseSpace, relative: Array) -> Array:
        return np.eye(space.dof)

    def residual(self, space: PoseSpace, measured: Array, relative: Array) -> Array:
        return space.error(relative, space.matrix(measured))

    def located(self, space: PoseSpace, values: Array, direction: Array) -> Array:
        return values[: space.dimensions]

    def compared(
        self, space: PoseSpace, sensor: Array, target: Array, measured: Array, whiteners: Array
    ) -> tuple[Array, Array]:
        """Compares a tilt that comes without a heading at the predicted heading."""
        if space.dof < 6:
            return super().compared(space, sensor, target, measured, whiteners)
        tilts = whiteners[..., 3:5].any((1, 2)) & ~whiteners[..., 5].any(1)
        if not tilts.any():
            return super().compared(space, sensor, target, measured, whiteners)
        read = space.rotation(measured[tilts, 3:])
        turn = rotation_of(space.between(sensor, target))[tilts] @ transposed(read)
        yaw = np.arctan2(turn[:, 1, 0] - turn[:, 0, 1], turn[:, 0, 0] + turn[:, 1, 1])
        measured = measured.copy()
        measured[tilts, 3:] = space.angles(space.rotation(yaw[:, None] * np.eye(3)[2]) @ read)
        return super().compared(space, sensor, target, measured, whiteners)

    def shifted(self, space: PoseSpace, values: Array, change: Array) -> Array:
        return space.vector(space.corrected(space.matrix(values), change))


class Position(Kind):
    needs_target_heading = False

    @property
    def needs_heading(self) -> bool:
        return not self.absolute

    def angular(self, space: PoseSpace) -> Array:
        return np.zeros(space.dimensions, bool)

    def predict(self, space: PoseSpace, relative: Array) -> Array:
        return position_of(relative)

    def jacobian(self, space: PoseSpace, relative: Array) -> Array:
        return np.eye(space.dimensions, space.dof)

    def located(self, space: PoseSpace, values: Array, direction: Array) -> Array:
        return values


class Height(Kind):
    """It is no kind of its own in a report, but a `position` of which only z was measured."""

    needs_heading = needs_target_heading = False
    sensor_errors = HEIGHT_ERRORS

    def angular(self, space: PoseSpace) -> Array:
        return np.zeros(1, bool)

    def predict(self, space: PoseSpace, relative: Array) -> Array:
        return position_of(relative)[:, -1:]


@dataclass(frozen=True)
class Polar(Kind):
    """A run of the target's polar coordinates: range, azimuth and, in space, elevation."""

    first: int = 0
    last: int = 3

    needs_target_heading = False

    @property
    def symmetric(self) -> bool:
        return self.last == 1

    @property
    def needs_heading(self) -> bool:
        return self.last > 1

    @property
    def begins_with_range(self) -> bool:
        return self.first == 0

    @property
    def calibrated_noise_time(self) -> float:
        return 2.0 * self.symmetric

    def angular(self, space: PoseSpace) -> Array:
        return np.array((False, True, True)[: space.dimensions][self.first : self.last])

    def predict(self, space: PoseSpace, relative: Array) -> Array:
        x, y, *height = position_of(relative).T
        ground = np.sqrt(x * x + y * y)
        values = [np.sqrt(ground**2 + height[0] ** 2) if height else ground]
        if self.last > 1:
            values += [np.arctan2(y, x), *(np.arctan2(z, ground) for z in height)]
        return np.array(values[self.first : self.last]).T

    def jacobian(self, space: PoseSpace, relative: Array) -> Array:
        offset = position_of(relative)
        d = space.dimensions
        distance = norms(offset, 1)
        ground = norms(offset[:, :2], 1)
        distance[distance < NEAREST] = ground[ground < NEAREST] = np.nan
        rows = np.zeros((len(offset), d, space.dof))
        rows[:, 0, :d] = offset / distance[:, None]
        rows[:, 1, 0] = -offset[:, 1] / ground**2
        rows[:, 1, 1] = offset[:, 0] / ground**2
        if d == 3:
            rows[:, 2, :2] = offset[:, :2] * (-offset[:, 2] / ground / distance**2)[:, None]
            rows[:, 2, 2] = ground / distance**2
        return rows[:, self.first : self.last]

    def located(self, space: PoseSpace, values: Array, direction: Array) -> Array:
        if self.last == 1:
            return values[0] * direction
        distance, azimuth, elevation = [*[1.0] * self.first, *values, 0.0][:3]
        ground = math.cos(elevation)
        ray = ground * math.cos(azimuth), ground * math.sin(azimuth), math.sin(elevation)
        return distance * np.array(ray[: space.dimensions])


KINDS: dict[str, Kind] = {
    kind.name: kind
    for kind in (
        Pose("pose", absolute=True),
        Position("position", absolute=True),
        Pose("relative_pose"),
        Position("relative_position"),
        Polar("range_bearing"),
        Polar("bearing", first=1),
        Polar("range", last=1),
    )
}
HEIGHT = Height("height", absolute=True)


def kind_of(input_type: str) -> Kind:
    """Returns the kind of this name. A user's own kind of the name `height` comes before ours."""
    return KINDS.get(input_type, HEIGHT) if input_type == HEIGHT.name else KINDS[input_type]
