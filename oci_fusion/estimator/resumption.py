"""What a robot saves of its state, and where it goes on from after a restart."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.hypotheses import moved_along
from oci_fusion.estimator.motion.hypotheses import inflation_for
from oci_fusion.estimator.motion.model import AugmentedEstimate
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.estimator.motion.odometry_errors import OdometryErrors
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.report import MAP_FRAME, Frame
from oci_fusion.models.headings import capped
from oci_fusion.models.preintegration import carry
from oci_fusion.models.sensor_errors import TURN_OFFSET
from oci_fusion.models.spaces import Floats, PoseSpace
from oci_fusion.models.state import Estimate, GaussMarkov
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array, norms

SHORT_STOP = 60.0  # seconds. In a longer one, the net motion says too little of the path's errors.
DRIVES_ON = 10.0  # seconds for which a robot may keep its speed after its node has stopped
UNSEEN = (0.25, 0.1)  # metres and radians that it may have moved since the state was saved
ELSEWHERE = 9.0  # squared Mahalanobis distance between a saved pose and the initial one


class SavedState(NamedTuple):
    estimate: Estimate  # of the pose
    alternatives: Sequence[Estimate]  # the other poses that its outputs covered
    born: int  # the stamp since which that pose has run
    twist: Array  # per second
    odometry: Floats  # the leading odometry's own pose at that time; empty if it gives none
    frame: Frame
    home: Frame | None
    home_pose: Array
    initial_pose: Floats  # the setting in that run
    calibration: AugmentedEstimate | None  # None if the inputs' settings have changed since

    def shifted(self, step: int) -> "SavedState":
        """Returns the state on a clock that is so far ahead."""
        return self._replace(
            estimate=self.estimate.shifted(step),
            alternatives=[each.shifted(step) for each in self.alternatives],
            born=max(self.born + step, 0),
            frame=self.frame.shifted(step),
            home=self.home and self.home.shifted(step),
        )


class Resumption(NamedTuple):
    has_run_on: bool  # the odometry has, so this is the same pose in the same frame
    estimate: Estimate | None  # None to start as the settings say
    alternative: Estimate | None
    calibration: AugmentedEstimate


def own_pose(settings: Settings, sample: Sample | None) -> Floats:
    """Returns the leading odometry's pose in its own frame, if its messages have one."""
    if sample is None:
        return ()
    use_twist = settings.odometries[settings.leading_odometry].use_twist
    return tuple(sample.pose if use_twist else sample.values)


def resumed(settings: Settings, saved: SavedState, now: int, sample: Sample | None) -> Resumption:
    """Returns how to go on at this time. `sample` is the first odometry, if the robot has any."""
    space = settings.space
    seconds = (now - saved.estimate.stamp) / SECOND
    calibration = _aged(settings, saved.calibration, seconds)
    is_told_anew = tuple(saved.initial_pose) != tuple(settings.initial_pose)
    if is_told_anew and settings.initial_pose:
        return Resumption(False, None, None, _switched_on(settings, calibration))
    has_frame = saved.frame == MAP_FRAME or settings.own_origin
    if sample and has_frame and 0 < seconds < SHORT_STOP:
        carried = _carried(settings, saved, sample, calibration)
        if carried is not None:
            others = [
                moved_along(space, carried, saved.estimate, each) for each in saved.alternatives
            ]
            return Resumption(True, carried, _as_one(space, carried, others), calibration)
    calibration = _switched_on(settings, calibration)
    if saved.frame != MAP_FRAME:
        return Resumption(False, None, None, calibration)
    unseen = _unseen_motion(space, saved, seconds, own_pose(settings, sample))
    poses = [
        capped(Estimate(now, each.pose, each.covariance + unseen), space)
        for each in (saved.estimate, *saved.alternatives)
    ]
    if not settings.initial_pose:
        return Resumption(False, poses[0], _as_one(space, poses[0], poses[1:]), calibration)
    variances = np.square(settings.initial_noise)
    initial = Estimate(now, np.array(settings.initial_pose), np.diag(variances))
    elsewhere = [each for each in poses if _squared_distance(space, each, initial) > ELSEWHERE]
    return Resumption(False, None, _as_one(space, initial, elsewhere), calibration)


