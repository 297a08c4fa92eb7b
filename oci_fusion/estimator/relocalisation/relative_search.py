"""This robot's pose relative to a group of neighbours that share a frame.

One of them, the reference, counts as exact. The others lie where their joint bound puts them
relative to it. So the search is as good between two frames, and in a team that has drifted far, as
in a map.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.bound_block import JointBounds
from oci_fusion.estimator.fusion.prior import stack_recipes
from oci_fusion.estimator.fusion.weighting import Weighting
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.history import STEADY_VELOCITY, OdometryHistory, along_path
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    each_measurement,
    reply_of,
    unplaced_constraint,
)
from oci_fusion.estimator.relocalisation.fit import Fit, Partner
from oci_fusion.estimator.relocalisation.search import TO_MERGE, locate
from oci_fusion.estimator.relocalisation.window import Window
from oci_fusion.estimator.report import DeadReckoned, Report, augmented_root
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.bounds import bound_sum, rounded_up
from oci_fusion.models.headings import LINEAR_HEADING, heading_deviation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.preintegration import Increment, between
from oci_fusion.models.sensor_errors import REPLY, reply_index
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import MAX_AUGMENTED, Settings
from oci_fusion.solver.linalg import Array, whitener
from oci_fusion.solver.newton import Limits

AGREEING = 0.7  # share of the measurements that the pose must fit
TOO_FEW = "there are too few measurements between them"


class Encounter:
    """This robot's and one neighbour's measurements of each other, tied to both robots' odometry.

    A constraint's `other` is the sensor or the tag on the neighbour. No bound in any frame enters.
    """

    def __init__(
        self, settings: Settings, health: Health, history: OdometryHistory, since: int
    ) -> None:
        self._settings = settings
        self._space = settings.space
        self.since = since
        self._window = Window(settings, health, history)
        self.is_new = False  # whether it has constraints that no search has tried

    def add(self, own: OwnMeasurements, report: Report, path: DeadReckoned) -> None:
        """Adds the measurements between the two in one tick."""
        found = list(self._constraints(own, report, path))
        if found:
            self._window.add(found)
            self.is_new = True

    def connected(self, report: Report, path: DeadReckoned, root: Array) -> list[Constraint]:
        """Returns the constraints that both odometries still connect with the start of the report's
        tick.
        """
        space = self._space
        window = self._window
        end = (report.tick - 1) * self._settings.period_ns
        window.prune(end, root)
        window.keep_since(end - STEADY_VELOCITY if report.uses_constant_velocity else 0)
        if window.constraints:
            window.keep_connected(partner_odometry(space, window.constraints, path, path.poses[0]))
        return window.constraints

    def _constraints(
        self, own: OwnMeasurements, report: Report, path: DeadReckoned
    ) -> Iterator[Constraint]:
        """Yields the measurements between the two. A range that both report is taken from this
        end."""
        settings = self._settings
        robot = report.name.robot
        taken = {batch.kind for batch in own.batches if robot in batch.targets}
        roots = own.augmented_root, augmented_root(report.belief)
        replies = own.reply.offset, reply_of(report.belief).offset
        indices = reply_index(settings.augmented.names), report.belief.reply_offset
        sides = (0, own.batches, robot), (1, report.observations, settings.robot_name)
        for observer, batches, target in sides:
            for _, batch, index in each_measurement(batches):
                kind = KINDS[batch.kind]
                is_copy = observer and kind.symmetric and kind.name in taken
                if batch.targets[index] != target or is_copy:
                    continue
                constraint = unplaced_constraint(
                    settings, own.tick, batch, index, robot, not observer
                )
                values = constraint.values
                errors = np.zeros(
                    (len(values), 2, MAX_AUGMENTED)
                )  # by this robot's, then by the other's
                if batch.augmented_jacobian.size:
                    errors[:, observer, : len(roots[observer])] = (
                        batch.augmented_jacobian[index] @ roots[observer]
                    )
                seen = 1 - observer
                if REPLY in kind.sensor_errors and indices[seen] is not None:
                    values = values - replies[seen]
                    errors[:, seen, : len(roots[seen])] = roots[seen][indices[seen]]
                yield constraint._replace(
                    values=values,
                    sensor_errors=constraint.whitener @ errors.reshape(len(values), -1),
                    partner_odometry=along_path(self._space, path, float(batch.times[index])),
                )


def partner_odometry(
    space: PoseSpace, constraints: Sequence[Constraint], path: DeadReckoned, pose: Array
) -> Increment:
    """Returns a neighbour's increments from the start of its path's tick back to each constraint,
    in a frame in which it then has this pose vector."""
    fields = zip(*(each.partner_odometry for each in constraints), strict=True)
    earlier = Increment._make(map(np.array, fields))
    return between(space, along_path(space, path, 0.0), earlier, space.matrix(pose))


class Member(NamedTuple):
    report: Report  # on the tick before the open one
    path: DeadReckoned
    constraints: Sequence[Constraint]


def _links_of(member: Member) -> int:
    """The measurements of one link in one tick may share a fault. So one tick serves only with
    more links than a pose has values."""
    return len({(e.observes, e.mounting.tobytes(), e.other.tobytes()) for e in member.constraints})


class RelativeSearch:
    """Searches for this robot's pose relative to a group of neighbours.

    Poses are given at the start of the open tick, in the group's frame. The reference's pose is
    that in its report, of one tick earlier. No later measurement is used, so the error of the
    result holds none of the noise that the group's latest recipes take as independent.
    """

    def __init__(self, settings: Settings, health: Health, history: OdometryHistory) -> None:
        self._settings = settings
        self._space = settings.space
        self._history = history
        self._health = health
        limits = Limits(settings.solver_tolerance, None, None)
        weighting = Weighting(True, settings.solver, limits, health, settings.solver_steps)
        self._joint = JointBounds(0, weighting)
        self.missing = TOO_FEW  # why the last search failed

    def locate(
        self,
        members: Sequence[Member],
        group: Sequence[Report],
        root: Array,
        tilt: Constraint | None,
    ) -> tuple[Located, Report] | None:
        """Finds this robot's pose relative to one member, and returns that member's report too.
        `group` are all the reports from that frame, and `root` is a factor of the bound on this
        robot's augmented states."""
        space = self._space
        period = self._settings.period_ns
        self.missing = TOO_FEW
        members = [each for each in members if each.constraints]
        ticks = {-(-s.stamp // period) for each in members for s in each.constraints}
        if len(ticks) < 2 and max(map(_links_of, members), default=0) <= space.dof:
            return None
        members.sort(key=lambda each: (not self._is_oriented(each.report), -len(each.constraints)))
        end = (members[0].report.tick - 1) * period
        roots = self._relative_roots(members, group)
        window = Window(self._settings, self._health, self._history)
        for index, member in enumerate(members):
            window.add(self._usable(member, index, len(members), roots[index]))
        if tilt is not None:  # it is of one tick later
            back = self._history.back_to(np.array([end + 1]), end + period, root).end[0]
            tilt = tilt._replace(stamp=end, mounting=np.linalg.inv(back))
        constraints, partner = self._in_frame(window.constraints, members, roots, tilt)
        increments = window.increments(constraints, end, root)
        found = locate(space, constraints, increments, end, 0.0, standard=TO_MERGE, partner=partner)
        if found is not None and found.inliers.mean() < AGREEING:
            self.missing = "their measurements fit no one pose"
            return None
        self.missing = "their measurements leave a turn or a mirror image open; drive some bends"
        later = found and found._replace(estimate=self._a_tick_later(found.estimate, root))
        return later and (later, members[0].report)

    def follow(self, seen: Estimate, then: DeadReckoned, member: Member, root: Array) -> Estimate:
        """Returns this robot's pose now, from the one that the member had of it in the tick of
        `then`.
        """
        space = self._space
        report = member.report
        origin = space.matrix(np.zeros(space.dof))
        whiten = whitener(rounded_up(seen.covariance))
        assert whiten is not None
        constraint = Constraint(
            seen.stamp, report.name.robot, "relative_pose", False, origin, origin, 0.0 * whiten,
            seen.pose, whiten, 0.0, np.eye(space.dof),
        )  # fmt: skip
        constraint = constraint._replace(partner_odometry=along_path(space, then, 1.0))
        (constraint,), partner = self._in_frame(
            [constraint], [member], np.zeros((1, space.dof, 0)), None
        )
        end = report.tick * self._settings.period_ns
        increments = self._history.back_to(np.array([seen.stamp]), end, root)
        pose = constraint.other @ space.matrix(seen.pose) @ np.linalg.inv(increments.end[0])
        information = Fit(space, [constraint], increments, partner).judge(pose[None]).information[0]
        return Estimate(end, space.vector(pose), rounded_up(np.linalg.inv(information)))

    def _is_oriented(self, report: Report) -> bool:
        known = heading_deviation(self._space, report.belief.whole_bound) < LINEAR_HEADING
        return known or not report.uses_constant_velocity

    def _relative_roots(self, members: Sequence[Member], group: Sequence[Report]) -> Array:
        """Returns each member's rows of a factor of the joint bound, less the reference's error."""
        space = self._space
        dof = self._space.dof
        if len(members) == 1:
            return np.zeros((1, dof, 0))
        joint = self._joint.bound(stack_recipes(group))
        spans = Blocks((each.name, len(each.belief.bound)) for each in group).spans
        rows = [row for each in members for row in spans[each.report.name][:dof]]
        root = np.linalg.cholesky(rounded_up(joint[np.ix_(rows, rows)])).reshape(-1, dof, len(rows))
        positions = np.array([each.report.belief.pose[: space.dimensions] for each in members])
        return root - space.transport(positions - positions[0]) @ root[0]

    def _usable(self, member: Member, index: int, count: int, root: Array) -> list[Constraint]:
        """Returns a member's constraints, less those that need a heading which is too uncertain.

        Each robot's sensor errors get columns of their own.
        """
        oriented = heading_deviation(self._space, root @ root.T) < LINEAR_HEADING
        usable = []
        for each in member.constraints:
            kind = KINDS[each.kind]
            if oriented or not (kind.needs_target_heading if each.observes else kind.needs_heading):
                by_robot = np.zeros((len(each.sensor_errors), 1 + count, MAX_AUGMENTED))
                by_robot[:, [0, 1 + index]] = each.sensor_errors.reshape(len(by_robot), 2, -1)
                errors = by_robot.reshape(len(by_robot), -1)
                usable.append(
                    each._replace(
                        sensor_errors=errors, error_times=np.full(errors.shape[1], np.inf)
                    )
                )
        return usable

    def _in_frame(
        self,
        constraints: Sequence[Constraint],
        members: Sequence[Member],
        roots: Array,
        tilt: Constraint | None,
    ) -> tuple[list[Constraint], Partner]:
        space = self._space
        dof = self._space.dof
        placed = [tilt] if tilt else []
        columns = Blocks((i, each.path.shared.shape[2]) for i, each in enumerate(members))
        count = len(placed) + len(constraints)
        poses = space.matrix(np.zeros((count, dof)))
        robots = np.full(count, -1)
        white = np.zeros((count, dof, dof))
        shared = np.zeros((count, dof, columns.size + roots.shape[2]))
        for index, (report, path, _) in enumerate(members):
            own = [each for each in constraints if each.source == report.name.robot]
            if own:
                rows = slice(len(placed), len(placed) + len(own))
                increments = partner_odometry(space, own, path, report.belief.pose)
                poses[rows] = increments.start
                robots[rows] = index
                white[rows] = increments.white
                shared[rows, :, columns[index]] = increments.correlated
                shared[rows, :, columns.size :] = roots[index]
                placed += [
                    s._replace(other=then @ s.other)
                    for s, then in zip(own, increments.end, strict=True)
                ]
        return placed, Partner(Increment(poses, poses, white, shared), robots)

    def _a_tick_later(self, estimate: Estimate, root: Array) -> Estimate:
        space = self._space
        end = estimate.stamp + self._settings.period_ns
        increments = self._history.back_to(np.array([estimate.stamp + 1]), end, root)
        then = space.matrix(estimate.pose)
        now = then @ np.linalg.inv(increments.end[0])
        onwards = space.transport(position_of(now) - position_of(then))
        lasting = space.to_parent(now) @ increments.correlated[0]  # the fit may hold the same error
        bound = bound_sum(onwards @ estimate.covariance @ onwards.T, lasting @ lasting.T)
        white = space.to_parent(now) @ increments.white[0] @ space.to_parent(now).T
        return Estimate(end, space.vector(now), bound + white)
