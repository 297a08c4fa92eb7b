"""The robots whose states the bank holds, and the estimates from which their errors count."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import Bank
from oci_fusion.estimator.fault_detection.faults import Owner, landmark_label
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.estimator.fusion.gating import Gated
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Name, Report
from oci_fusion.models.blocks import Blocks
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.registry import usual_error
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import POSE, NamedSizes
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

ALONE = -1  # the incarnation of a robot that takes no part in the team


class Member(NamedTuple):
    """A robot's estimate at the start of a tick."""

    name: Name
    tick: int
    pose: Array  # matrix
    augmented_names: NamedSizes
    augmented: Array
    bound: Array
    process_noise: Array  # the variances that its true augmented states have just gained
    uses_constant_velocity: bool = False


def members_of(space: PoseSpace, outcome: Outcome, chosen: Sequence[int]) -> list[Member]:
    """Returns the members where the fusion linearised, so that the bank can use its Jacobians."""
    assert outcome.model is not None
    reports = [outcome.reports[i] for i in chosen]
    shift = outcome.model.shift
    dof = space.dof
    poses = space.matrix(np.array([each.belief.pose for each in reports]))
    augmented = [each.belief.augmented for each in reports]
    if shift is not None:
        poses = space.corrected(poses, shift[chosen, :dof])
        augmented = [
            e + shift[i, dof : dof + len(e)] for i, e in zip(chosen, augmented, strict=True)
        ]
    noises = [each.belief.process_noise for each in reports]
    if reports[0].renewal.variance.size:  # not every filter takes this robot's own renewal
        noises[0] = np.maximum(noises[0] - reports[0].renewal.variance, 0.0)
    return [
        Member(
            r.name,
            r.tick,
            pose,
            r.belief.augmented_names,
            e,
            r.belief.whole_bound,
            noise,
            r.uses_constant_velocity,
        )
        for r, pose, e, noise in zip(reports, poses, augmented, noises, strict=True)
    ]


