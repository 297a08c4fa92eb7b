"""What each odometry says of a whole tick: this robot's inputs, and the motions in the reports."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.constants import LASTING
from oci_fusion.estimator.monitor.faults import Owner, learned_of
from oci_fusion.estimator.monitor.speeds import SpeedFilter, Speeds
from oci_fusion.estimator.monitor.table import Part
from oci_fusion.estimator.motion.combining import Measured, standing_still
from oci_fusion.estimator.motion.corrections import AT_REST
from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.models.constant_velocity import VELOCITY, constant_velocity
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.inputs import IMU, ODOMETRY
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Odometry(NamedTuple):
    """Variances are of the whole tick, along the axes of the twists."""

    owner: Owner
    twists: Array  # in each slot
    white: Array
    other: Array  # the variances that no fault multiplies
    by_extras: Array  # the whole twist's error by those of the robot's extra states
    extras: Array  # their estimates, by which the twists were corrected
    axes: Array  # those that it can measure
    steady: Array | None = None  # its twist per second, without the noise
    moving: Array | None = None  # the axes on which it has lately been more than noise


def own_odometries(
    settings: Settings, inputs: dict[str, Measured], extras: Array, resting: Array | None
) -> list[Odometry]:
    """The first gives every axis: it is the leading odometry, or else the motion model."""
    found = [_motion_model(settings, extras)] if settings.glides else []
    rests = resting is not None and standing_still(inputs).all()
    for name in sorted(inputs, key=lambda name: name != settings.leading_odometry):
        each, kind = inputs[name], settings.inputs[name].type
        part, learned = Part.GYRO if kind == IMU else Part.WHEELS, settings.extras.names
        owner = Owner(part, settings.robot_name, name, kind, "", learned_of(learned, name))
        kept = np.where(resting, AT_REST, 1.0) if rests and kind != IMU else 1.0  # type: ignore[arg-type]
        white = each.white.sum(0).diagonal() * kept**2
        other = LASTING * np.sqrt(each.drift.diagonal(0, 1, 2)).sum(0) ** 2
        by_extras = -each.effects.sum(0)
        found.append(
            Odometry(owner, each.twists * kept, white, other, by_extras, extras, each.axes)
        )
    return found


def reported_odometry(space: PoseSpace, report: Report, start: Array) -> Odometry:
    """Without the step in its first slot, by which the robot moved its estimate from `start`."""
    motion, belief, step, d = report.motion, report.belief, report.changes.step, space.dimensions
    twists, white = motion.twists, np.square(motion.noise).sum(2)
    if step.size:
        twists, white[0] = twists.copy(), white[1:].mean(0)
        if report.glides:
            twists[0] -= np.concatenate((start[:d, :d] @ step[:d], step[d:]))
        else:
            twists[0] = space.log(space.between(space.matrix(step), space.exp(twists[0])))
    part = Part.VELOCITY if report.glides else Part.WHEELS
    owner = Owner(part, report.name.robot, "", ODOMETRY, "", learned_of(belief.extra_names))
    other, axes = LASTING * np.square(motion.drift.sum(0)).sum(1), np.ones(space.dof, bool)
    return Odometry(
        owner, twists, white.sum(0), other, motion.by_extras.sum(0), belief.extras, axes
    )


def with_speeds(inputs: Sequence[Odometry], speeds: SpeedFilter) -> tuple[list[Odometry], Speeds]:
    """A velocity that the readings themselves gave would pass for their delay, so it is none."""
    slots = np.array([each.twists * (each.owner.part != Part.VELOCITY) for each in inputs])
    found = speeds.follow([e.owner for e in inputs], slots, np.array([e.white for e in inputs]))
    together = zip(inputs, found.twists, found.moving, strict=True)
    return [each._replace(steady=s, moving=m) for each, s, m in together], found


def _motion_model(settings: Settings, extras: Array) -> Odometry:
    space, seconds = settings.space, np.linspace(0.0, settings.period, SLOTS + 1)
    variances = settings.extras.prior.diagonal()[: space.dof]
    twists, noise, _, by_extras = constant_velocity(space, seconds, extras, variances)
    owner = Owner(Part.VELOCITY, settings.robot_name, VELOCITY, ODOMETRY)
    white = np.square(noise).sum((0, 2))
    return Odometry(owner, twists, white, 0.0 * white, by_extras.sum(0), extras, white > 0)