def _carried(
    settings: Settings, saved: SavedState, sample: Sample, calibration: AugmentedEstimate
) -> Estimate | None:
    """Returns the saved pose, carried by the odometry; None if that seems to have started anew."""
    space = settings.space
    name = settings.leading_odometry
    pose = own_pose(settings, sample)
    if not (pose and saved.odometry):
        return None
    driven, from_origin = _travel(space, saved.odometry, pose)
    if driven > from_origin or not any(pose):
        return None
    source = replace(settings.odometries[name], use_twist=False, timeout=SHORT_STOP)
    odometer = Odometer(space, source, Health(), OdometryErrors(name, settings.augmented))
    before = sample._replace(stamp=saved.estimate.stamp, values=saved.odometry)
    odometer.add(before)
    motion = odometer.bridge(before, sample._replace(values=pose), calibration.values)
    if motion is None:
        return None
    bound = 2 * block_diag(
        saved.estimate.covariance, calibration.bound
    )  # whatever their correlation
    return carry(space, saved.estimate._replace(covariance=bound), motion, sample.stamp).of_pose()


def _travel(space: PoseSpace, before: Floats, after: Floats) -> tuple[float, float]:
    """Returns how far an odometry has gone if it has run on, and if it has started anew."""
    d = space.dimensions
    return math.dist(before[:d], after[:d]), math.hypot(*after[:d])


def _unseen_motion(space: PoseSpace, saved: SavedState, seconds: float, odometry: Floats) -> Array:
    """Returns a covariance for the motion while no node was running."""
    d = space.dimensions
    seconds = seconds if 0 < seconds < DRIVES_ON else DRIVES_ON
    reach = seconds * np.array([norms(saved.twist[:d], 0), norms(saved.twist[d:], 0)])
    if odometry and saved.odometry:
        reach[0] += min(_travel(space, saved.odometry, odometry))
    reach[1] += reach[0] / 2  # a path may bend
    return np.diag((reach**2 / 2 + np.square(UNSEEN))[1 * space.angular])


def _aged(settings: Settings, saved: AugmentedEstimate | None, seconds: float) -> AugmentedEstimate:
    """Lets the sensors' errors drift through the stop. If the clock has been set back, the stop
    may have been of any length."""
    states = settings.augmented
    if saved is None or seconds < 0:
        return AugmentedEstimate(states.start, states.prior)
    drift = states.process_model.over(math.ceil(seconds / settings.period))
    return AugmentedEstimate(drift.values(saved.values), drift.bound(saved.bound))


def _switched_on(settings: Settings, calibration: AugmentedEstimate) -> AugmentedEstimate:
    """A gyro has another bias each time that it is switched on."""
    states = settings.augmented
    is_new = np.array([e.error == TURN_OFFSET for e in states.states for _ in e.start], float)
    anew = GaussMarkov(1.0 - is_new, is_new * states.start, is_new * states.prior.diagonal())
    return AugmentedEstimate(anew.values(calibration.values), anew.bound(calibration.bound))


def _as_one(space: PoseSpace, published: Estimate, others: Sequence[Estimate]) -> Estimate | None:
    """Returns the furthest of these poses, with a bound that covers the rest."""
    if not others:
        return None
    furthest, *rest = sorted(others, key=lambda each: -_squared_distance(space, each, published))
    covering = sum(inflation_for(space, published.pose, each) for each in rest)
    return capped(furthest._replace(covariance=furthest.covariance + covering), space)


def _squared_distance(space: PoseSpace, first: Estimate, second: Estimate) -> float:
    gap = space.error(space.matrix(first.pose), space.matrix(second.pose))
    return float(gap @ np.linalg.solve(first.covariance + second.covariance, gap))
