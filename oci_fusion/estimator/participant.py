"""How a robot joins its team, moves to another frame with it, and leaves it for a new pose."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from scipy.linalg import block_diag

from oci_fusion.estimator.augmentation import Augmentation
from oci_fusion.estimator.frames import FrameState
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.locator import Locator
from oci_fusion.estimator.locating.merging import AbsoluteStart, Merger, RelativeStart
from oci_fusion.estimator.locating.sightings import OwnReadings, Sighting
from oci_fusion.estimator.monitor.self_check import SelfCheck
from oci_fusion.estimator.motion.located import Located
from oci_fusion.estimator.motion.model import Team
from oci_fusion.estimator.motion.reckoning import Reckoning
from oci_fusion.estimator.motion.trail import Trail
from oci_fusion.estimator.neighbors import Neighbors
from oci_fusion.estimator.relative_start import anchored, with_anchor_error, with_extras
from oci_fusion.estimator.report import MAP_FRAME, Belief, Frame, Name, Report
from oci_fusion.estimator.report_builder import Draft
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.state import Estimate, Wander
from oci_fusion.settings.robot import Settings


class Parts(NamedTuple):
    """The parts of an estimator that a new pose affects."""

    reckoning: Reckoning
    frames: FrameState
    check: SelfCheck
    augmentation: Augmentation
    neighbors: Neighbors
    trail: Trail


class Participant:
    """The robot takes a new `name` each time that it joins. `on_leaving` is called whenever its
    reports so far stop describing it."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        parts: Parts,
        name: Name,
        on_leaving: Callable[[], None],
    ) -> None:
        self._settings, self.name, self._on_leaving = settings, name, on_leaving
        self._reckoning, self._frames, self._check, self._augmentation, self._neighbors, _ = parts
        self.locator = Locator(settings, health, parts.trail, parts.reckoning.model, True)
        self.merger = Merger(settings, health, parts.trail, parts.reckoning.model)
        self.belief: Belief | None = None  # None while the robot takes no part in the team
        self.whole: Belief  # its estimate and bound, with the states that are not yet augmented

    def leave(self, trusted: bool) -> None:
        """The recipe ends here. The robot will join again under a new name."""
        self.belief = None
        self._on_leaving()
        self.locator.watch_anew(trusted)
        self._check.begin_anew()

    def restart(self, estimate: Estimate | None) -> None:
        self._reckoning.restart_from(estimate)
        self.leave(self.locator.trusted)

    def forget_misreadings(self, spoiled_pose: bool, evidence: Iterable[Sighting]) -> None:
        """An input was misread so far, and so was whatever came of it."""
        if self._frames.frame == MAP_FRAME and (spoiled_pose or not self.locator.trusted):
            self._reckoning.forget_pose()
            self.locator.search_from(evidence)
        self.merger.begin_anew()
        self.restart(self._reckoning.estimate)

    def start_at_origin(self, tick_end: int | None = None) -> None:
        """Its pose there is exact, and so independent of every other error."""
        reckoning, frames = self._reckoning, self._frames
        if self._settings.own_origin and not reckoning.has_pose and frames.home is None:
            known_until = reckoning.known_until
            if known_until is not None and (first := frames.begin(known_until, tick_end)):
                reckoning.start_from(first, partial(block_diag, first.covariance), independent=True)

    def merge(self, draft: Draft, last_reported: int) -> Draft:
        """Moves to a frame that outranks its own, if the readings allow. A robot that has lost its
        pose takes one from any neighbour, but never leaves the map."""
        reckoning, frames, neighbors = self._reckoning, self._frames, self._neighbors
        frame, tick, lost = frames.frame, draft.own.tick - 1, bool(reckoning.waiting_for)
        better = [
            each
            for each in (neighbors.outside(tick, frame) if frame != MAP_FRAME else ())
            if each.frame.outranks(frame) or (lost and each.frame.level == frame.level)
        ]
        better += draft.team.reports if lost and last_reported < tick else ()
        state = reckoning.state_at(draft.start)
        start = self.merger.search(draft.with_withheld, better, frame, state)
        if isinstance(start, AbsoluteStart):
            self.change_frame(MAP_FRAME, start.found.estimate)
            self._start_at(start.found)
        elif isinstance(start, RelativeStart):
            self.change_frame(start.anchor.frame, start.estimate, start.anchor.name.robot)
            frames.note_report(start.anchor)
            self._join_beside(start.anchor, start.estimate)
            team = Team(neighbors.reports_on(tick, frames.frame), dict)
            return draft._replace(motion=reckoning.motion(draft.start, draft.end), team=team)
        return draft

    def change_frame(self, frame: Frame, pose: Estimate, through: str = "") -> None:
        if frame != self._frames.frame:
            self._frames.move(frame, self._reckoning.state_at(pose.stamp), pose, through)
            self._reckoning.change_frame()
            self.locator.forget_sightings()
            self.merger.begin_anew()

    def join(self, draft: Draft) -> Belief | None:
        """Returns the belief to report in this tick. A robot that has none searches for a pose."""
        reckoning = self._reckoning
        if self.belief is None and reckoning.can_join(draft.start):
            first = reckoning.state_at(draft.start)
            self.belief = None if first is None else self._first_belief(first)
        if self.belief is None and reckoning.waiting_for:
            known = reckoning.at(draft.end)
            self._start_at(self.locator.search(draft.own, draft.team.reports, known))
        return self.belief

    def accept(self, belief: Belief, wander: Wander, end: int) -> None:
        """Goes on from the fusion of the tick that ends then."""
        self.belief, self.whole = belief, self._augmentation.whole(belief, self.whole, wander)
        self._reckoning.accept(self.whole, end)

    def leaves_if_lost(self, outcome: Outcome, own: OwnReadings, estimate: Estimate) -> bool:
        """Whether the robot has left the team, for a new pose or to look for one."""
        locator = self.locator
        if locator.heading_is_lost(outcome, estimate):
            self._reckoning.give_up_heading()
            self.leave(locator.trusted)
            known = self._reckoning.at(estimate.stamp)
            self._start_at(locator.search_heading(outcome, own, known), locator.trusted)
            return True
        if found := locator.disambiguated(outcome, own, estimate):
            self._start_at(found, locator.trusted)
            return True
        found = locator.carried_to(outcome, own, estimate)
        self._start_at(found)
        return found is not None

    def _start_at(self, found: Located | None, trusted: bool = False) -> None:
        if found is not None:
            self._reckoning.start_at(found)
            self.leave(trusted)

    def _join_beside(self, anchor: Report, relative: Estimate) -> None:
        space, reckoning = self._settings.space, self._reckoning
        self.leave(trusted=False)
        self.merger.begin_anew()
        reckoning.start_from(relative, partial(with_extras, space, relative.covariance))
        state = cast(Estimate, reckoning.estimate)
        self.belief = anchored(space, self._first_belief(state), anchor)
        bound = with_anchor_error(space, state.pose, self.whole.bound, anchor.belief)
        self.whole = replace(self.whole, bound=bound)
        reckoning.estimate = state._replace(covariance=bound)

    def _first_belief(self, first: Estimate) -> Belief:
        reckoning = self._reckoning
        self.name = self.name._replace(incarnation=self.name.incarnation + 1)
        bound, names = rounded_up(first.covariance), self._settings.extras.names
        self.whole = Belief.starting(self.name, first.pose, bound, False, names, reckoning.extras)
        return self._augmentation.first_belief(self.name, self.whole, reckoning.independent)
