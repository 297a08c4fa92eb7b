"""The robot's pose between fusions: where it starts from, and where odometry takes it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.motion.combining import Measured, measure, with_corrections
from oci_fusion.estimator.motion.constant_velocity import ConstantVelocity
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.motion.hypotheses import Located, inflation_for
from oci_fusion.estimator.motion.live_prediction import LivePrediction
from oci_fusion.estimator.motion.model import AugmentedEstimate, MotionModel, Wheels
from oci_fusion.estimator.motion.odometry import Odometer, Velocity
from oci_fusion.estimator.motion.odometry_errors import OdometryErrors
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.report import SLOTS, Belief
from oci_fusion.models.bounds import bound_sum
from oci_fusion.models.constant_velocity import TURN_RATE, VELOCITY
from oci_fusion.models.headings import (
    LINEAR_HEADING,
    around_any_turn,
    capped,
    heading_deviation,
)
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import FORGOTTEN, NOTHING, Estimate, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

ALTERNATIVES = "alternatives"  # a cause of covariance inflation
MAX_CARRY_SLOTS = 400
OUTWORN = 8.0  # times its prior variance, at which a state is forgotten


class Silence(NamedTuple):
    """How things stood when odometry fell silent."""

    estimate: Estimate  # with a bound on the whole state
    augmented: Array
    is_oriented: bool
    samples: dict[str, Sample]


class Predictor:
    """The prediction step. It holds the last estimate, and the odometry since.

    `independent` says that the initial pose's error is in no other robot's estimate.
    """

    def __init__(self, settings: Settings, health: Health, independent: bool) -> None:
        self._settings = settings
        self._space = settings.space
        self._health = health
        self.corrections = Corrections()
        self.odometers = self._new_odometers()
        self.augmented = settings.augmented.start
        self.augmented_bound = settings.augmented.prior
        self._pose_holds_augmented = not independent  # it may come from an earlier run
        self._added_variances = 0.0 * self.augmented  # by renewals, to those of the true states
        self._now = 0
        self._not_before = 0
        self._silence: Silence | None = None
        self._rough: Estimate | None = None  # goes on by a heading too poor to fuse with
        self._live: LivePrediction | None = None
        self.continue_from(None)
        if settings.initial_pose:
            variances = np.square(settings.initial_noise)
            self.place(Estimate(0, np.array(settings.initial_pose), np.diag(variances)))
            self.independent = independent

    def copy(self) -> "Predictor":
        """Returns a predictor that goes on by itself, and warns nobody. Its arrays are shared,
        since none is ever changed in place."""
        twin = copy.copy(self)
        twin._health = Health()
        twin._live = None
        twin._waiting_pose = None  # only the estimator knows where the robot starts
        twin.odometers = {name: each.copy(twin._health) for name, each in self.odometers.items()}
        return twin

    @property
    def model(self) -> MotionModel:
        return motion_model(self._settings, self.corrections)

    @property
    def waiting_for(self) -> str:
        """What keeps the robot from taking part; empty if nothing does."""
        if not self.has_odometry:
            return "waiting for odometry"
        if self.estimate is None:
            return "waiting for an initial pose, or for measurements that give one"
        return "" if self.is_oriented else "heading unknown: waiting for measurements that give it"

    @property
    def has_odometry(self) -> bool:
        """Whether the motion model has begun."""
        return self.known_until is not None

    @property
    def has_pose(self) -> bool:
        return self.estimate is not None or self._waiting_pose is not None

    @property
    def knows_heading(self) -> bool:
        bound = self.estimate and self.estimate.covariance
        return bound is not None and heading_deviation(self._space, bound) < LINEAR_HEADING

    @property
    def augmented_root(self) -> Array:
        return np.linalg.cholesky(self.augmented_bound)

    @property
    def learned(self) -> dict[str, tuple[Array, Array]]:
        """Each augmented state's values and standard deviations."""
        blocks = self._settings.augmented.blocks
        deviations = np.sqrt(self.augmented_bound.diagonal())
        return {
            str(name): (self.augmented[blocks[name]].copy(), deviations[blocks[name]])
            for name in blocks.spans
            if name not in (VELOCITY, TURN_RATE)
        }

    @property
    def known_until(self) -> int | None:
        """The latest time up to which the robot's motion is known."""
        if self._settings.uses_constant_velocity:
            return self._now or None  # a simulated clock reads 0 until it is first set
        return moved_until(self.odometers)

    def follow_clock(self, now: int) -> None:
        self._now = now
        stamp = None if self._waiting_pose is None else self.known_until
        if stamp is not None:
            self._begin_waiting_pose(stamp)

    @property
    def true_variances(self) -> Array:
        """The variances that the true augmented states have in the long run."""
        variances = self._settings.augmented.prior.diagonal().copy()
        if self._settings.uses_constant_velocity:
            variances[: self._space.dof] *= self.corrections.rate_factors
        return variances

    @property
    def process_model(self) -> GaussMarkov:
        """The process model of the augmented states, for a report."""
        usual = self._settings.augmented.process_model
        return usual._replace(variance=(1 - usual.decay**2) * self.true_variances)

    def renew(self, sudden: GaussMarkov) -> GaussMarkov:
        """Changes the augmented states as the corrections ask, which uses those up, and then by
        `sudden`. Returns the whole change."""
        asked = self.corrections.renewal
        renewal = sudden if asked is None else asked.then(sudden)
        kept = self._settings.augmented.process_model.decay**2
        self._added_variances = kept * self._added_variances + renewal.variance
        if not renewal.is_identity:
            self.corrections = self.corrections._replace(renewal=None)
            self._change_augmented(renewal)
        return renewal

    def forget_outworn_states(self) -> GaussMarkov | None:
        """Returns states to their priors once their bound is far wider, and gives that change.

        Each start and each correlated error widens the whole bound, and nothing narrows it again
        for a state that the present motion does not show. The correlation of a prior with the other
        errors is unknown, so this doubles the bound once more.
        """
        states = self._settings.augmented
        usual = self.true_variances + self._added_variances
        variances = np.maximum(usual, np.square(self.augmented - states.start))
        ratios = self.augmented_bound.diagonal() / variances
        if self._settings.uses_constant_velocity:
            ratios[: self._space.dof] = 0.0  # its rates are part of its motion
        if ratios.max(initial=0.0) < OUTWORN:
            return None
        chosen = ratios > 1.0
        decay = np.where(chosen, FORGOTTEN, 1.0)
        forgotten = GaussMarkov(decay, (1 - decay) * states.start, variances * chosen)
        self._change_augmented(forgotten, 2.0)
        return forgotten

    def velocity(self, estimate: Estimate) -> Velocity:
        """Returns the velocity along the base's axes: that of the leading odometry's last step, or
        without odometry the estimated one."""
        model = self.model
        if isinstance(model, ConstantVelocity):
            return model.velocity(estimate, self.augmented_estimate)
        return self.odometers[self._settings.leading_odometry].velocity()

    def for_history(self, motion: Motion) -> Motion:
        return self.model.along_own_axes(motion, self.augmented_estimate)

    def continue_from(self, estimate: Estimate | None, is_oriented: bool = True) -> None:
        """Goes on from this estimate, with no claim about how its error relates to the team's.
        Unless it is `is_oriented`, its heading is unknown."""
        self.estimate = estimate and self._with_augmented(estimate)
        self.independent = False
        self.is_oriented = is_oriented
        self._rough = None if is_oriented else self._rough
        self._origin = estimate.stamp if estimate else 0
        self._waiting_pose: tuple[Array, Array, bool] | None = None

    def give_up_heading(self) -> None:
        """Declares the heading unknown.

        Until it is found again, outputs are no worse than if nothing had come in sight.
        """
        self.continue_from(self.estimate, is_oriented=False)
        self._rough = self.estimate

    def start_at(self, found: Located) -> None:
        """Goes on from a pose that a search has found in the same frame."""
        self.augmented, self.augmented_bound = self.model.augmented_at_new_pose(
            self.augmented_estimate
        )
        rough = self._rough and self._roughly_at(found.estimate.stamp)
        if rough:
            d = self._space.dimensions
            reach = 9 * (self._spread(rough) + self._spread(found.estimate))
            if math.dist(rough.pose[:d], found.estimate.pose[:d]) ** 2 > reach:
                self._rough = None
            elif self._spread(rough) < self._spread(found.estimate):
                # A heading that must be given up again is not worth the better position.
                usable = heading_deviation(self._space, found.estimate.covariance) < LINEAR_HEADING
                found = found._replace(is_oriented=found.is_oriented and usable)
        self._pose_holds_augmented = True  # through the measurements
        is_oriented = found.is_oriented or not self.model.needs_heading
        self.continue_from(self._with_delays(found.estimate), is_oriented)

    def _with_delays(self, found: Estimate) -> Estimate:
        """A search takes every stamp as right, and so finds the pose of an earlier time."""
        delays = self._settings.augmented.delays(*self.augmented_estimate).values()
        square = max((each.seconds**2 + each.variance for each in delays), default=0.0)
        if not square:
            return found
        velocity = self._space.to_parent(self._space.matrix(found.pose)) @ self.velocity(found)[0]
        return found._replace(covariance=found.covariance + square * np.outer(velocity, velocity))

    def place(
        self,
        pose: Estimate | None,
        joint_bound: Callable[[Array], Array] | None = None,
        keep_calibration: bool = True,
    ) -> None:
        """Drops all that is known of the pose, and takes this one.

        A pose that comes before any odometry counts from the first. `joint_bound` takes the bound
        on the augmented states and gives that on the whole state, if their correlation is known.
        """
        states = self._settings.augmented
        kept = self.model.augmented_at_new_pose(self.augmented_estimate)
        self.augmented, self.augmented_bound = (
            kept if keep_calibration else (states.start, states.prior)
        )
        self.corrections = self.corrections._replace(inflations={}, relative_inflations={})
        self._silence = None
        if pose is not None and joint_bound is not None:
            pose = pose._replace(covariance=joint_bound(self.augmented_bound))
            self._pose_holds_augmented = True
        self.continue_from(pose if self.has_odometry else None)
        if pose is not None and self.estimate is None:
            self._waiting_pose = pose.pose, pose.covariance, True

    def follow_clock_step(self, before: int, now: int) -> None:
        """Keeps the pose. It counts from the first time on the new clock whose motion is known."""
        space = self._space
        last, unseen = self._lost_at_clock_step(before, now)
        state = self.estimate and self.move_to(max(last, self.estimate.stamp))
        is_oriented = self.is_oriented
        waiting = self._waiting_pose
        self.odometers = self._new_odometers()
        self.continue_from(None)
        self._not_before = min(before, now + 2 * self._settings.period_ns)
        self._silence = None
        self._waiting_pose = waiting
        if state is not None:
            bound = self._inflated(state).covariance
            lost = (
                np.eye(len(bound), space.dof) @ space.to_parent(space.matrix(state.pose)) * unseen
            )
            self._waiting_pose = state.pose, bound_sum(bound, lost @ lost.T), is_oriented

    def runs_on(self, source: str, sample: Sample, before: int) -> bool:
        """Returns whether this sample shows that no time has passed since the clock read
        `before`."""
        odometer = self.odometers[source]
        unused = self.estimate is not None and self.estimate.stamp <= before
        latest = odometer.latest if unused and not odometer.turns_only else None
        return bool(
            latest
            and latest.stamp <= before + self._settings.period_ns
            and odometer.runs_on(sample)
        )

    def add_odometry(self, source: str, sample: Sample) -> bool:
        """Returns whether that ended a silence, and gave a better pose than the robot had."""
        self.odometers[source].add(sample)
        if self.odometers[source].turns_only:
            return False
        self._begin_waiting_pose(sample.stamp)
        silence = self._silence
        self._silence = None
        return silence is not None and self._bridge(silence, source, sample)

    def close_tick(self, end: int) -> None:
        """Marks the odometry up to `end` as reported.

        If the odometry has fallen silent, this keeps the estimate from then, which the fusion would
        forget.
        """
        moving = ((name, each) for name, each in self.odometers.items() if not each.turns_only)
        samples = {name: each.latest for name, each in moving if each.latest}
        last = max((each.stamp for each in samples.values()), default=end)
        for odometer in self.odometers.values():
            odometer.reported_until = end
        estimate = self.state_at(last) if last < end and self._silence is None else None
        if estimate:
            latest = {name: each for name, each in samples.items() if each.stamp == last}
            self._silence = Silence(
                self._inflated(estimate), self.augmented, self.is_oriented, latest
            )

    def can_join(self, start: int) -> bool:
        """Returns whether the robot may report the tick that begins at `start`.

        Recipes take the noise of the tick before as independent of every unknown error. An error
        that the team may share must therefore be older than that tick.
        """
        quiet = 0 if self.independent else self._settings.period_ns
        return not self.waiting_for and max(self._origin, self._not_before) <= start - quiet

    def accept(self, belief: Belief, stamp: int) -> None:
        """Goes on from a fusion."""
        self.estimate = Estimate(stamp, belief.pose, belief.whole_bound)
        dof = len(belief.pose)
        self.augmented = belief.augmented
        self.augmented_bound = belief.whole_bound[dof:, dof:]
        self._pose_holds_augmented = True

    def at(self, stamp: int) -> Estimate | None:
        """Returns the last pose carried forward by odometry; None if there is none that early."""
        state = self._step_by_step(stamp) or self.state_at(stamp)
        return state and self.published(state)

    def state_at(self, stamp: int) -> Estimate | None:
        """Returns the estimate at this stamp, with a bound on the whole state."""
        if self.estimate is None or stamp < self.estimate.stamp:
            return None
        state = self._predicted(self.estimate, stamp, self.is_oriented)
        rough = self._roughly_at(stamp)
        rough = rough and around_any_turn(self._space, rough)
        if rough:
            return min(state, rough, key=self._spread)
        return state

    def move_to(self, stamp: int) -> Estimate | None:
        """Makes the state at that time the one to go on from, if there is one that early."""
        state = self.state_at(stamp)
        rough = self._roughly_at(stamp)
        if state is not None and self.estimate is not None:
            if stamp > self.estimate.stamp:
                augmented = self.model.augmented_after(
                    self.augmented_estimate, self.estimate.stamp, stamp
                )
                self.augmented, self.augmented_bound = augmented
            self.estimate = state
            self._rough = rough
        return state

    def settle(self, end: int, alternatives: Sequence[Estimate] = ()) -> Estimate | None:
        """Moves the estimate to the end of a tick, and forgets the odometry that this used.

        Until the next one, outputs cover the `alternatives` as well.
        """
        behind = not self.estimate or self.estimate.stamp < end
        settled = self.move_to(end)
        if behind:
            self.propagate_augmented(1)
            settled = settled and self.estimate
        self.cover(end, settled.pose if settled else NOTHING, alternatives if settled else ())
        for odometer in self.odometers.values():
            odometer.use_until(end)
        return settled and self.published(settled)

    def cover(self, stamp: int, pose: Array, alternatives: Sequence[Estimate]) -> None:
        """Makes the outputs cover these alternatives to the pose at that time, and no others."""
        covering = np.sum([inflation_for(self._space, pose, each) for each in alternatives], 0)
        inflation = Estimate(stamp, pose, covering)
        self.corrections = self.corrections.with_inflation(ALTERNATIVES, inflation)

    def propagate_augmented(self, ticks: int) -> None:
        """Propagates the augmented states through ticks that are not fused."""
        if self.augmented.size and ticks > 0:
            self._change_augmented(self.model.process_model.over(ticks))

    def _change_augmented(self, change: GaussMarkov, widening: float = 1.0) -> None:
        self.augmented = change.values(self.augmented)
        self.augmented_bound = widening * change.bound(self.augmented_bound)
        self.estimate, self._rough = (
            each and each._replace(covariance=widening * change.bound(each.covariance))
            for each in (self.estimate, self._rough)
        )

    def published(self, state: Estimate, without: str = "") -> Estimate:
        """Returns the pose of a state, with the bound to publish, `without` one cause of inflation.

        A team with no fix goes on fusing however far its common heading has drifted.
        """
        space = self._space
        estimate = state.of_pose()
        drifted = heading_deviation(space, estimate.covariance) > LINEAR_HEADING
        if drifted and self.is_oriented and self.model.needs_heading:
            estimate = around_any_turn(space, estimate) or estimate
        if self.corrections.inflations:
            bound = estimate.covariance + self.corrections.inflation_at(
                space, estimate.pose, without=without
            )
            estimate = estimate._replace(covariance=bound)
        return capped(estimate, space)

    def motion(self, start: int, end: int, slots: int = SLOTS) -> Motion:
        return self.motion_of(*self.measured(start, end, slots), self.corrections)

    def motion_of(
        self, edges: Array, inputs: dict[str, Measured], corrections: Corrections
    ) -> Motion:
        """Corrects the inputs, and combines them into one motion."""
        pose = None if self.estimate is None else self.estimate.pose
        inputs = with_corrections(inputs, edges, corrections)
        return motion_model(self._settings, corrections).motion(edges, inputs, self.augmented, pose)

    def measured(
        self, start: int, end: int, slots: int = SLOTS
    ) -> tuple[Array, dict[str, Measured]]:
        """Returns the edges of the slots, and what each input says of them."""
        edges = np.array([start + (end - start) * i // slots for i in range(slots + 1)])
        return edges, {
            name: measure(o, edges, self.augmented) for name, o in self.odometers.items()
        }

    @property
    def augmented_estimate(self) -> AugmentedEstimate:
        return AugmentedEstimate(self.augmented, self.augmented_bound)

    def _new_odometers(self) -> dict[str, Odometer]:
        settings = self._settings
        return {
            name: Odometer(
                self._space,
                source,
                self._health,
                OdometryErrors(name, settings.augmented),
                settings.bias_margin,
            )
            for name, source in settings.odometries.items()
        }

    def _lost_at_clock_step(self, before: int, now: int) -> tuple[int, Array]:
        """Returns the last time on the old clock whose pose is known, and the most motion in the
        step that is lost between the two clocks."""
        if self._settings.uses_constant_velocity:
            return before, np.zeros(self._space.dof)
        # After a step ahead, a gyro may already have given a new stamp.
        middle = max(before, (before + now) // 2)
        odometers = self.odometers.values()
        old = [o for o in odometers if not (o.turns_only and o.latest and o.latest.stamp > middle)]
        last = max((each.latest.stamp for each in old if each.latest), default=0)
        rates = np.max([abs(each.velocity()[0]) for each in old], 0)
        return last, rates * max(each.last_step for each in old)

    def _step_by_step(self, stamp: int) -> Estimate | None:
        """Returns the state by one odometry's own steps, if nothing calls for slots: no other input
        to average with, no drift, no covariance reset, and no lost heading."""
        origin = self.estimate
        if (
            origin is None
            or stamp <= origin.stamp
            or not self.is_oriented
            or self._settings.uses_constant_velocity
        ):
            return None
        source, *others = self._settings.odometries.values()
        if others or source.correlated_fraction or self.corrections.reset_at(origin.stamp):
            return None
        if self._live is None or not self._live.starts_from(origin, self.corrections):
            self._live = LivePrediction(self._settings, origin, self.augmented, self.corrections)
        return self._live.state_at(stamp, *self.odometers.values())

    def _begin_waiting_pose(self, stamp: int) -> None:
        if self._waiting_pose is not None:
            pose, covariance, self.is_oriented = self._waiting_pose
            self.estimate = self._with_augmented(Estimate(stamp, pose, covariance))
            self._origin = stamp
            self._waiting_pose = None

    def _predicted(self, estimate: Estimate, stamp: int, is_oriented: bool) -> Estimate:
        if stamp == estimate.stamp:
            return estimate
        slots = -((estimate.stamp - stamp) * SLOTS // self._settings.period_ns)
        motion = self.motion(estimate.stamp, stamp, min(slots, MAX_CARRY_SLOTS))
        return self.model.carry(estimate, motion, stamp, is_oriented)

    def _roughly_at(self, stamp: int) -> Estimate | None:
        if self._rough is None or stamp < self._rough.stamp:
            return None
        return self._predicted(self._rough, stamp, True)

    def _inflated(self, state: Estimate) -> Estimate:
        """Returns the state with the covariance inflation in its bound."""
        dof = self._space.dof
        bound = state.covariance.copy()
        bound[:dof, :dof] += self.corrections.inflation_at(self._space, state.pose)
        return state._replace(covariance=bound)

    def _spread(self, estimate: Estimate) -> float:
        return float(estimate.covariance.diagonal()[: self._space.dimensions].sum())

    def _bridge(self, silence: Silence, source: str, sample: Sample) -> bool:
        before = silence.samples.get(source)
        present = self.at(sample.stamp)
        if not before or not present or sample.stamp - before.stamp < self._settings.period_ns:
            return False
        motion = self.odometers[source].bridge(before, sample, silence.augmented)
        if motion is None:
            return False
        bridged = self.model.carry(silence.estimate, motion, sample.stamp, silence.is_oriented)
        if bridged.of_pose().covariance.trace() > 0.9 * present.covariance.trace():
            return False
        self.augmented = silence.augmented  # the silence has widened their bound too
        self.augmented_bound = bridged.covariance[self._space.dof :, self._space.dof :]
        self.continue_from(bridged, silence.is_oriented)
        return True

    def _with_augmented(self, estimate: Estimate) -> Estimate:
        """Returns the estimate with a bound on the whole state.

        Twice the two bounds hold however a pose is correlated with what was learned.
        """
        if len(estimate.covariance) == len(estimate.pose) + len(self.augmented):
            return estimate
        bound = block_diag(estimate.covariance, self.augmented_bound) * (
            2 if self._pose_holds_augmented else 1
        )
        return estimate._replace(covariance=bound)


def moved_until(odometers: dict[str, Odometer]) -> int | None:
    """Returns the latest stamp of the inputs that measure more than turns."""
    moving = (each for each in odometers.values() if not each.turns_only)
    return max((each.latest.stamp for each in moving if each.latest), default=None)


def motion_model(settings: Settings, corrections: Corrections) -> MotionModel:
    kind = ConstantVelocity if settings.uses_constant_velocity else Wheels
    return kind(settings, corrections)
