"""What a robot knows after a tick, and what it tells its neighbours about the next one.

`e_j[k]` is robot j's error after fusion k. `v_j[k]` is its fresh noise in tick k: white, of unit
variance and independent of everything else. `c_j[k]` is the rest of its sensors' error: of
covariance at most I, and correlated with anything. Each fusion has an exact recipe:

    e_j[k] = sum_l (F_jl e_l[k-1] + G_jl v_l[k] + U_jl c_l[k])
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.motion import Motion
from oci_fusion.solver.linalg import Array, whitener

SLOTS = 4  # equal parts of a tick, each with its own odometry
MAX_OBSERVATIONS = 64  # in one report
MAX_NAMED = 64  # robots in all the recipes of one fusion

Ranges = tuple[tuple[str, float], ...]  # the robot ranged to, and the time in ticks


class Name(NamedTuple):
    """Whose errors. A robot that restarts takes a new incarnation, so a name is never reused."""

    robot: str
    incarnation: int


@dataclass(frozen=True)
class Belief:
    """The outcome of fusion k at robot j."""

    pose: Array
    bound: Array  # on e_j[k]
    inherited_bound: Array  # on its F and U terms alone
    previous_bound: Array  # on e_j[k-1]
    members: tuple[Name, ...]  # the robots l that it heard, itself included
    joint_bound: Array  # on the members' e_l[k-1]
    transition: Array  # F
    noise_gain: Array  # G
    noise_sizes: tuple[int, ...]  # its columns for each member
    bias_gain: Array  # U
    bias_sizes: tuple[int, ...]

    @staticmethod
    def starting(name: Name, pose: Array, bound: Array, independent: bool) -> "Belief":
        """The first error is fresh noise if independent, else a bounded error like any other."""
        dof, nothing = len(pose), np.zeros((len(pose), 0))
        noise = np.linalg.cholesky(bound) if independent else nothing
        transition = np.zeros((dof, dof)) if independent else np.eye(dof)
        return Belief(
            pose, bound, bound, bound, (name,), bound,
            transition, noise, (noise.shape[1],), nothing, (0,),
        )  # fmt: skip

    @cached_property
    def whiteners(self) -> dict[str, Array]:
        whiteners = {}
        for name in ("bound", "inherited_bound", "previous_bound", "joint_bound"):
            whiten = whitener(getattr(self, name))
            if whiten is None:
                raise RefusedError("indefinite covariance", f"{name} is not positive definite")
            whiteners[name] = whiten
        return whiteners


class ObservationBatch(NamedTuple):
    """Readings of one kind. Every field after `kind` has one entry for each."""

    kind: str
    targets: tuple[str, ...]  # a robot, or "" for the map and its landmarks
    times: Array  # share of the tick that had passed
    mountings: Array  # pose of the sensor on the observer
    target_poses: Array  # pose of the tag on the target robot, or of the landmark in the map
    values: Array
    whiteners: Array
    gates: Array  # the largest squared Mahalanobis distance accepted
    noise_scales: Array  # whitened error = noise_scale * (part of v) + bias_scale * (part of c)
    bias_scales: Array


@dataclass(frozen=True)
class Report:
    """Robot j's one broadcast for tick k."""

    name: Name
    tick: int
    sent: int
    belief: Belief  # of tick k-1
    motion: Motion
    observations: tuple[ObservationBatch, ...]
    earlier_ranges: Ranges = ()  # of tick k-1, so the times are not positive

    @cached_property
    def observed_values(self) -> int:
        return sum(batch.values.size for batch in self.observations)

    @cached_property
    def has_bias(self) -> bool:
        return bool(self.motion.drift.any()) or any(
            batch.bias_scales.any() for batch in self.observations
        )
