"""The one place that predicts a reading, and gives its Jacobian."""

from typing import NamedTuple

from oci_fusion.models.kinds import Kind
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.solver.linalg import Array


class Prediction(NamedTuple):
    """The prediction of a stack of readings. Both the residual and the Jacobian are whitened."""

    space: PoseSpace
    residual: Array  # the reading minus its prediction
    by_point: Array  # the prediction's Jacobian by an error of the target's body, taken at `point`
    point: Array

    def by_target(self, position: Array) -> Array:
        """The Jacobian by the error of the target's pose, if its base is at this position."""
        return self.by_point @ self.space.transport(self.point - position)

    def by_observer(self, position: Array) -> Array:
        """The Jacobian by the error of the observer's pose, if its base is at this position. An
        error of the observer moves the target the other way."""
        return -self.by_target(position)


def predict(
    space: PoseSpace, kind: Kind, sensor: Array, target: Array, values: Array, whiteners: Array
) -> Prediction:
    """`sensor` and `target` are pose matrices in one frame. An undefined Jacobian is NaN.

    The target of an absolute fix is the map's origin. Such a fix is the same measurement with the
    roles swapped: it gives the sensor's pose as seen from there.
    """
    looking, seen = (target, sensor) if kind.absolute else (sensor, target)
    residual, by_seen = kind.compared(space, looking, seen, values, whiteners)
    return Prediction(space, residual, -by_seen if kind.absolute else by_seen, position_of(seen))
