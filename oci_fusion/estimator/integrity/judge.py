"""Decides every large disagreement, by solution separation.

Sources that disagree with the robot's pose for long raise two hypotheses: that they are right, and
that they are wrong. The outputs cover each until independent evidence beats it.
"""

import math
from collections.abc import Collection, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection.self_check import Convicted
from oci_fusion.estimator.fusion.gating import FAR
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.claims import Claims
from oci_fusion.estimator.integrity.disputes import LEAST_TICKS, Disputes
from oci_fusion.estimator.integrity.flip_ambiguity import FlipAmbiguity
from oci_fusion.estimator.integrity.hypotheses import (
    LEFT,
    RESTARTED,
    Cause,
    Hypotheses,
    Hypothesis,
    are_one,
    moved_along,
)
from oci_fusion.estimator.integrity.reminders import Reminders, run_number
from oci_fusion.estimator.integrity.verdicts import Verdict, evidence_of, verdicts_of
from oci_fusion.estimator.integrity.votes import Votes
from oci_fusion.estimator.integrity.wording import Warnings
from oci_fusion.estimator.motion.history import LONGEST_HISTORY, OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import Constraint, OwnMeasurements, Source
from oci_fusion.estimator.relocalisation.merging import RelativeStart
from oci_fusion.estimator.relocalisation.search import HEADING_KNOWN
from oci_fusion.estimator.report import NEVER, Alternative, Report, Standing
from oci_fusion.models.headings import capped
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

LONE_PATIENCE = 3  # times `recovery_ticks`, for which a sensor that jumps alone is not followed
PROBATION = 12.0  # seconds for which a source must agree with the pose that it alone has caused
REDUNDANT = 3  # targets of one sensor that agree on a pose, and so check each other
LONGEST_SILENCE = 30.0  # seconds after which one or two refusals are forgotten
REACH = 25.0  # metres that a robot may be carried at once
CARRY_SPEED = 5.0  # and per second since the first refusal
STANDING = (2e-3, 0.02)  # metres and radians in a tick; a gyro is never quite still
BESIDE = 0.15  # radians of heading error, to which a start beside a neighbour adds much more
TURNING_LEVER = 3.0  # metres of displacement that count as much as a radian


class Case(NamedTuple):
    """What one tick has brought."""

    tick: int
    estimate: Estimate
    augmented_root: Array
    trusted: bool  # the user gave the pose that the robot has gone on from


