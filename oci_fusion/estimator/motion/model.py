"""The motion model: its interface, and that of a robot with odometry."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.pairs import Pair
from oci_fusion.estimator.motion.combining import Measured, averaged, standing_still
from oci_fusion.estimator.motion.corrections import AT_REST, Corrections
from oci_fusion.estimator.report import MeasurementBatch, Report
from oci_fusion.models.bounds import factor
from oci_fusion.models.headings import carry_without_heading
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import carry
from oci_fusion.models.spaces import transposed
from oci_fusion.models.state import NOTHING, Estimate, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class AugmentedEstimate(NamedTuple):
    """The estimates of the augmented states, and their bound."""

    values: Array
    bound: Array


class Process(NamedTuple):
    """The transition and the noise gain of the state in each slot of a span of time."""

    motion: Motion  # of the pose
    # Of the augmented states, with the noise that they do not share with the pose.
    process_model: GaussMarkov
    shared_noise: Array  # (augmented states, slots, dof): their gain on the pose's noise, if any


class Team(NamedTuple):
    """What the last tick says of the neighbours."""

    reports: Sequence[Report]
    pairs: Callable[[], dict[str, Pair]]


class MotionModel(ABC):
    """Wheels, or constant velocity. It is a value, made for one set of corrections."""

    needs_heading: bool  # whether an error of heading bends the path

    def __init__(self, settings: Settings, corrections: Corrections) -> None:
        self._settings = settings
        self._space = settings.space
        self._corrections = corrections

    @property
    def process_model(self) -> GaussMarkov:
        """The process model of the augmented states, but for those that `carry` itself changes."""
        return self._settings.augmented.process_model

    @abstractmethod
    def motion(
        self, edges: Array, inputs: dict[str, Measured], augmented: Array, pose: Array | None
    ) -> Motion:
        """Returns the motion in the slots between the edges, from the state at the first."""

    @abstractmethod
    def process(self, motion: Motion, start: int, end: int, process_model: GaussMarkov) -> Process:
        """Returns the process model of one tick, given its motion and the change of the augmented
        states as if that were independent.
        """

    @abstractmethod
    def carry(self, state: Estimate, motion: Motion, stamp: int, is_oriented: bool) -> Estimate:
        """Propagates the state to the motion's end. Unless the pose is `is_oriented`, its heading
        is unknown."""

    @abstractmethod
    def augmented_after(
        self, augmented: AugmentedEstimate, start: int, end: int
    ) -> AugmentedEstimate:
        """Returns the change that `carry` makes to the augmented states."""

    @abstractmethod
    def augmented_at_new_pose(self, augmented: AugmentedEstimate) -> AugmentedEstimate:
        """Returns the augmented states, without what belonged to the pose that is being given
        up."""

    @abstractmethod
    def along_own_axes(self, motion: Motion, augmented: AugmentedEstimate) -> Motion:
        """Returns the motion in a form that needs no pose in the map."""

    def linearisable(
        self, state: Estimate, motion: Motion, batches: Sequence[MeasurementBatch], team: Team
    ) -> tuple[Array | None, tuple[MeasurementBatch, ...]]:
        """Returns a step of the pose that lets this tick's measurements be linearised, if one is
        needed, and those measurements.

        `state` is that at the tick's start.
        """
        return None, tuple(batches)


class Wheels(MotionModel):
    needs_heading = True

    def motion(
        self, edges: Array, inputs: dict[str, Measured], augmented: Array, pose: Array | None
    ) -> Motion:
        """Averages the inputs, and applies the zero-velocity update and any covariance reset."""
        space = self._space
        motion = averaged([*inputs.values()])
        stationary = self._corrections.stationary_axes
        if stationary is not None:
            kept = np.where(standing_still(inputs)[:, None] & stationary, AT_REST, 1.0)
            motion = Motion(motion.twists * kept, *(each * kept[..., None] for each in motion[1:]))
        reset = self._corrections.reset_at(int(edges[0]))
        if reset is None:
            return motion
        white = motion.noise @ transposed(motion.noise)
        white[0] += reset.covariance
        twists = motion.twists.copy()
        twists[0] = space.log(space.matrix(reset.pose) @ space.exp(twists[0]))
        return motion._replace(twists=twists, noise=factor(white))

    def process(self, motion: Motion, start: int, end: int, process_model: GaussMarkov) -> Process:
        return Process(motion, process_model, NOTHING)

    def carry(self, state: Estimate, motion: Motion, stamp: int, is_oriented: bool) -> Estimate:
        return (carry if is_oriented else carry_without_heading)(self._space, state, motion, stamp)

    def augmented_after(
        self, augmented: AugmentedEstimate, start: int, end: int
    ) -> AugmentedEstimate:
        return augmented

    def augmented_at_new_pose(self, augmented: AugmentedEstimate) -> AugmentedEstimate:
        return augmented

    def along_own_axes(self, motion: Motion, augmented: AugmentedEstimate) -> Motion:
        return motion
