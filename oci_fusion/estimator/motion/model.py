"""What reckoning needs to know of how a robot moves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from oci_fusion.estimator.fusion.pairs import Pair
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.report import ObservationBatch, Report
from oci_fusion.models.motion import Motion
from oci_fusion.models.state import Estimate, Wander
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Extras(NamedTuple):
    """The estimates of the extra states, and their bound."""

    values: Array
    bound: Array


class Process(NamedTuple):
    """The transition and the noise gain of the state in each slot of a span of time."""

    motion: Motion  # of the pose
    wander: Wander  # of the extra states, with the noise that they do not share with the pose
    shared_noise: Array  # (extra states, slots, dof): their gain on the pose's noise, if any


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
    def wander(self) -> Wander:
        """The process model of the extra states, but for those that `carry` itself changes."""
        return self._settings.extras.wander

    @abstractmethod
    def motion(
        self, edges: Array, inputs: dict[str, Measured], extras: Array, pose: Array | None
    ) -> Motion:
        """In the slots between the edges, from the pose and the extra states at the first."""

    @abstractmethod
    def process(self, motion: Motion, start: int, end: int, wander: Wander) -> Process:
        """Of one tick, given its motion and the change of the extra states as if it were apart."""

    @abstractmethod
    def carry(self, state: Estimate, motion: Motion, stamp: int, whole: bool) -> Estimate:
        """Propagates the state to the motion's end. Unless the pose is `whole`, its heading is
        unknown."""

    @abstractmethod
    def extras_after(self, extras: Extras, start: int, end: int) -> Extras:
        """The change that `carry` makes to the extra states."""

    @abstractmethod
    def extras_at_new_pose(self, extras: Extras) -> Extras:
        """The extra states, without what belonged to the pose that is being given up."""

    @abstractmethod
    def along_own_axes(self, motion: Motion, extras: Extras) -> Motion:
        """The motion in a form that needs no pose in the map."""

    def linearisable(
        self, state: Estimate, motion: Motion, batches: Sequence[ObservationBatch], team: Team
    ) -> tuple[Array | None, tuple[ObservationBatch, ...]]:
        """A step of the pose that lets this tick's readings be linearised, if one is needed, and
        those readings. `state` is that at the tick's start."""
        return None, tuple(batches)