class Members:
    """The robots in the bank. This robot comes first, then those that were heard in the tick, then
    the others. After all robots come the errors of rough landmarks, in units of their
    deviations."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space
        self.period = settings.period
        self._links: Counter[str] = Counter()
        self.known: dict[str, Member] = {}
        self._landmarks: dict[int, int] = {}  # sizes by key; the one read last comes last
        self.blocks = Blocks([])

    @property
    def poses(self) -> dict[str, slice]:
        return {robot: self.blocks[each.name, POSE] for robot, each in self.known.items()}

    def starts(self, count: int) -> Array:
        """Returns the poses of the first so many."""
        return np.array([each.pose for each in self.known.values()][:count])

    def augmented(self, robot: str) -> slice:
        return self.blocks[_augmented_key(self.known[robot])]

    def states(self, robot: str) -> slice:
        return slice(self.blocks[self.known[robot].name, POSE].start, self.augmented(robot).stop)

    def learned(self, count: int) -> dict[Owner, slice]:
        """Returns where each learned error of the first so many robots lies. A neighbour's inputs
        are not named, since they may have the names of this robot's."""
        settings = self._settings
        own = {each.name: each for each in settings.augmented.states}
        learned = {}
        for robot, member in [*self.known.items()][:count]:
            start = self.augmented(robot).start
            for name, size in member.augmented_names:
                if usual_error(name.partition(".")[2]):
                    owner = Owner(Part.STATE, robot, "", name)
                    if robot == settings.robot_name:
                        place = settings.landmarks.get(own[name].target)
                        label = landmark_label(place[: settings.space.dimensions]) if place else ""
                        owner = owner._replace(input=own[name].source, target=label)
                    learned[owner] = slice(start, start + size)
                start += size
        return learned

    def chosen(self, reports: Sequence[Report], own: int, gated: Gated) -> list[int]:
        """Returns this robot first, and then the neighbours that its measurements tie it to
        most."""
        kept = math.exp(-self._settings.period / constants.MEMBER_TIME)
        counts = self._links
        if len(reports) > constants.MOST_NEIGHBOURS + 1:
            links = np.zeros(len(reports) + 1)
            for each, passed in gated:
                ours = (each.observer == own) | (each.target == own)
                weights = np.where(passed, 1.0, constants.REFUSED_WEIGHT) * ours
                np.add.at(links, (each.observer + each.target - own) * ours, weights)
            robots = (each.name.robot for each in reports)
            counts = Counter({r: kept * counts[r] + n for r, n in zip(robots, links, strict=False)})
        self._links = counts

        def rank(index: int) -> float:
            robot = reports[index].name.robot
            return -(counts[robot] + 1e-9) * (1 + (robot in self.known))  # a member is hard to oust

        frame = reports[own].frame
        others = (i for i, each in enumerate(reports) if i != own and each.frame == frame)
        return [own, *sorted(sorted(others, key=rank)[: constants.MOST_NEIGHBOURS])]

    def note_landmarks(self, reports: Sequence[Report]) -> None:
        """Notes the rough landmarks in these reports, the first last. Call it before `line_up`."""
        for key in (key for report in reports[::-1] for key in report.map_errors.keys):
            self._landmarks.pop(key, None)
            self._landmarks[key] = 1
        most = constants.MOST_LANDMARKS * self._space.dof
        self._landmarks = dict([*self._landmarks.items()][-most:])

    def line_up(self, bank: Bank, present: Sequence[Member]) -> Bank:
        """Makes the bank's errors count from these new estimates. A new robot enters with its
        bound. If a robot's reports were missed, its bound is added, for the motion that nobody saw.
        The same is done if the fusion has turned an uncertain heading further than is linear."""
        space = self._space
        dof = self._space.dof
        before = self.known
        old = self.blocks
        self.known = {each.name.robot: each for each in present}
        oldest = present[0].tick - constants.MEMBER_TIME / self._settings.period
        for robot, each in before.items():
            if each.tick > oldest and len(self.known) <= constants.MOST_NEIGHBOURS:
                self.known.setdefault(robot, each)
        robots = (
            block
            for each in self.known.values()
            for block in (((each.name, POSE), dof), (_augmented_key(each), len(each.augmented)))
        )
        self.blocks = new = Blocks([*robots, *self._landmarks.items()])
        matrix = np.zeros((new.size, old.size))
        shift = np.zeros(new.size)
        added = np.zeros((new.size, new.size))
        pairs = [(before.get(robot, each), each) for robot, each in self.known.items()]
        moves = space.error(*np.array([(a.pose, b.pose) for a, b in pairs]).swapaxes(0, 1))
        # With this lever, a turn of the whole team stays one that no measurement between robots
        # sees.
        levers = space.transport(moves[:, : space.dimensions])
        for (last, each), move, lever in zip(pairs, moves, levers, strict=True):
            pose = (each.name, POSE)
            augmented = _augmented_key(each)
            turn = min(abs(move[space.angular]).sum(), heading_deviation(space, each.bound))
            turned = turn > constants.LINEAR_TURN and not each.uses_constant_velocity
            states = self.states(each.name.robot)
            follows = last.tick == each.tick and not turned
            if pose in old:
                matrix[new[pose], old[pose]] = lever
                shift[new[pose]] = follows * lever @ move
            if pose not in old or not follows:
                added[states, states] = each.bound
            # What its odometries showed of each other before it joined the team still holds.
            known_as = _augmented_key(each._replace(name=last.name) if _is_alone(last) else each)
            if each.augmented.size and known_as in old:
                if known_as != augmented:
                    added[new[augmented]] = added[:, new[augmented]] = 0.0
                matrix[new[augmented], old[known_as]] = np.eye(len(each.augmented))
                shift[new[augmented]] = follows * (each.augmented - last.augmented)
                if last is not each:
                    added[new[augmented], new[augmented]] += np.diag(each.process_noise)
            elif each.augmented.size:
                added[new[augmented], new[augmented]] = each.bound[dof:, dof:]
        for key in self._landmarks:
            if key in old:
                matrix[new[key], old[key]] = 1.0
            else:
                added[new[key], new[key]] = 1.0
        bank = bank.restricted(lambda fault: fault.owner.robot in ("", *self.known))
        return bank.mapped(matrix, shift, added)

    def enter_alone(self, bank: Bank, augmented: Array, augmented_bound: Array, tick: int) -> Bank:
        """Enters this robot into the bank, while it takes no part in the team.

        Only its augmented states matter.
        """
        space = self._space
        name = Name(self._settings.robot_name, ALONE)
        names = self._settings.augmented.names
        pose = np.eye(space.dimensions + 1)
        bound = block_diag(np.eye(space.dof), augmented_bound)
        return self.line_up(
            bank, [Member(name, tick, pose, names, augmented, bound, 0.0 * augmented)]
        )

    def outside(self, outcome: Outcome, chosen: Sequence[int]) -> tuple[Array, Array]:
        """Returns the poses of members that hear others, as weak measurements: their states and
        variances.

        Without them the bank would drift, and the differences of its hypotheses with it.
        """
        states = list[int]()
        variances = list[float]()
        for report in (outcome.reports[each] for each in chosen):
            is_own = report is outcome.reports[outcome.own]
            heard = (each.name for each in outcome.reports) if is_own else report.belief.members
            if any(name.robot not in self.known for name in heard):
                states += self.blocks.spans[report.name, POSE]
                variances += report.belief.pose_bound.diagonal().tolist()
        return np.array(states, int), constants.OUTSIDE_NOISE * np.array(variances)

    def advance(self, outcome: Outcome, chosen: Sequence[int]) -> None:
        """Moves the members to the fusion's predictions for the end of the tick."""
        assert outcome.model is not None
        for index in chosen:
            report = outcome.reports[index]
            pose = outcome.model.predicted[index]
            each = self.known[report.name.robot]
            process_model = report.process_model
            augmented = (
                process_model.values(each.augmented) if process_model.decay.size else each.augmented
            )
            self.known[each.name.robot] = each._replace(
                tick=each.tick + 1, pose=pose, augmented=augmented
            )


def _is_alone(member: Member) -> bool:
    return member.name.incarnation == ALONE


def _augmented_key(member: Member) -> Hashable:
    return member.name, member.augmented_names
