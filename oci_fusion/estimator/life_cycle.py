"""The parts of an estimator, how long each lives, and every change of the robot's pose or team."""

from collections.abc import Iterable
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.fault_detection.self_check import SelfCheck
from oci_fusion.estimator.frames import FrameState
from oci_fusion.estimator.fusion.augmentation import Augmentation
from oci_fusion.estimator.fusion.quarantine import MakeTick, Quarantine
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.judge import Judge
from oci_fusion.estimator.measurements.buffer import MeasurementBuffer
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.hypotheses import Located
from oci_fusion.estimator.motion.model import Team
from oci_fusion.estimator.motion.predictor import Predictor
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.neighbors import Neighbors
from oci_fusion.estimator.relative_poses import RelativePoses
from oci_fusion.estimator.relocalisation.constraints import Constraint, OwnMeasurements
from oci_fusion.estimator.relocalisation.convention_trials import ConventionTrials
from oci_fusion.estimator.relocalisation.locator import Locator
from oci_fusion.estimator.relocalisation.merging import AbsoluteStart, Merger, RelativeStart
from oci_fusion.estimator.relocalisation.relative_start import (
    tied_to_reference,
    with_augmented,
    with_reference_error,
)
from oci_fusion.estimator.report import MAP_FRAME, Belief, Frame, Name, Report
from oci_fusion.estimator.report_builder import Draft, ReportBuilder
from oci_fusion.estimator.resumption import SavedState, resumed
from oci_fusion.estimator.setup_warnings import SetupWarnings
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.map_errors import MARGIN
from oci_fusion.models.state import Estimate, GaussMarkov
from oci_fusion.settings.robot import Settings

SETTLING = 10.0  # seconds in which measurements may narrow the bounds that a start has widened


class Lifetime(IntEnum):
    """How long a part of the estimator holds. The end of one lifetime ends all shorter ones."""

    INCARNATION = 1  # while the robot's reports form one unbroken recipe
    FRAME = 2  # while its pose stays in one frame, and follows from the same measurements
    CLOCK = 3  # while its team time runs without a step
    RUN = 4  # until it is reset


