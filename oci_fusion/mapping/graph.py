"""The least-squares problem: its unknowns, and the measurements that tie them together.

A *node* is a pose: the map's origin, a landmark, or a robot at a keyframe. An *error* is one value
of an augmented state, less its start. One that is steady is one unknown, and one that wanders is
one for each keyframe. Node 0 and error 0 never change, and stand in wherever none is needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oci_fusion.models.kinds import Kind
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

ORIGIN = NO_ERROR = 0


class Steps(NamedTuple):
    """The motion from each node to the next one. Errors are along the axes of its start."""

    linked: Array  # whether that is a keyframe of the same robot, and the motion is known
    # Its robot has no odometry, so the translation is along the map's axes.
    uses_constant_velocity: Array
    nominal: Array  # (nodes, matrix): as it was measured
    roots: Array  # (nodes, dof, dof): factors of the covariances
    errors: Array  # (nodes, width): those that it depends on
    slopes: Array  # (nodes, dof, width)
    stretches: Array  # (nodes, width): 1 for the error that is its odometry's scale
    groups: Array  # (nodes, dof): whose noise each axis has


class Errors(NamedTuple):
    priors: Array  # standard deviations
    nodes: Array  # the keyframe of one that wanders; otherwise the origin
    previous: Array  # the same error at the keyframe before, if any
    decays: Array  # from there


class Readings(NamedTuple):
    """The measurements of one kind. An axis of length 2 is for the sensor and the target."""

    kind: Kind
    # (measurements, 2): the keyframe before the measurement, or a landmark, or the origin.
    nodes: Array
    shares: Array  # (measurements, 2): of the step from there
    travels: Array  # (measurements, 2, matrix): by odometry since that keyframe
    offsets: Array  # (measurements, 2, matrix): of the sensor and of the tag
    values: Array
    whiteners: Array
    errors: Array  # (measurements, width)
    effects: Array  # (measurements, values, width): how much too large they are per unit of those
    stretches: Array  # (measurements, width): the derivative of the first value's effects by it
    rises: Array  # the squared height between the ends of a planar range, as far as it is known
    heights: Array  # and the error that is the rest of that square
    groups: Array  # (measurements, values): whose noise each has
    variance_inflation: Array  # the factor on its variance, where measurements share their noise
    runs: Array  # a number that the measurements of one link share for some seconds
    robust: Array  # whether it may be an outlier

    def subset(self, chosen: Array) -> "Readings":
        return Readings(self.kind, *(part[chosen] for part in self[1:]))


class Listed(NamedTuple):
    """A landmark as the settings give it."""

    pose: Array  # matrix
    deviations: Array


class Path(NamedTuple):
    settings: Settings
    nodes: range

    @property
    def robot(self) -> str:
        return self.settings.robot_name


class SensorError(NamedTuple):
    """A steady one."""

    robot: str
    source: str
    name: str
    errors: range
    is_scale: bool  # of the lengths that its input reads


@dataclass
class Graph:
    space: PoseSpace
    paths: list[Path]
    landmarks: dict[str, int]  # their nodes
    listed: dict[str, Listed]
    steps: Steps
    errors: Errors
    readings: list[Readings]
    sensor_errors: list[SensorError]
    heights: dict[str, int]  # the errors that are squared heights, by landmark
    groups: list[tuple[str, str, bool]]  # of noise: the robot, the input, and whether of angles
    sharers: Array  # for each node, the measurements that have an end in its step

    def following(self, readings: Readings) -> Array:
        """The keyframe after each end, if the measurement depends on it; else the end itself."""
        return readings.nodes + (readings.shares > 0)


@dataclass
class State:
    poses: Array  # (nodes, matrix)
    errors: Array
    placed: Array  # the nodes that have a pose so far
    noise: Array  # for each group, the factor on its stated variance
    # And one more for its correlation in time, which makes no measurement an outlier.
    variance_inflation: Array
    held_scales: tuple[int, ...] = ()  # errors whose mean is 0, where nothing else fixes the scale

    @staticmethod
    def empty(graph: Graph) -> "State":
        nodes = len(graph.steps.linked)
        groups = len(graph.groups)
        poses = graph.space.matrix(np.zeros((nodes, graph.space.dof)))
        errors = graph.errors.priors
        return State(poses, 0.0 * errors, np.zeros(nodes, bool), np.ones(groups), np.ones(groups))
