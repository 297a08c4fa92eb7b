"""Decides every large disagreement, by solution separation.

Sources that disagree with the robot's pose for long raise two hypotheses: that they are right, and
that they are wrong. The outputs cover each until independent evidence beats it.
"""

from collections.abc import Collection, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection.self_check import Convicted
from oci_fusion.estimator.fusion.gating import FAR
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.claims import Claim, Claims
from oci_fusion.estimator.integrity.disputes import LEAST_TICKS
from oci_fusion.estimator.integrity.flip_ambiguity import FlipAmbiguity
from oci_fusion.estimator.integrity.hypotheses import (
    AMBIGUOUS,
    LEFT,
    RESTARTED,
    Cause,
    Hypotheses,
    Hypothesis,
    distance,
)
from oci_fusion.estimator.integrity.past_poses import PastPoses
from oci_fusion.estimator.integrity.ranking import Ranking
from oci_fusion.estimator.integrity.reminders import Reminders
from oci_fusion.estimator.integrity.ring_ambiguity import RingAmbiguity
from oci_fusion.estimator.integrity.verdicts import evidence_of, verdicts_of
from oci_fusion.estimator.integrity.wording import Warnings
from oci_fusion.estimator.motion.history import LONGEST_HISTORY, OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.relocalisation.constraints import Constraint, OwnMeasurements, Source
from oci_fusion.estimator.relocalisation.merging import RelativeStart
from oci_fusion.estimator.relocalisation.search import HEADING_KNOWN
from oci_fusion.estimator.report import LATELY, NEVER, Report, Standing
from oci_fusion.models.headings import capped
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

LONE_PATIENCE = 3  # times `recovery_ticks`, for which a fix that jumps alone is not followed
LONGEST_SILENCE = 30.0  # seconds after which one or two refusals are forgotten
STRAYS = 15.0  # seconds in which measurements that fit no pose must recur, to be more than strays
REACH = 25.0  # metres that a robot may be carried at once
CARRY_SPEED = 5.0  # and per second since the first refusal
PARKED = (2e-3, 0.02)  # metres and radians in a tick; a gyro is never quite still
BESIDE = 0.15  # radians of heading error, to which a start beside a neighbour adds much more
TURNING_LEVER = 3.0  # metres of unexplained disagreement that may come with a radian of error


class Case(NamedTuple):
    """What one tick has brought."""

    tick: int
    estimate: Estimate
    augmented_root: Array
    trusted: bool  # the user gave the pose that the robot has gone on from


class Ruling(NamedTuple):
    """On the sources in dispute."""

    disputed: set[Source]
    agreeing: set[Source]  # those that speak against them
    claim: Claim | None  # None if no pose explains them
    metres: float
    prevails: bool | None  # None if nothing tells


