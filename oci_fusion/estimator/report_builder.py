"""From a tick's odometry and readings to the robot's report on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from oci_fusion.estimator.fault_detection.self_check import SelfCheck
from oci_fusion.estimator.frames import FrameState
from oci_fusion.estimator.fusion.augmentation import Augmentation
from oci_fusion.estimator.measurements.association import best_fitting
from oci_fusion.estimator.measurements.batches import (
    in_batches,
    on_time,
    sharing_one_bias,
    with_landmark_errors,
)
from oci_fusion.estimator.measurements.buffer import ObservationBuffer
from oci_fusion.estimator.measurements.measurement import Observation
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.history import Trail
from oci_fusion.estimator.motion.model import Extras, Team
from oci_fusion.estimator.motion.predictor import Reckoning
from oci_fusion.estimator.relocalisation.constraints import OwnReadings
from oci_fusion.estimator.report import (
    Belief,
    Changes,
    DeadReckoned,
    LandmarkShare,
    Name,
    ObservationBatch,
    Report,
)
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.motion import Motion, own_twist
from oci_fusion.models.sensor_errors import reply_among
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

DRIFTED = 0.4  # radians of deviation of the heading in the map

Batches = tuple[ObservationBatch, ...]


class Draft(NamedTuple):
    """What the robot has measured in a tick. It needs no pose, so a search can use it too."""

    start: int
    end: int
    motion: Motion
    own: OwnReadings
    team: Team
    with_withheld: OwnReadings  # also the readings of the map, if the robot is in another frame
    path: DeadReckoned | None
    noise_shares: Array  # as in `Changes`
    odometries: dict[str, Measured]  # before any remedy


class ReportBuilder:
    """The order of its steps matters: each adds to the noise that the ones before it state."""

    def __init__(
        self,
        settings: Settings,
        reckoning: Reckoning,
        check: SelfCheck,
        augmentation: Augmentation,
        observations: ObservationBuffer,
        frames: FrameState,
        trail: Trail,
    ) -> None:
        self._settings, self._reckoning, self._check = settings, reckoning, check
        self._augmentation, self._observations = augmentation, observations
        self._frames = frames
        self._trail = trail

    def draft(self, tick: int, team: Team) -> Draft:
        settings, reckoning = self._settings, self._reckoning
        start, end = (tick - 1) * settings.period_ns, tick * settings.period_ns
        reckoning.close_tick(end)
        reckoning.move_to(start)
        edges, odometries = reckoning.measured(start, end)
        bound = None if reckoning.estimate is None else reckoning.estimate.covariance
        extras = Extras(reckoning.extras, reckoning.extra_bound)
        reckoning.corrections = self._check.check_odometry(
            reckoning.corrections, edges, odometries, bound, extras
        )
        motion, extra_root = reckoning.motion_of(edges, odometries), reckoning.extra_root
        self._trail.add(reckoning.for_trail(motion), end, extra_root)
        path = self._path()
        choose = partial(self._one_of, team=team)
        taken = self._observations.take(tick, self._trail.start, self._frames.can_fuse, choose)
        batches = in_batches(settings, taken, tick, reckoning.extras)
        self._augmentation.note(batches)
        batches, shares = self._check.remedies.widened(batches, taken)
        reply = reply_among(settings.extras.names, reckoning.extras, reckoning.extra_bound)
        own = OwnReadings(tick, taken, batches, extra_root, reply, self._check.remedies.distrusted)
        with_withheld = self._with_withheld(own)
        return Draft(start, end, motion, own, team, with_withheld, path, shares, odometries)

    def _one_of(self, twins: Sequence[Observation], team: Team) -> Observation | None:
        reckoning = self._reckoning
        known = not reckoning.waiting_for and self._frames.can_fuse(twins[0])
        own = reckoning.at(twins[0].stamp) if known else None
        return best_fitting(self._settings, twins, own, team.reports)

    def _path(self) -> DeadReckoned | None:
        """Only if a neighbour may be unable to start from this robot's pose in the map."""
        settings, estimate = self._settings, self._reckoning.estimate
        drifted = estimate and heading_deviation(settings.space, estimate.covariance) > DRIFTED
        if not settings.own_origin and not (drifted and self._reckoning.model.needs_heading):
            return None
        return self._trail.extend_path()

    def _with_withheld(self, own: OwnReadings) -> OwnReadings:
        if not (withheld := self._observations.withheld):
            return own
        batches = in_batches(self._settings, withheld, own.tick, self._reckoning.extras)
        self._augmentation.note(batches)
        return own._replace(
            observations=[*own.observations, *withheld], batches=(*own.batches, *batches)
        )

    def report(self, draft: Draft, name: Name, belief: Belief, whole: Belief, now: int) -> Report:
        """It has all the robot's states; `Augmentation.shared` narrows it to the team's view."""
        tick, reckoning = draft.own.tick, self._reckoning
        batches = tuple(
            on_time(self._settings, each, self._trail, draft.start, whole, reckoning.true_variances)
            for each in draft.own.batches
        )
        motion, batches = self._linearisable(draft, batches)
        batches, shares = self._with_landmark_errors(draft, batches, belief.pose, motion)
        motion, batches = sharing_one_bias(motion, batches)
        motion, wander, shared_noise = self._reckoning.model.process(
            motion, draft.start, draft.end, reckoning.next_wander()
        )
        ranges = self._observations.swap_ranges(tick)
        report = Report(name, tick, now, belief, motion, batches, ranges, wander)
        margin = self._margin(belief, motion)
        report = replace(report, shared_noise=shared_noise, margin=margin, path=draft.path)
        step = reckoning.corrections.reset_at(draft.start)
        changes = Changes(step.pose if step else NOTHING, draft.noise_shares)
        return self._frames.named_in(replace(report, changes=changes, landmark_shares=shares))

    def _with_landmark_errors(
        self, draft: Draft, batches: Batches, pose: Array, motion: Motion
    ) -> tuple[Batches, dict[int, LandmarkShare]]:
        if not self._settings.landmark_deviations:
            return batches, {}
        twist = own_twist(self._settings.space, motion, pose)
        return with_landmark_errors(self._settings, batches, draft.own.observations, pose, twist)

    def _margin(self, belief: Belief, motion: Motion) -> Array:
        """The margin for doubt that relative poses need at the end of the tick."""
        space, corrections = self._settings.space, self._reckoning.corrections
        if not corrections.relative_inflations:
            return NOTHING
        end = space.matrix(belief.pose) @ space.exp(own_twist(space, motion, belief.pose))
        return corrections.inflation_at(space, space.vector(end), relative=True)

    def _linearisable(self, draft: Draft, batches: Batches) -> tuple[Motion, Batches]:
        reckoning = self._reckoning
        state = cast(Estimate, reckoning.estimate)
        step, batches = reckoning.model.linearisable(state, draft.motion, batches, draft.team)
        if step is None:
            return draft.motion, batches
        reckoning.corrections = reckoning.corrections.with_reset(
            draft.start, np.outer(step, step), step
        )
        return reckoning.motion(draft.start, draft.end), batches
