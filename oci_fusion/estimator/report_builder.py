"""From a tick's odometry and measurements to the robot's report on it."""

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
    map_errors_of,
    on_time,
    sharing_one_bias,
)
from oci_fusion.estimator.measurements.buffer import MeasurementBuffer
from oci_fusion.estimator.measurements.delays import Delays, Mover
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.measurements.sudden_changes import SuddenChanges
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.history import OdometryHistory
from oci_fusion.estimator.motion.model import Team
from oci_fusion.estimator.motion.predictor import Predictor
from oci_fusion.estimator.relocalisation.constraints import OwnMeasurements
from oci_fusion.estimator.report import (
    Belief,
    Changes,
    DeadReckoned,
    MeasurementBatch,
    Name,
    Report,
)
from oci_fusion.models.headings import heading_deviation
from oci_fusion.models.motion import Motion, own_twist
from oci_fusion.models.sensor_errors import reply_among
from oci_fusion.models.state import NOTHING, Estimate, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

DRIFTED = 0.4  # radians of deviation of the heading in the map

Batches = tuple[MeasurementBatch, ...]


class Draft(NamedTuple):
    """What the robot has measured in a tick. It needs no pose, so a search can use it too."""

    start: int
    end: int
    motion: Motion
    own: OwnMeasurements
    team: Team
    # Also the measurements of the map, if the robot is in another frame.
    with_withheld: OwnMeasurements
    path: DeadReckoned | None
    noise_shares: Array  # as in `Changes`
    odometries: dict[str, Measured]  # before any accommodation
    renewal: GaussMarkov  # of the augmented states, at the tick's start
    sudden: GaussMarkov  # the part of it that the messages have shown


class ReportBuilder:
    """The order of its steps matters: each adds to the noise that the ones before it state."""

    def __init__(
        self,
        settings: Settings,
        predictor: Predictor,
        check: SelfCheck,
        augmentation: Augmentation,
        measurements: MeasurementBuffer,
        frames: FrameState,
        history: OdometryHistory,
    ) -> None:
        self._settings = settings
        self._predictor = predictor
        self._check = check
        self._augmentation = augmentation
        self._buffer = measurements
        self._frames = frames
        self._history = history
        self._delays = Delays(settings)
        self.sudden_changes = SuddenChanges(settings.augmented)

    def draft(self, tick: int, team: Team, with_path: bool) -> Draft:
        settings = self._settings
        predictor = self._predictor
        start = (tick - 1) * settings.period_ns
        end = tick * settings.period_ns
        predictor.close_tick(end)
        predictor.move_to(start)
        edges, odometries = predictor.measured(start, end)
        bound = None if predictor.estimate is None else predictor.estimate.covariance
        predictor.corrections = self._check.check_odometry(
            predictor.corrections, edges, odometries, bound, predictor.augmented_estimate
        )
        motion = predictor.motion_of(edges, odometries, predictor.corrections)
        self._history.add(predictor.for_history(motion), end, predictor.augmented_root)
        path = self._history.extend_path() if with_path or self._needs_path() else None
        choose = partial(self._one_of, team=team)
        taken = self._buffer.take(tick, self._history.start, self._frames.can_fuse, choose)
        sudden = self.sudden_changes.renewal([*taken, *self._buffer.withheld], end)
        renewal = predictor.renew(sudden)
        augmented_root = predictor.augmented_root
        batches = in_batches(settings, taken, tick, predictor.augmented)
        self._augmentation.note(batches)
        batches, shares = self._check.accommodation.widened(batches, taken)
        reply = reply_among(
            settings.augmented.names, predictor.augmented, predictor.augmented_bound
        )
        own = OwnMeasurements(tick, taken, batches, augmented_root, reply)
        with_withheld = self._with_withheld(own)
        return Draft(
            start, end, motion, own, team, with_withheld, path, shares, odometries, renewal, sudden
        )

    def _one_of(self, candidates: Sequence[Measurement], team: Team) -> Measurement | None:
        predictor = self._predictor
        known = not predictor.waiting_for and self._frames.can_fuse(candidates[0])
        own = predictor.at(candidates[0].stamp) if known else None
        return best_fitting(self._settings, candidates, own, team.reports)

    def _needs_path(self) -> bool:
        """Returns whether a neighbour may be unable to start from this robot's pose in the map."""
        settings = self._settings
        estimate = self._predictor.estimate
        drifted = estimate and heading_deviation(settings.space, estimate.covariance) > DRIFTED
        return settings.own_origin or bool(drifted and self._predictor.model.needs_heading)

    def _with_withheld(self, own: OwnMeasurements) -> OwnMeasurements:
        withheld = self._buffer.withheld
        if not withheld:
            return own
        batches = in_batches(self._settings, withheld, own.tick, self._predictor.augmented)
        self._augmentation.note(batches)
        return own._replace(
            measurements=[*own.measurements, *withheld], batches=(*own.batches, *batches)
        )

    def report(self, draft: Draft, name: Name, belief: Belief, full: Belief, now: int) -> Report:
        """Returns the robot's report on a tick.

        It has all the robot's states; `Augmentation.shared` narrows it to the team's view.
        """
        tick = draft.own.tick
        predictor = self._predictor
        batches = tuple(
            on_time(
                self._settings, each, self._history, draft.start, full, predictor.true_variances
            )
            for each in draft.own.batches
        )
        motion, batches = self._linearisable(draft, batches)
        step = predictor.corrections.reset_at(draft.start)
        batches = self._delays.corrected(
            batches,
            draft.own.measurements,
            Mover(belief.pose, motion, step is not None),
            draft.team.reports,
            predictor.augmented_estimate,
        )
        twist = own_twist(self._settings.space, motion, belief.pose)
        map_errors = map_errors_of(
            self._settings, batches, draft.own.measurements, belief.pose, twist
        )
        motion, batches = sharing_one_bias(motion, batches)
        motion, process_model, shared_noise = self._predictor.model.process(
            motion, draft.start, draft.end, predictor.process_model
        )
        ranges = self._buffer.swap_ranges(tick)
        report = Report(
            name,
            tick,
            now,
            belief,
            motion,
            batches,
            ranges,
            process_model,
            draft.renewal,
            draft.sudden,
        )
        inflation = self._inflation(belief, motion)
        report = replace(report, shared_noise=shared_noise, inflation=inflation, path=draft.path)
        changes = Changes(step.pose if step else NOTHING, draft.noise_shares)
        return self._frames.named_in(replace(report, changes=changes, map_errors=map_errors))

    def _inflation(self, belief: Belief, motion: Motion) -> Array:
        """Returns the covariance inflation that relative poses need at the end of the tick."""
        space = self._settings.space
        corrections = self._predictor.corrections
        if not corrections.relative_inflations:
            return NOTHING
        end = space.matrix(belief.pose) @ space.exp(own_twist(space, motion, belief.pose))
        return corrections.inflation_at(space, space.vector(end), relative=True)

    def _linearisable(self, draft: Draft, batches: Batches) -> tuple[Motion, Batches]:
        predictor = self._predictor
        state = cast(Estimate, predictor.estimate)
        step, batches = predictor.model.linearisable(state, draft.motion, batches, draft.team)
        if step is None:
            return draft.motion, batches
        predictor.corrections = predictor.corrections.with_reset(
            draft.start, np.outer(step, step), step
        )
        return predictor.motion(draft.start, draft.end), batches
