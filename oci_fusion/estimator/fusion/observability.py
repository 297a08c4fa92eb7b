"""Step 6 of a tick: the correction is applied.

Measurements between robots cannot see a turn of the whole team. When they move a robot by dp, the
point that this turn swings moves too, so its error gains `turn x dp`. Without that term a team
with no fix would gain false knowledge of its heading. Measurements of a single landmark cannot see
a turn about that landmark either, and are treated alike.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from oci_fusion.estimator.fusion.columns import MAP, ColumnLayout
from oci_fusion.estimator.fusion.linearise import Innovations, Model
from oci_fusion.estimator.report import Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import POSE
from oci_fusion.solver.linalg import Array


def corrected_state(
    space: PoseSpace, report: Report, predicted: Array, correction: Array
) -> tuple[Array, Array]:
    """Returns the pose vector and the augmented states at the end of the tick."""
    pose = space.vector(space.corrected(predicted, correction[: space.dof]))
    return pose, report.process_model.values(report.belief.augmented) + correction[space.dof :]


def shared_turn(
    space: PoseSpace,
    reports: Sequence[Report],
    layout: ColumnLayout,
    joint: Array,
    pivot: Array | None = None,
) -> Array:
    """Returns rows c such that `c e[k-1]` best estimates the turn that all these robots share.

    With N the directions in which they move as one rigid body, and X the joint bound on their
    poses, these are the turn rows of `(N' X^-1 N)^-1 N' X^-1`. With a `pivot`, N holds only the
    turns about it.
    """
    d = space.dimensions
    places = layout.places[:, layout.state[POSE]].ravel()
    positions = np.array([report.belief.pose[:d] for report in reports])
    if pivot is None:
        rigid = space.transport(positions - positions.mean(0)).reshape(len(places), -1)
    else:
        rigid = space.transport(positions - pivot).reshape(len(places), -1)[:, d:]
    poses = joint if len(places) == len(joint) else joint[np.ix_(places, places)]
    _, weighted, failed = lapack.dposv(poses, rigid)
    if failed:
        weighted = lapack.dposv(rounded_up(poses), rigid)[1]
    rows = np.zeros((space.dof - d, len(joint)))
    rows[:, places] = np.linalg.solve(rigid.T @ weighted, weighted.T)[-len(rows) :]
    return rows


def pivot_of(accepted: Sequence[Innovations]) -> Array | None:
    """Returns the one point of the map that was read, if these measurements tell nothing else of
    the map.
    """
    points = []
    for each in accepted:
        of_map = each.target == MAP
        if of_map.any():
            if KINDS[each.kind].absolute or KINDS[each.kind].needs_target_heading:
                return None
            points += position_of(each.offsets[of_map, 1]).tolist()
    return np.array(points[0]) if points and points.count(points[0]) == len(points) else None


def between_robots(model: Model, accepted: Sequence[Innovations]) -> Array:
    """Returns one flag for each stacked innovation: whether step 6 applies to what it moves.

    After relinearising, what is left of a correction cannot be split by its causes. If the map had
    a part in it, the team's turn was seen, and needs no care.
    """
    if pivot_of(accepted) is not None:
        return np.ones(sum(each.innovation.size for each in accepted), bool)
    flags = [(each.target != MAP).repeat(each.innovation.shape[1]) for each in accepted]
    shared = np.concatenate([np.zeros(0, bool), *flags])
    return shared if model.shift is None else shared & shared.all()


def lever_of_shift(space: PoseSpace, model: Model, accepted: Sequence[Innovations]) -> Array | None:
    """Returns step 6 for the move to the point of linearisation: the rows that the shared turn adds
    to the errors there.

    Without them, Jacobians taken at that point would seem to observe the turn.
    """
    if model.shift is None or not between_robots(model, accepted).any():
        return None
    d = space.dimensions
    rows = np.zeros((model.layout.states.size, space.dof - space.dimensions))
    rows[model.layout.places[:, :d]] = space.lever(model.shift[:, :d])
    for robot in (
        () if model.uses_constant_velocity is None else np.flatnonzero(model.uses_constant_velocity)
    ):
        velocity = slice(space.dof, space.dof + d)  # it turns with the team
        rows[model.layout.places[robot, velocity]] = space.lever(model.shift[robot, velocity])
    return rows if rows.size else None


def without_shared_turn(
    space: PoseSpace,
    reports: Sequence[Report],
    model: Model,
    shift: Array,
    turn: Array,
    pivot: Array | None,
) -> Array:
    """Returns the shift without the turn that all robots share.

    Measurements that cannot see that turn are as linear at any angle of it. Left in the shift, it
    would grow with each step of the iteration once the team's heading is very uncertain.
    """
    d = space.dimensions
    dof = space.dof
    shift = shift.copy()
    angles = turn @ shift[model.layout.present]
    positions = np.array([report.belief.pose[:d] for report in reports])
    shift[:, :d] -= (
        space.lever(positions - (positions.mean(0) if pivot is None else pivot)) @ angles
    )
    shift[:, d:dof] -= angles
    for robot, report in enumerate(reports):
        if report.uses_constant_velocity:
            shift[robot, dof : dof + d] -= space.lever(report.belief.augmented[:d]) @ angles
    return shift


def bound_at_shift(bound: Array, rows: Array, turn: Array) -> Array:
    """Returns the joint bound on the errors at that point."""
    half = bound + rows @ (turn @ bound)
    return half + half @ turn.T @ rows.T
