"""Which frame a robot's pose is in, and where its own frame lies in that one."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.report import MAP_FRAME, Frame, Report
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.models.levelling import yaw_of
from oci_fusion.models.state import Estimate
from oci_fusion.settings.inputs import ORIENTATION
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

AT_ORIGIN = 1e-3  # metres and radians: not 0, so that the bound is definite
FIRST_TILT = 0.3  # radians, in a frame that is levelled by one measurement
LEVEL_YAW = 0.01  # radians, in the same frame
MOST_MERGES = 32


class Merge(NamedTuple):
    stamp: int  # on the robot's own clock
    old: Frame
    new: Frame
    through: str  # the neighbour whose pose it started from; empty if several or the map gave it
    transform: Array  # the matrix of the old frame in the new one, as then estimated

    def names(self, map_frame: str) -> tuple[str, str]:
        """Returns those of both frames. A robot that has restarted may merge its new frame into its
        retired one."""
        is_retired = self.old.robot == self.new.robot
        return self.old.name(map_frame), self.new.name(map_frame, is_retired)


class FrameState:
    """The robot's present frame, its own frame, and the merges between frames."""

    def __init__(self, settings: Settings, clock: TeamClock) -> None:
        self._settings = settings
        self._clock = clock
        self._space = settings.space
        self.frame = MAP_FRAME
        self.home: Frame | None = None  # its own frame, which never jumps
        self.home_pose = self._space.matrix(np.zeros(self._space.dof))  # in `frame`
        self.merges: deque[Merge] = deque(maxlen=MOST_MERGES)
        self._retired = False
        self._first_motion: int | None = None
        self._tilt: Measurement | None = None

    @property
    def name(self) -> str:
        return self.frame.name(self._settings.map_frame_id, self._retired)

    @property
    def home_name(self) -> str:
        """The name of the robot's own frame. With `own_origin`, it exists even for a robot that
        starts in the map."""
        settings = self._settings
        return Frame(settings.robot_name if settings.own_origin else "").name(settings.map_frame_id)

    def named_in(self, report: Report) -> Report:
        if self.home is None:
            return report
        return replace(report, frame=self.frame, retired=self._retired, home=self.home.born)

    def can_fuse(self, measurement: Measurement) -> bool:
        """Returns whether a measurement can be fused in the present frame.

        A measurement of the map means nothing in another frame, but for a tilt in a level one.
        """
        of_map = measurement.is_of_map(self._settings)
        return self.frame == MAP_FRAME or not of_map or (self.frame.level and _is_tilt(measurement))

    def note_measurement(self, measurement: Measurement) -> None:
        if self.home is None and _is_tilt(measurement):
            self._tilt = measurement

    def note_report(self, report: Report) -> None:
        """Retires the frame's name if its robot has restarted.

        Frames are told apart by their birth. For tf, their names must differ too.
        """
        restarted = report.name.robot == self.frame.robot and report.home != self.frame.born
        self._retired |= restarted or (report.frame == self.frame and report.retired)

    def begin(self, motion_known_until: int, tick_end: int | None = None) -> Estimate | None:
        """Starts the robot's own frame where its motion began, and returns its pose in it. One
        that may measure its tilt waits for that, until the end of its first tick."""
        settings = self._settings
        space = self._space
        if self._first_motion is None:
            self._first_motion = motion_known_until
        stamp = self._first_motion
        may_level = space.dimensions == 3 and any(ORIENTATION in each for each in settings.sensors)
        if may_level and self._tilt is None and (tick_end is None or tick_end < stamp):
            return None
        pose = np.zeros(space.dof)
        deviations = np.full(space.dof, AT_ORIGIN)
        if self._tilt is not None:
            rotation = space.rotation(np.array(self._tilt.values[3:]))
            back = space.rotation(np.array([0.0, 0.0, -yaw_of(rotation)]))
            pose[3:] = space.angles(back @ rotation)
            deviations[3:] = (FIRST_TILT, FIRST_TILT, LEVEL_YAW)
        level = space.dimensions < 3 or self._tilt is not None
        offset = self._clock.offset
        self.frame = self.home = Frame(
            settings.robot_name, stamp - offset, level, not settings.uses_constant_velocity, offset
        )
        return Estimate(stamp, pose, np.diag(deviations**2))

    def follow_step(self, step: int) -> None:
        """Keeps the frames' ages through a step of team time."""
        self.frame = self.frame.shifted(step)
        self.home = self.home and self.home.shifted(step)
        self._first_motion = None

    def resume(self, frame: Frame, home: Frame | None, home_pose: Array) -> None:
        """Goes on in the frames of an earlier run. `home_pose` is a vector."""
        self.frame = frame
        self.home = home
        self.home_pose = self._space.matrix(home_pose)

    def move(self, frame: Frame, old: Estimate | None, new: Estimate, through: str = "") -> None:
        """Goes on from `new`, in that frame. `old` is its last pose at the same time."""
        if frame == self.frame:
            return
        space = self._space
        change = space.matrix(new.pose) @ np.linalg.inv(space.matrix((old or new).pose))
        stamp = new.stamp - self._clock.offset
        self.merges.append(Merge(stamp, self.frame, frame, through, change))
        self.frame = frame
        self.home_pose = change @ self.home_pose
        self._retired = frame.robot == self._settings.robot_name and frame != self.home


def _is_tilt(measurement: Measurement) -> bool:
    measured = measurement.whitener.any(1).tolist()
    return not measurement.target and measured == [False, False, False, True, True, False]
