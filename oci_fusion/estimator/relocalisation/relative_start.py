"""The first belief of a robot that starts from its pose relative to a neighbour.

Its error is that neighbour's, carried over, plus the error r of the relative pose. The recipe says
so. With an unknown correlation instead, its relative bound would be as wide as the two absolute
ones, and the very measurements that could mend that would count for nothing.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.report import SLOTS, Belief, Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.headings import LINEAR_HEADING
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array

LEAST_GROWTH = 0.1  # share by which a start enlarges the bound on the sensors' errors
ROOM = 2.0, LINEAR_HEADING  # metres and radians, up to which r may be enlarged in their place


def with_augmented(space: PoseSpace, relative: Array, augmented: Array) -> Array:
    """Returns a bound on r and the sensors' errors, whose correlation is unknown.

    The next measurements soon shrink r, so it takes most of the inflation. Merges then do not
    compound into the calibration.
    """
    if not augmented.size:
        return relative
    used = (relative.diagonal() / np.where(space.angular, ROOM[1], ROOM[0]) ** 2).max()
    growth = float(np.clip(used / max(1.0 - used, 1e-9), LEAST_GROWTH, 1.0))
    return block_diag((1 + 1 / growth) * relative, (1 + growth) * augmented)


def tied_to_reference(space: PoseSpace, first: Belief, reference: Report) -> Belief:
    """Returns a first belief whose recipe names the reference's error.

    `first` is a start whose bound is that on r. It names r as the robot's previous error.
    """
    theirs = reference.belief
    size = len(first.bound)
    carried = reference_jacobian(space, first.pose, size, theirs)
    bound = with_reference_error(space, first.pose, first.bound, theirs)
    noise_size = 2 * SLOTS * space.dof + reference.observed_values  # as every recipe must count it
    return replace(
        first,
        bound=bound,
        inherited_bound=bound,
        members=(reference.name, *first.members),
        joint_bound=2 * block_diag(theirs.bound, first.bound),
        transition=np.hstack((carried, np.eye(size))),
        noise_gain=np.zeros((size, noise_size)),
        noise_sizes=(noise_size, 0),
        bias_sizes=(0, 0),
        map_errors=theirs.map_errors.mapped(carried),
        augmented_sizes=(len(theirs.augmented), len(first.augmented)),
    )


def with_reference_error(
    space: PoseSpace, pose: Array, relative: Array, reference: Belief
) -> Array:
    """Returns the bound on the whole error.

    It concerns the outputs of one tick: fusion uses the recipe.
    """
    jacobian = reference_jacobian(space, pose, len(relative), reference)
    dof = space.dof
    carried = jacobian @ reference.whole_bound @ jacobian.T
    share = math.sqrt(carried.trace() / relative[:dof, :dof].trace())
    return rounded_up((1 + 1 / share) * carried + (1 + share) * relative)


def reference_jacobian(space: PoseSpace, pose: Array, size: int, reference: Belief) -> Array:
    """Returns the Jacobian of a state of that size, with this pose, by the reference's state."""
    jacobian = np.zeros((size, len(reference.bound)))
    dof = space.dof
    jacobian[:dof, :dof] = space.transport((pose - reference.pose)[: space.dimensions])
    return jacobian
