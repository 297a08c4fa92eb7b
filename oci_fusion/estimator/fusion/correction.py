"""Step 6 of a tick: the correction is applied."""

from oci_fusion.estimator.report import Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import EXTRA, POSE
from oci_fusion.solver.linalg import Array


def corrected_state(
    space: PoseSpace, report: Report, predicted: Array, correction: Array
) -> tuple[Array, Array]:
    """The pose vector and the extra states at the end of the tick."""
    state = Blocks([(POSE, space.dof), (EXTRA, len(report.belief.extras))])
    pose = space.vector(space.corrected(predicted, correction[state[POSE]]))
    return pose, report.wander.values(report.belief.extras) + correction[state[EXTRA]]
