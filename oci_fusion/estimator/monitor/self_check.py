"""Finds the input that is wrong, believes it less, and says so.

A robot judges by all that it hears. It changes only what it says of its own inputs, only for ticks
that it has not yet reported, and so every neighbour uses the same figures.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.monitor.evidence import Evidence, gather
from oci_fusion.estimator.monitor.fading import TIED
from oci_fusion.estimator.monitor.jolts import Jolts
from oci_fusion.estimator.monitor.lasting import Lasting
from oci_fusion.estimator.monitor.motion_check import MotionCheck
from oci_fusion.estimator.monitor.own_readings import OwnReading, Weighed, own_readings
from oci_fusion.estimator.monitor.pace import Pace
from oci_fusion.estimator.monitor.relearning import Relearning
from oci_fusion.estimator.monitor.repeats import Repeats
from oci_fusion.estimator.monitor.scores import Scores
from oci_fusion.estimator.monitor.sensor_check import SensorCheck
from oci_fusion.estimator.monitor.speeds import Speeds
from oci_fusion.estimator.monitor.tails import Path, Tails, path_after
from oci_fusion.estimator.monitor.verdicts import Verdicts
from oci_fusion.estimator.motion.reckoning import Reckoning
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.observation_buffer import Key, by_first_value
from oci_fusion.estimator.report import Belief, ObservationBatch, Report
from oci_fusion.models.motion import Motion, own_twist
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

SLACK = 0.03  # of an error's variance along each axis: its direction is only estimated


class SelfCheck:
    """With `self_check: false` every method leaves its arguments as they are."""

    def __init__(self, settings: Settings, health: Health, reckoning: Reckoning) -> None:
        self._settings, self._reckoning, self._on = settings, reckoning, settings.self_check
        self.relearning = relearning = Relearning(settings)
        self._scores = Scores(settings.period, settings.space.dof)
        self._motion = MotionCheck(settings, health, reckoning.trust, relearning)
        self._sensors = SensorCheck(settings, health, relearning)
        self._lasting = Lasting(settings, health, self._motion, self._sensors, relearning)
        self._speeds = Speeds(settings.period)
        self._verdicts = Verdicts(settings, self._scores, self._motion, self._sensors, relearning)
        self._weighed: dict[int, Weighed] = {}  # of the open tick's readings, by first value
        self._last_twist = np.zeros(settings.space.dof)
        self._repeats, self._jolts = Repeats(), Jolts()
        groups = sorted(set(settings.space.angular.tolist())) * settings.glides
        self._paces = [Pace(settings, health, reckoning.trust, relearning, each) for each in groups]
        self.begin_anew()

    @property
    def leaning(self) -> Collection[Key]:
        return self._sensors.leaning

    @property
    def has_culprit(self) -> bool:
        return any(each.is_at_fault for each in (self._motion, self._sensors, self._lasting))

    @property
    def is_rough(self) -> bool:
        """Whether a sensor may be about to be found noisier than it states."""
        return self._sensors.is_rough

    def distrust(self, taken: Sequence[Observation]) -> dict[str, float]:
        factors, readings = self._motion.distrust, by_first_value(taken)
        for first, how in self._weighed.items():
            if reading := readings.get(first):
                factor = float(np.max(how.widening)) * (how.discount * how.doubt) ** 0.5
                factors[reading.source] = max(factors.get(reading.source, 1.0), factor)
        return factors

    def begin_anew(self) -> None:
        """The pose has changed, and the evidence with it. What was found stands."""
        self._tails = Tails(self._settings)
        for part in self._verdicts, self._motion, self._lasting:
            part.begin_anew()
        for pace in self._paces:
            pace.begin_anew()

    def is_new(self, reading: Observation) -> bool:
        checked = self._on and self._sensors.checks(reading.source)
        return not checked or self._repeats.is_new(reading, self._lasting.is_at_fault)

    def corrected(self, reading: Observation) -> Observation:
        return self._lasting.corrections.applied(reading)

    def motion(self, start: int, end: int) -> Motion:
        """Of the tick that is about to be reported."""
        reckoning = self._reckoning
        edges, inputs = reckoning.measured(start, end)
        if self._on:
            bound = reckoning.estimate and reckoning.estimate.covariance
            self._motion.before_report(inputs, bound, reckoning.extra_root, start)
        return reckoning.trusted(edges, inputs)

    def readings(
        self,
        batches: Sequence[ObservationBatch],
        taken: list[Observation],
        tick: int,
        motion: Motion,
        belief: Belief | None,
        heard: Iterable[Report],
    ) -> tuple[ObservationBatch, ...]:
        """Likewise. `heard` are the neighbours' reports on the tick before."""
        if not self._on:
            return tuple(batches)
        space, behind = self._settings.space, self._last_twist
        twist = own_twist(space, motion, belief.pose if belief else 0.0 * behind)
        paths = {report.name.robot: path_after(space, report) for report in heard if batches}
        self._last_twist, self._weighed, weighed, first = twist, {}, [], 0
        for batch in batches:
            readings, taken = taken[: len(batch.targets)], taken[len(batch.targets) :]
            doubts = {}
            if belief is not None:
                paths[""] = Path(belief.pose, twist, behind)
                doubts = self._tails.doubts(batch, readings, tick, paths, belief.extras)
            batch, done = self._sensors.weighed(batch, readings, self._lasting.cover, doubts)
            self._weighed |= {first + i * batch.values.shape[1]: how for i, how in done.items()}
            weighed.append(batch)
            first += batch.values.size
        return tuple(weighed)

    def review(self, outcome: Outcome, taken: Sequence[Observation], end: int) -> bool:
        """After the fusion of the tick that ends then. Returns whether the next tick's noise
        explains the readings that were refused so far."""
        if not self._on or outcome.model is None:
            return False
        space = self._settings.space
        doubted = {first: how.doubt for first, how in self._weighed.items() if how.doubt > 1}
        evidence, report = gather(space, outcome, doubted), outcome.reports[outcome.own]
        evidence = evidence._replace(jolted=self._jolts.values(evidence))
        own, values = own_readings(evidence, report, taken, self._weighed)
        residuals, rates = self._scores.add(evidence, values), self._speeds.rates(evidence)
        changing = (np.add.reduce(rates.change) * values.widening).tolist()
        for each in own:
            self._repeats.expect(each.key, changing[each.rows])
        self._lasting.follow(evidence, own, rates, values.widening)
        if self._motion.follow(evidence, end) | self._lags(evidence, outcome.belief, end):
            self._verdicts.begin_anew()
            self._lasting.clear()
        self._verdicts.follow(evidence)
        self._sensors.follow(own, residuals, report.tick)
        self._judge(own, end)
        to_map = evidence.to_map[evidence.own]
        if self._sensors.has_widened:
            bound = to_map.T @ outcome.belief.pose_bound @ to_map
            self._reopen(end, self._sensors.left_by_noise(evidence, own, bound))
        doubts = [self._lasting.refine(evidence), self._motion.doubt]
        if step := self._reckoning.trust.reopened_at(end):  # this tick's output comes before it
            doubts.append(to_map @ step.covariance @ to_map.T)
        self._set_margin(doubts, outcome.belief.pose, end)
        return step is not None

    def _lags(self, evidence: Evidence, belief: Belief, end: int) -> bool:
        """Whether the readings have outrun a robot without odometry."""
        lagging = [each.review(evidence, belief.extras, end) for each in self._paces]
        if self._paces:
            self._reckoning.trust.rate_variances = self.relearning.variances[: len(belief.pose)]
        return any(lagging)

    def _judge(self, own: list[OwnReading], end: int) -> None:
        lasting, verdicts, errors = self._lasting, self._verdicts, []
        if lasting.found and not self._sensors.has_widened and self._motion.doubt is None:
            errors = lasting.judge(own, verdicts.best_score(), verdicts.anyone_moved)
        for left in errors:
            self._reopen(end, left)
        if errors or self._sensors.has_widened:
            verdicts.begin_anew()
            lasting.clear()
            return
        whole = max((each.whole for each in lasting.found), default=0.0)
        if fit := verdicts.reach(own, lasting.suspects.best, whole):
            if fit.score > TIED:
                lasting.forget_recent()
            self._reopen(end, fit.spread, fit.left)

    def _reopen(self, end: int, left: Array, likely: Array | float = 0.0) -> None:
        self._reckoning.trust.reopen(end, left + SLACK * np.diag(left.diagonal()), likely)
        self._sensors.begin_anew()

    def _set_margin(self, doubts: list[Array | None], pose: Array, end: int) -> None:
        self._reckoning.trust.margins.pop("inputs", None)
        if given := [each for each in doubts if each is not None]:
            self._reckoning.trust.margins["inputs"] = Estimate(end, pose, np.sum(given, 0))
