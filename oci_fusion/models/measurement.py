"""The one place that predicts a measurement, and gives its Jacobian."""

from typing import NamedTuple

from oci_fusion.models.kinds import Kind
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.solver.linalg import Array


class Prediction(NamedTuple):
    """The prediction of a stack of measurements. Both the residual and the Jacobian are
    whitened."""

    space: PoseSpace
    residual: Array  # the measurement minus its prediction
    # The prediction's Jacobian by an error of the target's body, taken at `point`.
    point_jacobian: Array
    point: Array

    def target_jacobian(self, position: Array) -> Array:
        """Returns the Jacobian by the error of the target's pose, if its base is at this
        position."""
        return self.point_jacobian @ self.space.transport(self.point - position)

    def observer_jacobian(self, position: Array) -> Array:
        """Returns the Jacobian by the error of the observer's pose, if its base is at this
        position.

        An error of the observer moves the target the other way.
        """
        return -self.target_jacobian(position)


def predict(
    space: PoseSpace, kind: Kind, sensor: Array, target: Array, values: Array, whiteners: Array
) -> Prediction:
    """Predicts a stack of measurements, with their Jacobians.

    `sensor` and `target` are pose matrices in one frame. An undefined Jacobian is NaN.

    The target of an absolute fix is the map's origin. Such a fix is the same measurement with the
    roles swapped: it gives the sensor's pose as seen from there.
    """
    looking, seen = (target, sensor) if kind.absolute else (sensor, target)
    residual, seen_jacobian = kind.compared(space, looking, seen, values, whiteners)
    return Prediction(
        space, residual, -seen_jacobian if kind.absolute else seen_jacobian, position_of(seen)
    )