class LifeCycle:
    """Owns all of the estimator's state. `restart` is the one way to forget any of it."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        incarnation: int,
        make_tick: MakeTick,
        by_radio: bool,
        clock: TeamClock,
    ) -> None:
        self.clock = clock
        self.settings = settings
        self.health = health
        self.name = Name(settings.robot_name, incarnation)
        self.tick = 0  # the open one
        self._make_tick = make_tick
        self._by_radio = by_radio
        self.full: Belief  # the estimate and bound, with the states that are not yet augmented
        self.restart(Lifetime.RUN, trusted=True, independent=settings.initial_independent)

    def restart(
        self, ended: Lifetime, trusted: bool | None = None, independent: bool = False
    ) -> None:
        """Builds anew every part whose lifetime has ended.

        `trusted` says whether the user gave the pose that the robot goes on from; by default that
        does not change. `independent` says that no earlier run has put its errors into the team's.
        """
        settings = self.settings
        health = self.health
        trusted = self.locator.trusted if trusted is None else trusted
        if ended >= Lifetime.RUN:
            self.predictor = Predictor(settings, health, independent)
            self.frames = FrameState(settings, self.clock)
            self.self_check = SelfCheck(settings, health)
            self.conventions = ConventionTrials(settings, health)
            self.augmentation = Augmentation(
                settings.augmented, settings.space.dof, independent, self._by_radio
            )
            self.fusion = Quarantine(settings, health, self._make_tick)
            self.setup_warnings = SetupWarnings(settings, health)
            self._since_start = 0.0
            self._has_fused_landmarks = False  # rough ones, by any robot
            self.saved: SavedState | None = None  # of an earlier run, until the robot goes on
            self.last_reported = -1  # a tick
        if ended >= Lifetime.CLOCK:
            self.neighbors = Neighbors(settings)
            self.buffer = MeasurementBuffer(settings, health)
            self.history = OdometryHistory(settings)
            self.builder = ReportBuilder(
                settings,
                self.predictor,
                self.self_check,
                self.augmentation,
                self.buffer,
                self.frames,
                self.history,
            )
            self.judge = Judge(settings, health, self.history)
            self.report: Report | None = None  # from when it is sent until its tick is fused
            self.outcome: Outcome | None = None  # of the last tick that closed, once it is fused
        if ended >= Lifetime.FRAME:
            self.merger = Merger(settings, health, self.history)
        previous = None if ended >= Lifetime.FRAME else self.locator
        self.locator: Locator = Locator(settings, health, self.history, trusted, previous)
        self.belief: Belief | None = None  # None while the robot takes no part in the team
        self.repeats: list[tuple[int, Report]] = []  # and when each is due
        self.relative_poses: RelativePoses | None = None  # of the last tick that was finished
        self.judge.forget_disputes()
        self.restart_self_check()

    def restart_self_check(self) -> None:
        """Drops the self-check's evidence, which is tied to the errors of one incarnation."""
        self.self_check.restart(keep_faults=True)
        self.predictor.corrections = self.predictor.corrections._replace(pose_reset=None)

    def open_tick(self, tick: int) -> None:
        self.tick = tick
        self.report = None
        self.relative_poses = None
        self.neighbors.forget_before(tick)

    def leave_team(self, estimate: Estimate | None) -> None:
        """Goes on from this estimate. The robot will join again under a new name."""
        self.predictor.continue_from(estimate, self.predictor.is_oriented)
        self.restart(Lifetime.INCARNATION)

    def set_pose(self, pose: Estimate, trusted: bool) -> None:
        """Goes on from a pose in the map that comes from outside the estimator."""
        self.saved = None
        self._move_to_frame(MAP_FRAME, pose)
        self.predictor.place(pose)
        self.judge.forget_hypotheses()
        self.restart(Lifetime.FRAME, trusted)

    def resume(self, now: int, sample: Sample | None) -> None:
        """Goes on from the saved state, if there is one. `sample` is the first odometry."""
        saved = self.saved
        self.saved = None
        if saved is None:
            return
        saved = saved.shifted(self.clock.offset)
        has_run_on, estimate, alternative, calibration = resumed(self.settings, saved, now, sample)
        self.predictor.augmented, self.predictor.augmented_bound = calibration
        born = saved.born // self.settings.period_ns
        if estimate is not None:
            self.predictor.place(estimate)
        if has_run_on:
            self.frames.resume(saved.frame, saved.home, saved.home_pose)
            self.judge.ranking.votes.born = born
        if alternative is not None:
            self.judge.past_poses.add_saved(alternative, born)
            published = estimate.pose if estimate else np.array(self.settings.initial_pose)
            self.predictor.cover(now, published, [alternative])

    def undo_misreading(self, has_spoiled_pose: bool, evidence: Iterable[Constraint]) -> None:
        """Gives up what came of an input that was read under the wrong convention. `evidence` holds
        its measurements, read rightly."""
        predictor = self.predictor
        is_lost = self.frames.frame == MAP_FRAME and (has_spoiled_pose or not self.locator.trusted)
        if is_lost:
            predictor.place(None, keep_calibration=False)
        else:
            predictor.continue_from(predictor.estimate, predictor.is_oriented)
        self.judge.forget_hypotheses()
        self.restart(Lifetime.FRAME)
        if is_lost:
            self.locator.search_from(evidence)

    def start_at_origin(self, tick_end: int | None = None) -> None:
        """Starts a robot with `own_origin` once it moves. Its pose there is exact, and so
        independent of every other error."""
        predictor = self.predictor
        if not self.settings.own_origin or predictor.has_pose or self.frames.home is not None:
            return
        known_until = None if self.saved else predictor.known_until
        first = None if known_until is None else self.frames.begin(known_until, tick_end)
        if first is not None:
            predictor.place(first, partial(block_diag, first.covariance))
            predictor.independent = True

    def forget_outworn_states(self) -> None:
        self._since_start += self.settings.period
        if self._since_start < SETTLING:
            return
        forgotten = self.predictor.forget_outworn_states()
        if forgotten is not None and self.belief is not None:
            self.belief = self.augmentation.forgetting(self.name, self.belief, forgotten)
            renewed = self.full.renewed(forgotten)
            self.full = replace(renewed, bound=2 * renewed.bound)

    def renew(self, renewal: GaussMarkov) -> None:
        """Gives the belief the change that a draft has made to the augmented states."""
        if self.belief is not None and not renewal.is_identity:
            self.belief = self.augmentation.renewed(self.belief, renewal)
            self.full = self.full.renewed(renewal)

    def merge(self, draft: Draft) -> Draft:
        """Moves to a frame that outranks the robot's own, if the measurements allow. A robot that
        has lost its pose takes one from any neighbour, but never leaves the map."""
        predictor = self.predictor
        frame = self.frames.frame
        tick = draft.own.tick - 1
        is_lost = bool(predictor.waiting_for)
        better = [
            each
            for each in (self.neighbors.outside(tick, frame) if frame != MAP_FRAME else ())
            if each.frame.outranks(frame) or (is_lost and each.frame.level == frame.level)
        ]
        if is_lost and self.last_reported < tick:
            better += self.judge.ranking.to_start_from(draft.team.reports)
        state = predictor.state_at(draft.start)
        start = self.merger.search(draft.with_withheld, better, frame, state)
        if start is None:
            start = self.judge.start_beside(draft.own, draft.team.reports, state)
            if start is not None:
                self.self_check.acquit()
        if isinstance(start, AbsoluteStart):
            self._move_to_frame(MAP_FRAME, start.found.estimate)
            predictor.place(None)
            predictor.start_at(start.found)
            self.restart(Lifetime.FRAME, trusted=False)
        elif isinstance(start, RelativeStart):
            self._join_beside(start.reference, start.estimate)
            team = Team(self.neighbors.reports_on(tick, self.frames.frame), dict)
            return draft._replace(motion=predictor.motion(draft.start, draft.end), team=team)
        return draft

    def join(self, draft: Draft) -> Belief | None:
        """Returns the belief to report in this tick. A robot that has none searches for a pose."""
        predictor = self.predictor
        if self.belief is None and predictor.can_join(draft.start):
            first = predictor.state_at(draft.start)
            self.belief = None if first is None else self._first_belief(first)
        if self.belief is None and predictor.waiting_for:
            known = predictor.at(draft.end)
            reports = self.judge.ranking.to_start_from(draft.team.reports)
            self._start_at(self.locator.search(draft.own, reports, known))
            found = predictor.state_at(draft.end)
            if found is not None and self.locator.rests_on_neighbors:
                self.judge.share_doubts(reports, found.of_pose())
        return self.belief

    def accept(self, belief: Belief, process_model: GaussMarkov, end: int) -> None:
        """Goes on from the fusion of the tick that ends then."""
        self.belief = belief
        self._has_fused_landmarks |= bool(belief.map_errors.keys)
        self.full = self.augmentation.full(belief, self.full, process_model)
        self.predictor.accept(self.full, end)

    def leave_if_lost(self, outcome: Outcome, own: OwnMeasurements, estimate: Estimate) -> bool:
        """Returns whether the robot has left the team, for a new pose or to look for one."""
        trusted = self.locator.trusted
        if self.locator.heading_is_lost(outcome, estimate):
            self.predictor.give_up_heading()
            self.restart(Lifetime.INCARNATION)
            known = self.predictor.at(estimate.stamp)
            self._start_at(self.locator.search_heading(outcome, own, known), trusted)
            return True
        found = self.locator.disambiguated(outcome, own, estimate)
        if found is None:
            found = self.judge.review(outcome, own, estimate, self.self_check.convicted, trusted)
            trusted = False
            if found is not None:
                self.locator.search_from(self.judge.constraints)
                self.self_check.acquit()
        self._start_at(found, trusted)
        return found is not None

    def _start_at(self, found: Located | None, trusted: bool = False) -> None:
        if found is not None:
            self.predictor.start_at(found)
            self.restart(Lifetime.INCARNATION, trusted)

    def _move_to_frame(self, frame: Frame, pose: Estimate, through: str = "") -> None:
        if frame != self.frames.frame:
            self.frames.move(frame, self.predictor.state_at(pose.stamp), pose, through)
            self.judge.forget_hypotheses()

    def _join_beside(self, reference: Report, relative: Estimate) -> None:
        space = self.settings.space
        self._move_to_frame(reference.frame, relative, reference.name.robot)
        self.frames.note_report(reference)
        self.restart(Lifetime.FRAME, trusted=False)
        self.predictor.place(relative, partial(with_augmented, space, relative.covariance))
        state = cast(Estimate, self.predictor.estimate)
        self.belief = tied_to_reference(space, self._first_belief(state), reference)
        bound = with_reference_error(space, state.pose, self.full.bound, reference.belief)
        self.full = replace(self.full, bound=bound)
        self.predictor.estimate = state._replace(covariance=bound)

    def _first_belief(self, first: Estimate) -> Belief:
        predictor = self.predictor
        self._since_start = 0.0
        self.name = self.name._replace(incarnation=self.name.incarnation + 1)
        # It may hold the landmarks' errors. Beside augmented states a pose was doubled already.
        from_landmarks = bool(self.settings.landmark_deviations) and not predictor.augmented.size
        holds_map = (self._has_fused_landmarks or from_landmarks) and not predictor.independent
        bound = rounded_up(first.covariance) * (MARGIN if holds_map else 1.0)
        names = self.settings.augmented.names
        self.full = Belief.starting(self.name, first.pose, bound, False, names, predictor.augmented)
        return self.augmentation.first_belief(self.name, self.full, predictor.independent)
