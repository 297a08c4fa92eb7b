"""The pose at any time since the last fusion: all that a publisher of poses needs."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.motion.odometry import Velocity
from oci_fusion.estimator.motion.predictor import Predictor
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Origin(NamedTuple):
    """The frame that a robot with `own_origin` started, which never jumps."""

    name: str
    pose: Array  # its matrix in the frame of the estimate


class Poses(ABC):
    """Its stamps are on the robot's own clock."""

    @property
    @abstractmethod
    def _predictor(self) -> Predictor: ...

    @property
    @abstractmethod
    def clock_offset(self) -> int: ...

    @property
    @abstractmethod
    def frame_name(self) -> str: ...

    @property
    @abstractmethod
    def origin(self) -> Origin: ...

    def at(self, stamp: int) -> Estimate | None:
        """Returns the last estimate, predicted to this stamp; None if there is none that early."""
        offset = self.clock_offset
        estimate = self._predictor.at(stamp + offset)
        return estimate and estimate.shifted(-offset)

    @property
    def at_last_tick(self) -> Estimate | None:
        """The estimate that predictions start from, if the robot has a pose and a heading."""
        predictor = self._predictor
        return (
            None
            if predictor.waiting_for or not predictor.estimate
            else predictor.estimate.of_pose().shifted(-self.clock_offset)
        )

    def velocity(self, estimate: Estimate) -> Velocity:
        """Returns the velocity along the base's axes: that of the leading odometry, or without
        odometry the estimated one."""
        return self._predictor.velocity(estimate)

    def measured_velocity(self, source: str) -> Velocity:
        """Returns the velocity in the last step of an odometry input."""
        return self._predictor.odometers[source].velocity()

    def last_samples(self, source: str) -> tuple[Sample | None, Sample | None]:
        """Returns an odometry input's last sample but one, and its last."""
        odometer = self._predictor.odometers[source]
        offset = self.clock_offset
        previous, latest = (
            each._replace(stamp=each.stamp - offset) if each and offset else each
            for each in (odometer.previous, odometer.latest)
        )
        return previous, latest

    @property
    def has_pose(self) -> bool:
        return self._predictor.has_pose

    @property
    def knows_heading(self) -> bool:
        return self._predictor.knows_heading


class DetachedPoses(Poses):
    """Carries one fusion forward by the odometry that it is given, apart from the estimator."""

    clock_offset = 0
    frame_name = ""

    def __init__(self, settings: Settings, source: Poses, lead: int) -> None:
        self._period = settings.period_ns
        self._copy = source._predictor.copy()
        self._origin = source.origin
        self._lead = lead
        self.clock_offset = source.clock_offset
        self.frame_name = source.frame_name

    @property
    def _predictor(self) -> Predictor:
        return self._copy

    @property
    def origin(self) -> Origin:
        return self._origin

    def add_odometry(self, source: str, sample: Sample, now: int) -> None:
        """Ignores a sample that the estimator would refuse."""
        if sample.stamp <= now + self._period:
            with suppress(RefusedError):
                stamp = sample.stamp + self.clock_offset
                self._copy.add_odometry(source, sample._replace(stamp=stamp, lead=self._lead))
