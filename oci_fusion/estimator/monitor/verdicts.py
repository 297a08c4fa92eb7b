"""Whom to blame: the source that best explains the evidence, and in a tie what its shape says."""

from collections import deque
from collections.abc import Collection

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.fading import (
    CAUGHT,
    COINCIDENCE,
    RIVAL,
    SUSPECT,
    TIED,
    USUAL_PERIOD,
    WINDOWS,
    as_one_value,
    least_rival,
)
from oci_fusion.estimator.monitor.motion_check import MotionCheck
from oci_fusion.estimator.monitor.own_readings import OwnReading
from oci_fusion.estimator.monitor.relearning import Relearning
from oci_fusion.estimator.monitor.scores import TEAM, Scores
from oci_fusion.estimator.monitor.sensor_check import SensorCheck
from oci_fusion.estimator.monitor.shapes import HISTORY, Fit, Shape, shape_of
from oci_fusion.estimator.readings.observation_buffer import Key
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

LEANS = 1.5  # stated deviations. Real sensors all lean a little, and a long window shows it.
FAR = (1.0, 0.3)  # metres and radians: a longer jump is for recovery to judge
BOASTS = 14.0  # the score at which odometry falls to the default noise, if it claims much less
PATIENCE = 6  # ticks with readings for which a shape is waited for
WANDERS, FASTEST = 9.0, 4.0  # the score over which a wander grows, and its most growth in a tick
# Odometry that is too noisy leans no way for long, but scores high all the time. Per axis:
USUAL_SCORE, TOP_SCORE, RESTLESS = 1.7, 6.0, 7.0


