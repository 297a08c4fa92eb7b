"""How a tick moves the errors of the bank's robots, as far as that is alike in all its filters.

An error of motion is taken at the robot's starting point, as in the fusion.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.linearise import Model
from oci_fusion.estimator.monitor.members import Members
from oci_fusion.estimator.report import Report
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.solver.linalg import Array


class Dynamics(NamedTuple):
    transition: Array
    by_twists: Array  # (states, robots * dof): of the poses, by an error of each whole twist
    rates_by_twists: Array  # likewise of the rates of robots without odometry, if they caused it
    steps: Array  # by which robots moved their estimates
    step_noise: Array  # the covariance that they reported with those


def dynamics_of(
    space: PoseSpace,
    model: Model,
    reports: Sequence[tuple[int, Report]],
    members: Members,
    twists: Array,
) -> Dynamics:
    """`reports` come with their indices in the fusion's `model`. `twists` are theirs."""
    dof, d, size, chosen = space.dof, space.dimensions, members.blocks.size, [i for i, _ in reports]
    starts = members.starts(len(reports))
    middles = model.predicted[chosen] @ space.exp(-0.5 * twists)
    to_start = space.twist_jacobian(starts, middles)
    transition, steps, step_noise = np.eye(size), np.zeros(size), np.zeros((size, size))
    by_twists, rates_by_twists = np.zeros((2, size, len(reports), dof))
    for index, (robot, report) in enumerate(reports):
        states = members.states(report.name.robot)
        pose, count = slice(states.start, states.start + dof), states.stop - states.start
        # A neighbour does not say how its extra states fade, so they count as random walks.
        rows = count if report.wander.decay.size else dof
        transition[pose.start : pose.start + rows, states] = model.predictions[robot, :rows, :count]
        if report.glides:
            to_start[index, :d] = np.eye(d, dof)
            rates_by_twists[pose.stop : pose.stop + dof, index] = np.eye(dof) / members.period
        by_twists[pose, index] = to_start[index]
        if (step := report.changes.step).size:
            to_map = space.to_parent(starts[index])
            steps[pose] = to_map @ step
            to_map[:d, :d] = np.eye(d) if report.glides else to_map[:d, :d]
            root = to_map @ report.motion.noise[0]
            step_noise[pose, pose] = root @ root.T
    by_twists, rates_by_twists = by_twists.reshape(size, -1), rates_by_twists.reshape(size, -1)
    return Dynamics(transition, by_twists, rates_by_twists, steps, step_noise)