class Judge:
    """Keeps the list of pose hypotheses, ranks them, and says when the robot moves."""

    def __init__(self, settings: Settings, health: Health, history: OdometryHistory) -> None:
        self._settings = settings
        self._space = settings.space
        self._patience = settings.recovery_ticks
        self._least_ticks = min(LEAST_TICKS, self._patience)
        self._memory = 2 * max(self._patience, LEAST_TICKS)
        self._new_claims = partial(Claims, settings, health, history)
        self._warnings = Warnings(settings, health)
        self._flip = FlipAmbiguity(settings, health)
        self._reminders = Reminders(settings)
        self._votes = Votes(settings.robot_name, settings.period, self._memory // 2)
        self.hypotheses = Hypotheses(settings.space, settings.robot_name)
        self.standing = Standing()  # at the start of the open tick
        self._confirmed = 0  # ticks in which sources have agreed with the pose
        self._moves = 0  # since the first of the poses that it has left
        self._reminded = NEVER  # the incarnation that a neighbour has reminded
        self._path_until = NEVER
        self._drifting: Collection[str] = ()
        self._size = 0.0  # of the last dispute that was not outvoted, in metres
        self.forget_disputes()

    def forget_disputes(self) -> None:
        """Call it whenever the robot goes on from a new pose."""
        self._disputes = Disputes(self._memory, self._space.dimensions)
        self._claims = self._new_claims()
        self._standing_since: int | None = None
        self._next_search = 0
        self._is_lost = False
        self._incarnations: dict[str, int] = {}  # of the neighbours in dispute
        self._leaders: set[Source] = set()  # the strongest of the sources that prevail

    def forget_hypotheses(self) -> None:
        """Call it when the user has given a pose, or the frame has changed."""
        self.hypotheses.drop(lambda _: True)
        self._reminders = Reminders(self._settings)
        self._votes.table = {}
        self._confirmed = 0

    @property
    def alternatives(self) -> list[Estimate]:
        """The poses that the outputs must cover."""
        return [each.estimate.of_pose() for each in self.hypotheses.covered]

    @property
    def born(self) -> int:
        """The tick since which the pose has run."""
        return self._votes.born

    @born.setter
    def born(self, tick: int) -> None:
        self._votes.born = tick

    def add_saved_pose(self, pose: Estimate, born: int) -> None:
        """Adds where the robot was in its last run, whose pose had run since the tick `born`."""
        tick = pose.stamp // self._settings.period_ns
        self.hypotheses.put(Hypothesis(Cause.SAVED, self.hypotheses.key, pose, tick, born=born))

    def drive(self, motion: Motion, tick: int, augmented_root: Array) -> None:
        """Sets the `standing` for this tick's report, and takes the hypotheses through the tick."""
        self.hypotheses.drop(lambda each: tick > each.until)
        self.standing = Standing(
            self._votes.born,
            self._votes.table,
            self.hypotheses.to_broadcast(tick),
            self._reminders.to_broadcast(tick),
            self._is_lost,
        )
        self.hypotheses.drive(motion, tick * self._settings.period_ns, augmented_root)
        standing = np.array(STANDING)[1 * self._space.angular]
        if self._settings.uses_constant_velocity or (abs(motion.twists.sum(0)) > standing).any():
            self._standing_since = None
        elif self._standing_since is None:
            self._standing_since = tick

    def review(
        self,
        outcome: Outcome,
        own: OwnMeasurements,
        estimate: Estimate,
        convicted: Convicted,
        trusted: bool,
    ) -> Located | None:
        """Judges a tick after its fusion. Returns the pose to move to, if one has prevailed."""
        case = Case(own.tick, estimate, own.augmented_root, trusted)
        verdicts = verdicts_of(self._space, outcome, own, convicted.noisy)
        self._drifting = convicted.drifting
        evidence = cache(lambda: list(evidence_of(self._settings, outcome, own, verdicts)))
        self._disputes.note(verdicts, own.tick)
        self._vote(outcome, own.tick)
        self._watch_flip_ambiguity(outcome, case)
        if not self._patience:
            return None
        self._hear_neighbors(outcome, case)
        if any(each.origin == self.hypotheses.key for each in self.hypotheses):
            self._refute(evidence(), case)
        if self._disputes.open:
            onsets = {source: each.since for source, each in self._disputes.open.items()}
            constraints = (constraint for _, constraint in evidence())
            self._claims.add(constraints, onsets, self._disputes.onset(onsets))
        found = self._rule(case)
        self._warn_of_doubts(case)
        return found

    def start_beside(
        self, own: OwnMeasurements, reports: Sequence[Report], state: Estimate | None
    ) -> RelativeStart | None:
        """Returns a pose relative to the neighbours that have prevailed, if the robot should move
        there. The `reports` are on the last tick, and `state` is the robot's at its end."""
        robots = {each.neighbor for each in self._leaders}
        reports = [each for each in reports if each.name.robot in robots]
        if not reports or state is None:
            return None
        start = self._claims.merger.search_beside(own, reports, reports[0].frame, state)
        if start is None or (self._drives and start.estimate.covariance[-1, -1] > BESIDE**2):
            return None
        disputed = self._leaders & self._disputes.open.keys()
        if not (disputed and self._is_ripe(start.estimate, disputed, False)):
            return None
        self._move(start.estimate, disputed, False, state)
        return start

    def needs_path(self, tick: int) -> bool:
        """Returns whether a neighbour may have to start again from a pose relative to this one."""
        return tick <= self._path_until

    @property
    def constraints(self) -> list[Constraint]:
        """The evidence for the last ruling."""
        return self._claims.window.constraints

    def _vote(self, outcome: Outcome, tick: int) -> None:
        agreeing = self._disputes.agreeing(tick)
        disputed = self._disputes.open
        if any(
            s.neighbor and len(e.ticks) > 1 and e.ticks[-1] == tick for s, e in disputed.items()
        ):
            self._path_until = tick + LONGEST_HISTORY // self._settings.period_ns
        self._confirmed += bool(agreeing)
        of_map = sum(not each.neighbor for each in agreeing)
        against = sum(not s.neighbor and e.ticks[-1] == tick for s, e in disputed.items())
        self._votes.note(
            outcome.reports,
            {each.neighbor for each in agreeing},
            {each.neighbor for each in disputed},
            is_placed=of_map > 0 and of_map >= against,
            shares_age=not any(each.cause in LEFT for each in self.hypotheses.covered),
        )

    def _watch_flip_ambiguity(self, outcome: Outcome, case: Case) -> None:
        """Odometry would show to which side of a plane of anchors the robot leaves it."""
        if self._settings.uses_constant_velocity and self._settings.landmarks:
            image = self._flip.image_of(outcome, case.estimate)
            self.hypotheses.drop_own(Cause.MIRRORED)
            if image:
                self.hypotheses.put(
                    Hypothesis(Cause.MIRRORED, self.hypotheses.key, image, case.tick)
                )

    def _hear_neighbors(self, outcome: Outcome, case: Case) -> None:
        own = outcome.reports[outcome.own]
        reports = [each for each in outcome.reports if each is not own and each.frame == own.frame]
        self._reminders.note(reports)
        disputed = {each.neighbor for each in self._disputes.open}
        heard = dict(each.name for each in reports)
        for robot, before in self._incarnations.items():
            if heard.get(robot, before) != before:
                self._claims.forget(robot, case.tick)
        self._incarnations = {
            r: n for r, n in (self._incarnations | heard).items() if r in disputed
        }
        linked = {each.neighbor for each in self._disputes.agreeing(case.tick)}
        linked -= disputed
        for report in reports:
            robot = report.name.robot
            can_beat = partial(self._can_beat, robot, report.standing.born, case.tick)
            self.hypotheses.inherit(report, case.estimate, robot in linked, can_beat)
            for number, born, seen, pose, bound in report.standing.reminders:
                if number == run_number(own.name.incarnation) != self._reminded:
                    self._reminded = number
                    ends = Estimate(0, seen, 0.0 * bound), Estimate(0, pose, bound)
                    there = moved_along(self._space, case.estimate, *ends)
                    key = self.hypotheses.key
                    self.hypotheses.put(
                        Hypothesis(Cause.REMEMBERED, key, there, case.tick, born=born)
                    )

    def _can_beat(self, robot: str, born: int, tick: int, offer: Alternative) -> bool:
        """Returns whether this robot's other evidence outranks an alternative of that neighbour."""
        since = tick - self._memory
        others = {each for each in self._disputes.agreeing(since) if each.neighbor != robot}
        of_map = self._votes.support(others, since, offer.origin).of_map
        is_older = born == NEVER or self._votes.is_older(self._votes.born, born)
        return of_map > offer.of_map or (is_older and not offer.of_map)

    def _refute(self, evidence: Sequence[tuple[Verdict, Constraint]], case: Case) -> None:
        """Drops the poses from the robot's past that independent sources contradict."""
        agreeing = self._disputes.agreeing(case.tick)
        constraints = [each for verdict, each in evidence if verdict.source in agreeing]
        for each in self.hypotheses if constraints else ():
            if each.parent or each.cause in (Cause.CLAIMED, Cause.MIRRORED):
                continue
            fits = self._claims.fitting(constraints, each.estimate, case.augmented_root)
            against = {c.judged_as for c, fit in zip(constraints, fits, strict=True) if not fit}
            is_vague = each.cause in RESTARTED and are_one(
                self._space, each.estimate, case.estimate
            )
            if is_vague and self._disputes.place(agreeing):
                against = agreeing  # it only says that the pose needs confirming
            support = self._votes.support(against - {*each.sources}, each.since)
            if support.of_map or not self._votes.is_older(each.born, support.born):
                self.hypotheses.put(each._replace(refutations=each.refutations + 1))
        self.hypotheses.drop(lambda each: each.refutations >= LEAST_TICKS)

    def _rule(self, case: Case) -> Located | None:
        """Rules on the open disputes."""
        disputes = self._disputes
        disputed = self._lasting(case.tick)
        if not disputed:
            disputes.forget_silent(case.tick - round(LONGEST_SILENCE / self._settings.period))
            self._dismiss(case)
            return None
        onset = disputes.onset(disputed)
        agreeing = disputes.agreed_since(onset) - disputed
        ours, theirs = (self._votes.support(each, onset) for each in (agreeing, disputed))
        is_news = case.tick in disputes.ticks_of(disputed)
        claim = None
        if ours.of_map <= theirs.of_map and case.tick >= self._next_search:
            is_unchanged = not is_news and self.hypotheses.own(Cause.CLAIMED)
            if is_unchanged and self._prevail(disputed, agreeing) is not False:
                return None
            listed = [
                each.estimate
                for each in self.hypotheses
                if (each.parent or each.cause != Cause.CLAIMED) and each.cause != Cause.REMEMBERED
            ]
            claim = self._claims.search(
                self._leading(disputed), disputed, listed, case.estimate, case.augmented_root
            )
        if claim and self._has_lasted(claim.supporters, case.tick):
            agreeing = disputes.agreed_since(disputes.onset(claim.supporters))
            agreeing -= disputed | claim.neutral
            disputed = claim.supporters
            there = claim.found.estimate
            metres = self._distance(there, case.estimate)
        else:
            claim = None
            there = self._anywhere_within(disputed, case.estimate)
            metres = max(disputes.open[each].metres for each in disputed)
        prevails = self._prevail(disputed, agreeing)
        ticks = sorted(disputes.ticks_of(disputed))
        is_confirmed = is_news and len(ticks) >= self._patience
        if prevails is False:
            self._outvote(disputed, agreeing, metres, is_confirmed, case)
            return None
        elapsed = (case.tick - ticks[0]) * self._settings.period
        is_plausible = metres <= REACH + CARRY_SPEED * elapsed or bool(claim and claim.is_listed)
        is_plausible |= not case.trusted and len(ticks) > self._confirmed
        if not is_plausible and is_confirmed:
            self._warnings.of_implausible(disputed, metres)
        if not is_plausible and case.trusted and self._confirmed:
            self._dismiss(case)
            return None
        if claim and prevails is None:  # both sides may be wrong
            spread = np.diag(~self._space.angular) * metres**2 / 4
            there = there._replace(covariance=there.covariance + spread)
        self._hold(disputed, there, metres, case)
        is_far = any(disputes.open[each].is_far for each in disputed)
        self._is_lost = is_far and not disputes.place(disputes.agreed_since(case.tick - 1))
        self._leaders = self._leading(disputed) if prevails and is_plausible else set()
        if self._is_lost and is_plausible and not claim and self._prevail(disputed, ()):
            self._leaders = self._leading(disputed) | agreeing  # the new pose must fit those too
        if claim and self._leaders and self._is_ripe(there, disputed, claim.is_listed):
            self._move(claim.found.estimate, disputed, claim.is_listed, case.estimate)
            return claim.found
        if is_confirmed and is_plausible and not (claim and prevails):
            why = "nothing tells which is right" if claim else "no other pose explains it"
            self._warnings.of_disagreement(
                disputed, agreeing, metres, f"{why}, and the bound covers it"
            )
        return None

    def _lasting(self, tick: int) -> set[Source]:
        """Returns the sources whose disputes count. Several young ones count together if nothing
        has agreed since, but a stray refusal does not join an old dispute."""
        disputes = self._disputes.open
        young = {source for source, each in disputes.items() if len(each.ticks) < self._least_ticks}
        recent = {each for each in young if disputes[each].ticks[-1] >= self._disputes.last_agreed}
        return (set(disputes) - young) | (recent if self._has_lasted(recent, tick) else set())

    def _has_lasted(self, sources: Collection[Source], tick: int) -> bool:
        """Returns whether these sources' refusals are more than strays. A localiser is quiet while
        the robot is parked, and its last pose stands for that long."""
        ticks = self._disputes.ticks_of(sources)
        sensors = self._settings.sensors
        for each in sources if self._standing_since is not None else ():
            dispute = self._disputes.open[each]
            is_pose = not each.neighbor and sensors[each.input].kind.absolute
            if is_pose and dispute.has_jumped and dispute.since >= (self._standing_since or 0):
                ticks |= set(range(dispute.since, tick + 1)[: self._least_ticks])
        return len(ticks) >= self._least_ticks

    def _leading(self, disputed: Collection[Source]) -> set[Source]:
        """Returns the sources in dispute that have the strongest evidence behind them."""
        votes = self._votes
        onset = self._disputes.onset(disputed)
        supports = {each: votes.support([each], onset) for each in disputed}
        oldest = min(each.born for each in supports.values())
        return (
            {each for each in supports if not each.neighbor}
            or {each for each, support in supports.items() if support.of_map}
            or {
                each
                for each, support in supports.items()
                if not votes.is_older(oldest, support.born)
            }
        )

    def _prevail(self, disputed: Collection[Source], agreeing: Collection[Source]) -> bool | None:
        """Returns whether the sources in dispute outrank the pose; None if nothing tells.

        Between equal evidence of the map, odometry vouches for the pose if they have jumped. If
        they are near, the self-check can weigh them against it.
        """
        votes = self._votes
        onset = self._disputes.onset(disputed)
        ours = votes.with_own(votes.support(agreeing, onset))
        prevails = votes.prevails(votes.support(disputed, onset), ours)
        disputes = (self._disputes.open[each] for each in disputed)
        is_placed = self._disputes.place(agreeing)
        if (
            prevails is None
            and ours.of_map
            and all((e.has_jumped and is_placed) or not e.is_far for e in disputes)
        ):
            return False
        return prevails

    def _anywhere_within(self, disputed: Collection[Source], estimate: Estimate) -> Estimate:
        """Returns the hypothesis that something unknown has displaced the robot by as much as these
        sources disagree."""
        disputes = [self._disputes.open[each] for each in disputed]
        metres = max(each.metres for each in disputes)
        radians = max(metres / TURNING_LEVER, *(each.radians for each in disputes))
        variances = np.where(self._space.angular, radians, metres) ** 2
        return capped(estimate._replace(covariance=np.diag(variances)), self._space)

    def _outvote(
        self,
        disputed: Collection[Source],
        agreeing: Collection[Source],
        metres: float,
        is_confirmed: bool,
        case: Case,
    ) -> None:
        far = [each for each in disputed if self._disputes.open[each].is_far]
        for each in far:
            dispute = self._disputes.open[each]
            is_lasting = len(dispute.ticks) >= self._patience and dispute.ticks[-1] == case.tick
            if is_lasting and not each.neighbor:
                self._warnings.of_outvoted(each, dispute.latest[-1].metres)
        links = [each for each in far if each.neighbor]
        if links and is_confirmed:
            self._warnings.of_disagreement(links, agreeing, metres, "the first are outvoted")
        if case.tick >= self._next_search:
            self._next_search = case.tick + LEAST_TICKS
        self._disputes.forget_silent(case.tick - self._memory)
        self._dismiss(case)

    def _dismiss(self, case: Case) -> None:
        """Drops the claim. A pose that the sources have drawn the robot away from stays listed."""
        if self.hypotheses.own(Cause.CLAIMED):
            self.hypotheses.drop_own(Cause.CLAIMED)
            self._claims.merger = self._new_claims().merger
        self._leaders = set()
        self._is_lost = False
        for cause in LEFT:
            left = self.hypotheses.own(cause)
            if left and self._distance(left.estimate, case.estimate) < self._size / 2:
                self.hypotheses.drop_own(cause)

    def _hold(
        self, disputed: Collection[Source], there: Estimate, metres: float, case: Case
    ) -> None:
        """Lists the claim, and the pose that the robot has if those sources are wrong."""
        hypotheses = self.hypotheses
        before = hypotheses.own(Cause.CLAIMED)
        since = before.since if before else case.tick
        of_map = self._votes.support(disputed, self._disputes.onset(disputed)).of_map
        hypotheses.put(Hypothesis(Cause.CLAIMED, hypotheses.key, there, since, disputed, of_map))
        self._size = max(metres, FAR[0])
        for dispute in (self._disputes.open[each] for each in disputed):
            dispute.has_claimed = dispute.is_far
        if not hypotheses.own(Cause.FIRST_LEFT):
            self._moves = 0
        is_first = not hypotheses.own(Cause.FIRST_LEFT)
        is_anew = self._moves > 0 and self._confirmed > self._patience and not before
        if (is_first or is_anew) and not self._settings.uses_constant_velocity:
            cause = Cause.FIRST_LEFT if is_first else Cause.LAST_LEFT
            hypotheses.put(Hypothesis(cause, hypotheses.key, case.estimate, case.tick))
        until = case.tick + PROBATION / self._settings.period
        for left in filter(None, map(hypotheses.own, LEFT)):
            sources = {*left.sources, *disputed}
            hypotheses.put(left._replace(sources=sources, is_covered=True, until=until))

    def _is_lone(self, sources: Collection[Source]) -> bool:
        """Returns whether one fault of one sensor could explain all these sources."""
        sensors = {each.input if each.target or not each.neighbor else each for each in sources}
        return len(sensors) == 1 and len(sources) < REDUNDANT and self._confirmed > self._patience

    def _is_ripe(self, there: Estimate, sources: Collection[Source], is_listed: bool) -> bool:
        """Returns whether the robot should move.

        Without a heading it would leave the team, and lose the ranking of its neighbours. So while
        it drives, it waits until their measurements give one.
        """
        is_usable = there.covariance[-1, -1] < HEADING_KNOWN**2 or not self._drives
        is_usable |= not any(each.neighbor for each in sources)
        is_due = is_listed or self._has_stood(sources)
        drifts = all(each.input in self._drifting and not each.neighbor for each in sources)
        return is_usable and is_due and not drifts and self._disputes.insist(sources)

    def _has_stood(self, sources: Collection[Source]) -> bool:
        """Returns whether these sources have insisted for long enough. A lone fix that jumps while
        the wheels run may well jump back, and sources that have moved the robot before wait too."""
        first, *others = sources
        waits = self._is_lone(sources) and self._drives and not (others or first.neighbor)
        counted = sum(tick >= self._claims.first_tick for tick in self._disputes.ticks_of(sources))
        return counted >= self._patience * (LONE_PATIENCE if waits else 1 + min(self._moves, 1))

    @property
    def _drives(self) -> bool:
        return self._standing_since is None and not self._settings.uses_constant_velocity

    def _move(
        self, there: Estimate, sources: Collection[Source], is_listed: bool, here: Estimate
    ) -> None:
        hypotheses = self.hypotheses
        metres = self._distance(there, here)
        self._warnings.of_recovery(sources, metres)
        is_sure = is_listed or not (self._moves or self._is_lone(sources))
        for left in filter(None, map(hypotheses.own, LEFT)):
            hypotheses.put(left._replace(is_covered=not is_sure))
        for cause in (Cause.CLAIMED, *RESTARTED):
            hypotheses.drop_own(cause)
        hypotheses.drop(
            lambda each: (
                are_one(self._space, each.estimate, there)
                and not are_one(self._space, each.estimate, here)
            )
        )
        self._size = metres
        self._moves += 1
        self._confirmed = 0
        self._votes.start_again()

    def _warn_of_doubts(self, case: Case) -> None:
        for each in self.hypotheses.covered:
            is_own_claim = each.cause == Cause.CLAIMED and not each.parent
            is_left = each.cause in LEFT and not each.parent and not self._moves
            has_lasted = case.tick - each.since >= self._patience
            if has_lasted and each.cause != Cause.MIRRORED and not (is_own_claim or is_left):
                self._warnings.of_doubt(each, self._distance(each.estimate, case.estimate))

    def _distance(self, first: Estimate, second: Estimate) -> float:
        d = self._space.dimensions
        return math.dist(first.pose[:d], second.pose[:d])