class Judge:
    """Keeps the list of pose hypotheses, and says when the robot moves to one."""

    def __init__(self, settings: Settings, health: Health, history: OdometryHistory) -> None:
        self._settings = settings
        self._space = settings.space
        self._patience = settings.recovery_ticks
        self._stray_ticks = round(STRAYS / settings.period)
        self._new_claims = partial(Claims, settings, health, history)
        self._warnings = Warnings(settings, health)
        self._flip = FlipAmbiguity(settings, health)
        self._ring = RingAmbiguity(settings, health)
        self._reminders = Reminders(settings)
        self._hypotheses = Hypotheses(settings.space, settings.robot_name, settings.period)
        self.ranking = Ranking(settings)
        self.past_poses = PastPoses(settings, self._hypotheses, self.ranking)
        self.standing = Standing()  # at the start of the open tick
        self._places: dict[str, Array] = {}  # of the neighbours in the last fusion
        self._parked_since: int | None = None
        self._path_until = self._last_reviewed = NEVER
        self.forget_disputes()

    def forget_disputes(self) -> None:
        """Call it whenever the robot goes on from a new pose."""
        self.ranking.forget_disputes()
        self._claims = self._new_claims()
        self._next_search = 0
        self._is_lost = False
        self._leaders: set[Source] = set()  # the strongest of the sources that prevail

    def forget_hypotheses(self) -> None:
        """Call it when the user has given a pose, or the frame has changed."""
        self._hypotheses.drop(lambda _: True)
        self._reminders = Reminders(self._settings)
        self.ranking.votes.table = {}
        self.ranking.confirmed = 0

    @property
    def alternatives(self) -> list[Estimate]:
        """The poses that the outputs must cover."""
        return [each.estimate.of_pose() for each in self._hypotheses.covered]

    @property
    def constraints(self) -> list[Constraint]:
        """The evidence for the last ruling."""
        return self._claims.window.constraints

    def needs_path(self, tick: int) -> bool:
        """Returns whether a neighbour may have to start again from a pose relative to this one."""
        return tick <= self._path_until

    def share_doubts(self, reports: Sequence[Report], estimate: Estimate) -> None:
        """For a robot that is out of the team, and takes its position from these neighbours."""
        for report in reports:
            can_beat = partial(self.ranking.can_beat, report)
            self._hypotheses.inherit(report, estimate, True, can_beat)

    def to_fuse(self, reports: Sequence[Report]) -> list[Report]:
        """Leaves out the neighbours that have yet to follow this robot. They would pull it back."""
        robot = self._settings.robot_name
        is_behind = self.past_poses.is_left_behind
        kept = [each for each in reports if each.name.robot == robot or not is_behind(each)]
        if len(kept) < len(reports):
            self._offer_path(reports[0].tick)
        return kept

    def _offer_path(self, tick: int) -> None:
        self._path_until = tick + LONGEST_HISTORY // self._settings.period_ns

    def drive(
        self, motion: Motion, tick: int, augmented_root: Array, inflation: Estimate | None
    ) -> None:
        """Sets the `standing` for this tick's report, and takes the hypotheses through the tick.

        A large `inflation` by the self-check also concerns the robots that this one gives the map.
        """
        votes = self.ranking.votes
        d = self._space.dimensions
        is_large = inflation is not None and inflation.covariance[:d, :d].trace() > FAR[0] ** 2
        fault = inflation if is_large and votes.is_placed_since(tick - LATELY) else None
        if self._last_reviewed < tick - LEAST_TICKS:  # longer than any start takes
            self.past_poses.prolong()
        self._hypotheses.drop(lambda each: tick > each.until)
        doubts = self._hypotheses.to_broadcast(tick, fault), self._reminders.to_broadcast(tick)
        self.standing = Standing(votes.born, votes.table, *doubts, self._is_lost)
        self._hypotheses.drive(motion, tick * self._settings.period_ns, augmented_root)
        least = np.array(PARKED)[1 * self._space.angular]
        if self._settings.uses_constant_velocity or (abs(motion.twists.sum(0)) > least).any():
            self._parked_since = None
        elif self._parked_since is None:
            self._parked_since = tick

    def review(
        self,
        outcome: Outcome,
        own: OwnMeasurements,
        estimate: Estimate,
        convicted: Convicted,
        trusted: bool,
    ) -> Located | None:
        """Judges a tick after its fusion. Returns the pose to move to, if one has prevailed."""
        self._last_reviewed = own.tick
        case = Case(own.tick, estimate, own.augmented_root, trusted)
        disputes = self.ranking.disputes
        verdicts = verdicts_of(self._space, outcome, own, convicted.noisy)
        for name in (each.name for each in outcome.reports if self._hypotheses.to_follow):
            if {each.agrees for each in verdicts if each.source.neighbor == name.robot} == {True}:
                self._hypotheses.note_agreement(name)
        # A robot that has just moved has so wide a bound that a stale pose may agree with it.
        ahead = self._hypotheses.to_follow
        verdicts = [
            each._replace(agrees=False) if each.source.neighbor in ahead else each
            for each in verdicts
        ]
        evidence = cache(lambda: list(evidence_of(self._settings, outcome, own, verdicts)))
        is_on_probation = any(each.cause in LEFT + RESTARTED for each in self._hypotheses.covered)
        self.ranking.drifting = convicted.drifting
        self.ranking.note(verdicts, outcome.reports, shares_age=not is_on_probation)
        self._watch_ambiguities(outcome, case)
        if not self._patience:
            return None

        def contradicting(pose: Estimate) -> set[Source]:
            agreeing = disputes.agreeing(own.tick)
            constraints = [each for each in evidence() if each.judged_as in agreeing]
            return self._claims.contradicting(constraints, pose, own.augmented_root)

        self._hear_neighbors(outcome, case)
        self.past_poses.refute(contradicting, estimate)
        if convicted.loosens:
            self.past_poses.note_fault(estimate)
        if disputes.open:
            self._claims.add(evidence(), disputes, outcome.reports)
        found = self._decide(case)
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
        disputed = self._leaders & self.ranking.disputes.open.keys()
        if not (disputed and self._is_ripe(start.estimate, disputed, False)):
            return None
        self._move(start.estimate, disputed, False, state)
        return start

    @property
    def _drives(self) -> bool:
        return self._parked_since is None and not self._settings.uses_constant_velocity

    def _watch_ambiguities(self, outcome: Outcome, case: Case) -> None:
        """Odometry would show to which side of a plane of anchors the robot leaves it, and how far
        it has circled a neighbour."""
        if not self._settings.uses_constant_velocity:
            return
        hypotheses = self._hypotheses
        found = {
            Cause.CIRCLED: self._ring.ring_of(outcome, case.estimate),
            Cause.MIRRORED: self._flip.image_of(outcome, case.estimate),
        }
        for cause, pose in found.items():
            hypotheses.drop_own(cause)
            if pose:
                hypotheses.put(Hypothesis(cause, hypotheses.key, pose, case.tick))

    def _hear_neighbors(self, outcome: Outcome, case: Case) -> None:
        disputes = self.ranking.disputes
        own = outcome.reports[outcome.own]
        reports = [each for each in outcome.reports if each is not own and each.frame == own.frame]
        linked = {each.neighbor for each in disputes.agreeing(case.tick)}
        for source, dispute in disputes.open.items():
            linked.discard(source.neighbor)
            if source.neighbor and len(dispute.ticks) > 1 and dispute.ticks[-1] == case.tick:
                self._offer_path(case.tick)
        self._reminders.note(reports)
        self._places = {e.name.robot: e.belief.pose[: self._space.dimensions] for e in reports}
        for report in reports:
            can_beat = partial(self.ranking.can_beat, report)
            self._hypotheses.inherit(report, case.estimate, report.name.robot in linked, can_beat)
            self.past_poses.remind(report.standing.reminders, own.name, case.estimate)

    def _decide(self, case: Case) -> Located | None:
        """Acts on the open disputes. Returns the pose to move to, if there is one."""
        disputes = self.ranking.disputes
        disputed = self.ranking.lasting(case.tick, self._parked_since)
        if not disputed:
            disputes.forget_silent(case.tick - round(LONGEST_SILENCE / self._settings.period))
            self._dismiss(case)
            return None
        agreeing = disputes.agreed_since(disputes.onset(disputed)) - disputed
        is_news = case.tick in disputes.ticks_of(disputed)
        is_held = not is_news and self._hypotheses.own(Cause.CLAIMED)
        if is_held and self.ranking.prevail(disputed, agreeing) is not False:
            return None
        ruling = self._rule(disputed, agreeing, case)
        disputed, agreeing, claim, metres, prevails = ruling
        is_lasting = is_news and len(disputes.ticks_of(disputed)) >= self._patience
        if prevails is False:
            self._outvote(ruling, is_lasting, case)
            return None
        if claim is None and disputes.are_strays(disputed, self._stray_ticks):
            self._dismiss(case)
            return None
        is_plausible = self._is_plausible(ruling, case)
        if is_lasting and not is_plausible:
            self._warnings.of_implausible(disputed, metres)
        elif is_lasting and not (claim and prevails):
            why = "nothing tells which is right" if claim else "no other pose explains it"
            why += ", and the bound covers it"
            self._warnings.of_disagreement(disputed, agreeing, metres, why)
        if not is_plausible and case.trusted and self.ranking.confirmed:
            self._dismiss(case)
            return None
        self._hold(ruling, case)
        self._leaders = self._leaders_of(ruling) if is_plausible else set()
        if (
            claim
            and self._leaders
            and self._is_ripe(claim.found.estimate, disputed, claim.is_listed)
        ):
            self._move(claim.found.estimate, disputed, claim.is_listed, case.estimate)
            # The search for a heading goes on from these, and the others would outvote them.
            self._claims.window.keep(lambda each: each.judged_as in disputed | claim.neutral)
            return claim.found
        return None

    def _rule(self, disputed: set[Source], agreeing: set[Source], case: Case) -> Ruling:
        """Searches for the pose that the sources claim, unless they are outvoted in any case."""
        ranking = self.ranking
        disputes = ranking.disputes
        ours, theirs = (ranking.support(each, disputed) for each in (agreeing, disputed))
        claim = None
        if ours.of_map <= theirs.of_map and case.tick >= self._next_search:
            listed = self._hypotheses.to_search_from
            frame = case.estimate, case.augmented_root
            claim = self._claims.search(ranking.leading(disputed), disputed, listed, *frame)
        if not (claim and ranking.have_lasted(claim.supporters, case.tick, self._parked_since)):
            metres = max(disputes.open[each].metres for each in disputed)
            return Ruling(disputed, agreeing, None, metres, ranking.prevail(disputed, agreeing))
        supporters = claim.supporters
        agreeing = disputes.agreed_since(disputes.onset(supporters)) - disputed - claim.neutral
        metres = distance(self._space, claim.found.estimate, case.estimate)
        # A source of the map that is only a little off still speaks against a distant pose.
        nearer = (each for each in disputes.open if disputes.open[each].metres < metres / 2)
        agreeing |= {each for each in nearer if not each.neighbor} - supporters - claim.neutral
        return Ruling(supporters, agreeing, claim, metres, ranking.prevail(supporters, agreeing))

    def _is_plausible(self, ruling: Ruling, case: Case) -> bool:
        """Returns whether the robot can be so far off. A pose that a search has found is no better
        than the measurements that have confirmed it."""
        ticks = self.ranking.disputes.ticks_of(ruling.disputed)
        elapsed = (case.tick - min(ticks)) * self._settings.period
        return (
            ruling.metres <= REACH + CARRY_SPEED * elapsed
            or bool(ruling.claim and ruling.claim.is_listed)
            or (not case.trusted and len(ticks) > self.ranking.confirmed)
        )

    def _leaders_of(self, ruling: Ruling) -> set[Source]:
        """Returns the sources that the robot would follow. Ranges that agree and do not place it
        are no obstacle, if the new pose is made to fit them too."""
        ranking = self.ranking
        if self._is_lost and not ruling.claim and ranking.prevail(ruling.disputed, ()):
            return ranking.leading(ruling.disputed) | ruling.agreeing
        return ranking.leading(ruling.disputed) if ruling.prevails else set()

    def _outvote(self, ruling: Ruling, is_lasting: bool, case: Case) -> None:
        disputes = self.ranking.disputes
        far = [each for each in ruling.disputed if disputes.open[each].is_far]
        for each in far:
            ticks = disputes.open[each].ticks
            if len(ticks) >= self._patience and ticks[-1] == case.tick and not each.neighbor:
                self._warnings.of_outvoted(each, disputes.open[each].latest[-1].metres)
        links = [each for each in far if each.neighbor]
        if links and is_lasting:
            why = "the first are outvoted"
            self._warnings.of_disagreement(links, ruling.agreeing, ruling.metres, why)
        if case.tick >= self._next_search:
            self._next_search = case.tick + LEAST_TICKS
        self.past_poses.note_dissent(case.estimate)
        disputes.forget_silent(case.tick - self.ranking.memory)
        self._dismiss(case)

    def _dismiss(self, case: Case) -> None:
        if self._hypotheses.own(Cause.CLAIMED):
            self._hypotheses.drop_own(Cause.CLAIMED)
            self._claims.forget_encounters()
        self._leaders = set()
        self._is_lost = False
        self.past_poses.release(case.estimate)

    def _hold(self, ruling: Ruling, case: Case) -> None:
        """Lists both hypotheses: that the sources in dispute are right, and that they are wrong."""
        hypotheses = self._hypotheses
        disputes = self.ranking.disputes
        disputed = ruling.disputed
        before = hypotheses.own(Cause.CLAIMED)
        since = before.since if before else case.tick
        of_map = self.ranking.support(disputed, disputed).of_map
        there = self._claimed_pose(ruling, case.estimate)
        hypotheses.put(Hypothesis(Cause.CLAIMED, hypotheses.key, there, since, disputed, of_map))
        # A pose that a search has just found is no more than the past of these sources.
        is_own = case.trusted or self.ranking.confirmed > self._patience
        if is_own or hypotheses.own(Cause.FIRST_LEFT):
            self.past_poses.hold(disputed, max(ruling.metres, FAR[0]), case.estimate, not before)
        far = [disputes.open[each] for each in disputed if disputes.open[each].is_far]
        for each in far:
            each.has_claimed = True
        self._is_lost = bool(far) and not disputes.place(disputes.agreed_since(case.tick - 1))

    def _claimed_pose(self, ruling: Ruling, here: Estimate) -> Estimate:
        """Returns where the sources put the robot. If they put it nowhere, something unknown may
        have displaced it by as much as they disagree. In a tie, both sides may be wrong."""
        space = self._space
        if ruling.claim:
            there = ruling.claim.found.estimate
            spread = 0.0 if ruling.prevails else ruling.metres**2 / 4
            return there._replace(covariance=there.covariance + spread * np.diag(~space.angular))
        turns = (self.ranking.disputes.open[each].radians for each in ruling.disputed)
        radians = max(ruling.metres / TURNING_LEVER, *turns)
        variances = np.where(space.angular, radians, ruling.metres) ** 2
        return capped(here._replace(covariance=np.diag(variances)), space)

    def _is_ripe(self, there: Estimate, sources: Collection[Source], is_listed: bool) -> bool:
        """Returns whether the robot should move.

        Without a heading it would leave the team, and lose the ranking of its neighbours. So while
        it drives, it waits until their measurements give one.
        """
        ranking = self.ranking
        needs_heading = self._drives and any(each.neighbor for each in sources)
        if needs_heading and there.covariance[-1, -1] > HEADING_KNOWN**2:
            return False
        is_due = is_listed or self._have_insisted(sources)
        return is_due and ranking.disputes.insist(sources) and not ranking.drift(sources)

    def _have_insisted(self, sources: Collection[Source]) -> bool:
        """Returns whether these sources have disagreed for long enough. A lone one that jumps while
        the wheels run may well jump back, and sources that have moved the robot before wait too."""
        first, *others = sources
        waits = self.ranking.are_lone(sources) and self._drives and not (others or first.neighbor)
        factor = LONE_PATIENCE if waits else 1 + min(self.past_poses.moves, 1)
        ticks = self.ranking.disputes.ticks_of(sources)
        return sum(each >= self._claims.first_tick for each in ticks) >= factor * self._patience

    def _move(
        self, there: Estimate, sources: Collection[Source], is_listed: bool, here: Estimate
    ) -> None:
        self._warnings.of_recovery(sources, distance(self._space, there, here))
        is_sure = is_listed or not (self.past_poses.moves or self.ranking.are_lone(sources))
        self._hypotheses.drop_own(Cause.CLAIMED)
        robots = {each.neighbor for each in sources} & self._places.keys()
        self.past_poses.note_move(there, here, is_sure, {r: self._places[r] for r in robots})
        self.ranking.note_move(sources, here.stamp // self._settings.period_ns)

    def _warn_of_doubts(self, case: Case) -> None:
        """Warns of the hypotheses that have no warning of their own."""
        named = (Cause.CLAIMED,) if self.past_poses.moves else (Cause.CLAIMED, *LEFT)
        for each in self._hypotheses.covered:
            is_named = each.cause in AMBIGUOUS or (each.cause in named and not each.parent)
            if not is_named and case.tick - each.since >= self._patience:
                self._warnings.of_doubt(each, distance(self._space, each.estimate, case.estimate))