class Verdicts:
    def __init__(
        self,
        settings: Settings,
        scores: Scores,
        motion: MotionCheck,
        sensors: SensorCheck,
        relearning: Relearning,
    ) -> None:
        self._space, self._robot = settings.space, settings.robot_name
        self._scores, self._motion, self._sensors = scores, motion, sensors
        self._relearning = relearning
        self._history: deque[Evidence] = deque(maxlen=HISTORY)
        self._shapes: dict[str, Shape | None] = {}
        self._pace = min(settings.period, USUAL_PERIOD) / WINDOWS[:2]
        self.begin_anew()

    def begin_anew(self) -> None:
        """The evidence so far has been acted on, and must not be again."""
        self._history.clear()
        self._scores.clear()
        self._jumped, self._waited, self._unrest = False, 0, np.zeros(2)

    def best_score(self) -> Array:
        """Of all sources that share a robot with this one, in each window."""
        robots = {self._robot, TEAM, *self._scores.partners(self._robot)}
        return np.maximum(self._best_reading([self._robot]), self._best_motion(robots))

    def follow(self, evidence: Evidence) -> None:
        self._history.append(evidence)
        self._shapes = {}

    def moved(self, robots: Collection[str] = ()) -> float:
        """What a slip of one of these robots explains, or nearly all that a jump does."""
        shapes = filter(None, map(self._shape, robots or [self._robot]))
        return max((s.best.score * (1.0 if s.grows else COINCIDENCE) for s in shapes), default=0.0)

    def anyone_moved(self) -> float:
        return self.moved([self._robot, *self._scores.partners(self._robot)])

    def reach(self, own: list[OwnReading], lasting: Array, whole: float) -> Fit | None:
        """`lasting` is the most that an error that lasts explains, by window, and `whole` the
        same unclipped. Returns the fit of an error that the pose is left with."""
        left, acted = self._on_motion(self._history[-1], own, whole)
        for reading in {each.key: each for each in own}.values():
            if self._sensors.checks(reading.key[0]):
                acted |= self._on_readings(reading, lasting, blameless=left is not None)
        if acted:
            self.begin_anew()
        return left

    def _on_motion(
        self, evidence: Evidence, own: list[OwnReading], lasting: float
    ) -> tuple[Fit | None, bool]:
        scores, dof = self._scores.of(self._robot)[:-1], self._space.dof
        ties = [each for each in evidence.readings if evidence.own in (each.observer, each.target)]
        window, plain = int(scores.argmax()), as_one_value(scores, dof)
        self._jumped &= plain[0] > SUSPECT
        if not ties or self._jumped:
            return None, False
        excess = np.minimum(scores[:2] / dof, TOP_SCORE) - USUAL_SCORE
        self._unrest = np.maximum(self._unrest + excess * self._pace, 0.0)
        restless = self._unrest.max() > RESTLESS / (1 + self._motion.is_wary)
        if plain[window] < SUSPECT and not restless:
            self._waited = 0
            return None, False
        score, reading = scores[window], self._best_reading([self._robot])[window]
        neighbour = self._best_motion(self._scores.partners(self._robot))[window]
        # Whoever claims implausibly little gets no benefit of the doubt. In a team, the last robot
        # to be caught would otherwise drag all the others. A delay or a scale that explains more
        # may take minutes to prove, and so is no excuse.
        if plain[window] > BOASTS and 2 * score > max(reading, neighbour):
            shape = self._shape(self._robot)
            if shape and not shape.jumped and self._motion.fall_to_default():
                return (None if self._is_far(shape.best) and not shape.grows else shape.best), True
        if score < RIVAL * max(reading, neighbour) or lasting > self.moved():
            self._unrest[:] = 0.0
            return None, False
        shape = self._shape(self._robot)
        assert shape is not None
        if not any(self._motion.owners()):
            return None, False
        # A sensor that is known to wander is the likelier cause of whatever it alone sees.
        wandering = [each.key for each in own if self._relearning.wanders(each.key[0])]
        alone = self._scores.best_of_readings([self._robot], but=wandering)[window] < SUSPECT
        far = any(self._relearning.wanders_far(name) for name, _ in wandering)
        if wandering and alone and (far or not shape.grows):
            return None, False
        if shape.grows and not self._sensors.is_rough:
            self._motion.slips(shape.growth.size)
            return shape.growth, True
        if plain[window] < (SUSPECT if self._motion.is_wary else CAUGHT) and not restless:
            return None, False
        passed, self._waited = all(each.passed for each in ties), self._waited + 1
        clear = shape.jumped or restless or (passed and shape.unexplained < 1)
        if not clear and self._waited < PATIENCE * (1 + (shape.unexplained > 1)):
            return None, False
        return self._on_drift(shape, passed, len(ties) > 1 and RIVAL * score > reading > 0.0)

    def _on_drift(self, shape: Shape, passed: bool, agreed: bool) -> tuple[Fit | None, bool]:
        """Where the filter follows the readings in any case, its bound must not lag behind."""
        fit, followed = shape.best, passed or agreed
        far = self._is_far(fit)
        self._jumped = shape.jumped and far and not shape.sudden
        if self._jumped or shape.sudden or (far and not agreed) or self._sensors.is_rough:
            return None, False
        one_step = shape.jumped and shape.unexplained < 1
        if not one_step and not self._motion.fall_to_default():
            self._motion.raise_noise(fit.size != 0)
        return (fit if followed else None), followed or not one_step

    def _on_readings(self, reading: OwnReading, lasting: Array, blameless: bool) -> bool:
        """Returns whether it is believed less from now on."""
        scores, sensors, key = self._scores, self._sensors, reading.key
        values, wanders = len(reading.whitener), self._relearning.wanders(key[0])
        if wanders:
            sensors.say_wanders(key[0])
        if key in sensors.leaning:
            if sensors.review_lean(reading, scores.lean(key, values)):
                scores.clear(key)
            return False
        if (score := scores.of(key)).max() < WANDERS:
            return False
        robots = scores.robots_of(key)
        motion = self._best_motion([*robots, TEAM])
        rivals = np.maximum(motion, lasting)
        others = scores.best_of_readings(robots, but={*sensors.leaning, key})
        best = np.max([score, others, rivals], 0)
        leads = score >= RIVAL * best
        caught = (as_one_value(score, values) > CAUGHT) & leads
        if caught.any() and sensors.claims_too_much(reading) and not self._moves(robots):
            return sensors.falls_to_default(reading)
        if blameless:
            return False
        if wanders:
            return self._on_wander(key, score * leads, values, robots)
        lean = scores.lean(key, values)
        # Rivals are believed less in the same tick, or the first would hide the others.
        caught = np.where(
            others < least_rival(score), caught, (best > TIED) & (score >= least_rival(best))
        )
        caught &= (rivals < RIVAL * score) & (lean.steady > CAUGHT)
        caught &= (abs(lean.size) / sensors.deviations(reading)).max(1) > LEANS
        # Only over a short time is a lone source's lean the same as its robots being elsewhere.
        if caught.any() and others[1] > 0.0 and motion[0] < RIVAL * score[0]:
            sensors.convict(key, lean.size[(score * caught).argmax()])
            return True
        if (RIVAL * best > np.maximum(score, CAUGHT))[score.argmax()]:
            scores.clear(key)  # outvoted, and it must not be blamed once the culprit is dealt with
        return False

    def _on_wander(self, key: Key, scores: Array, values: int, robots: list[str]) -> bool:
        score = float(as_one_value(scores[:-1], values).max())
        far = self._relearning.wanders_far(key[0])
        if grows := score > WANDERS if far else score > CAUGHT and not self._moves(robots):
            self._relearning.raise_wander(key[0], min(1 + score / WANDERS, FASTEST))
        return grows

    def _is_far(self, fit: Fit) -> bool:
        return bool((abs(fit.left) > np.where(self._space.angular, FAR[1], FAR[0])).any())

    def _moves(self, robots: list[str]) -> bool:
        """Whether one of these robots strays ever further from its odometry."""
        return any((shape := self._shape(robot)) and shape.grows for robot in robots)

    def _shape(self, robot: str) -> Shape | None:
        if robot not in self._shapes:
            name = next((each for each in self._history[-1].names if each.robot == robot), None)
            self._shapes[robot] = name and shape_of(self._space, self._history, name)
        return self._shapes[robot]

    def _best_reading(self, robots: list[str]) -> Array:
        return self._scores.best_of_readings(robots, but=self._sensors.leaning)

    def _best_motion(self, robots: set[str] | list[str]) -> Array:
        return np.max([np.zeros(len(WINDOWS)), *map(self._scores.of, robots)], 0)
