"""Compares the motion that an odometry's poses give with the motion that its twists give.

It runs for every message, so it works on plain floats.
"""

import math

import numpy as np

from oci_fusion.estimator.health import LARGEST, Health, RefusedError
from oci_fusion.estimator.motion.speed_limit import STAMP_JITTER
from oci_fusion.estimator.motion.steps import FIRST_OUTAGE, Sample
from oci_fusion.estimator.stated_noise import Stated
from oci_fusion.models.spaces import Floats, PoseSpace
from oci_fusion.settings.inputs import OdometryInput
from oci_fusion.settings.robot import SECOND

# Lengths are in metres or radians.
STILL = 1e-9  # the rounding of the step between two equal poses
STIRRED = 1e-4  # a step that shows that the driver keeps a pose
CREEPING = 0.03  # per second: a smaller difference may be noise
SHARE = 0.15  # of the motion, likewise
APART = 0.15  # by which the two must have differed beyond that
LAG = 0.25  # seconds by which one may follow the other
BETTER = 0.05  # by which a twist must have fitted better along the odometry frame's axes
LEAP = 0.03  # between the poses of two publishers
ALIKE = 0.3  # the share by which two such leaps may differ
RETURNS = 10  # leaps back and forth that show two publishers

WARNINGS = {
    "blank twist": "the pose moves, and is followed; leave inputs.{}.use_twist out",
    "frozen pose": "the twist moves but the pose never has; set inputs.{}.use_twist",
    "twist frame": "the twist of {} is along the odometry frame's axes, and is turned",
    "twist disagrees": "the twist and the pose of {} give different motions; the bound covers both",
}


class Difference:
    """A cumulative sum test of the linear part, or of the angular one."""

    def __init__(self, axes: slice) -> None:
        self.axes = axes
        self.has_pose = self.has_twist = False  # whether each has ever shown motion
        self.is_apart = False
        self._sum: Floats = ()
        self._missed = 0.0  # since the sum was last zero, and not yet covered
        self._turned_lead = 0.0

    @property
    def is_along_odometry_frame(self) -> bool:
        return self._turned_lead > BETTER

    def compare_axes(self, by_pose: Floats, by_twist: Floats, turned: Floats) -> None:
        lead = self._turned_lead + math.dist(by_pose, by_twist) - math.dist(by_pose, turned)
        self._turned_lead = min(max(lead, -2 * BETTER), 2 * BETTER)

    def clear(self) -> None:
        self.is_apart = False
        self._sum = ()
        self._missed = 0.0

    def add(self, by_pose: Floats, by_twist: Floats, seconds: float) -> float:
        """Returns the motion that is in doubt, with any that has only now proved to be."""
        moved = math.hypot(*by_pose)
        stated = math.hypot(*by_twist)
        limit = APART + LAG * stated / seconds
        if self.has_twist and moved > stated + limit:  # a jump, as at a loop closure
            return 0.0
        earlier = self._sum or [0.0] * len(by_pose)
        total = [old + p - t for old, p, t in zip(earlier, by_pose, by_twist, strict=True)]
        length = math.hypot(*total)
        excess = min(length - CREEPING * seconds - SHARE * max(moved, stated), 2 * limit)
        if excess <= 0:
            self.clear()
            return 0.0
        self._sum = [each * excess / length for each in total]
        self._missed += math.dist(by_pose, by_twist)
        self.is_apart = excess > limit
        doubt = self._missed * self.is_apart
        self._missed -= doubt
        return doubt


class Publishers:
    """Finds poses that alternate between two paths, and from then on keeps to one."""

    def __init__(self) -> None:
        self._leap: Floats = ()
        self._returns = 0

    def is_other(self, leap: Floats, least: float, is_followed: bool) -> bool:
        """`leap` is the step that the twist does not explain. The path that was chosen
        `is_followed` unless it has fallen silent."""
        length = math.hypot(*leap)
        if length <= least:
            return False
        back = [-each for each in self._leap or leap]
        if self._returns >= RETURNS and is_followed:
            is_other = min(math.dist(leap, back), math.dist(leap, self._leap)) < length
            self._leap = leap if is_other else self._leap
            return is_other
        returns = is_followed and math.dist(leap, back) < ALIKE * length
        self._returns = self._returns + 1 if returns else 0
        self._leap = leap
        return False


class TwistCheck:
    """Turns a pose and a twist into a sample of the one that the input follows.

    A side that has never moved says nothing. A pose that moves is believed, unless the input has
    `use_twist`. Any other lasting difference is motion in doubt.
    """

    def __init__(self, name: str, source: OdometryInput, space: PoseSpace, health: Health) -> None:
        self._name = name
        self._source = source
        self._space = space
        self._health = health
        d = space.dimensions
        self._parts = Difference(slice(d)), Difference(slice(d, None))
        self._publishers = Publishers()
        self._last: tuple[int, Floats, Floats] = 0, (), ()
        self._is_pose_blank = False
        # A noise as large as the top speed is the user's way to leave those axes to other inputs.
        top_speed = np.where(space.angular, source.max_turn_rate, source.max_speed)
        self._is_wanted: list[bool] = np.less(source.noise, top_speed).tolist()

    def sample(
        self, stamp: int, pose: Floats, rates: Floats, stated: Stated, mounting: Floats
    ) -> Sample:
        """The pose is empty if the message has none. Raises `RefusedError` for a message of a
        second publisher."""
        source = self._source
        if not math.hypot(*rates) < LARGEST:
            rates = [0.0] * len(rates)
        speed = math.hypot(*rates[: self._space.dimensions])
        sample = Sample(stamp, rates if source.use_twist else pose, stated, mounting, speed=speed)
        before, last_pose, last_rates = self._last
        seconds = (stamp - before) / SECOND
        for part in self._parts:
            part.has_twist = part.has_twist or any(rates[part.axes])
        if pose and last_pose and seconds > 0 and not self._is_pose_blank:
            by_pose = self._space.twist_between(last_pose, pose)
            by_twist = [0.5 * seconds * (a + b) for a, b in zip(last_rates, rates, strict=True)]
            self._refuse_second_publisher(by_pose, by_twist, seconds)
            if seconds <= max(source.timeout, FIRST_OUTAGE):
                compare = self._with_twist if source.use_twist else self._with_pose
                sample = compare(sample._replace(pose=pose), by_pose, by_twist, seconds)
        if abs(seconds) > source.timeout or seconds > 0:
            self._last = stamp, pose, rates
        return self._along_base(sample, pose) if source.use_twist else sample

    def _refuse_second_publisher(self, by_pose: Floats, by_twist: Floats, seconds: float) -> None:
        d = self._space.dimensions
        leap = [p - t for p, t in zip(by_pose[:d], by_twist, strict=False)]
        least = LEAP + math.hypot(*by_twist[:d]) * (1 + STAMP_JITTER / seconds)
        if self._publishers.is_other(leap, least, seconds <= self._source.timeout):
            detail = "its poses alternate between two paths, and one of them is followed"
            raise RefusedError("several publishers", detail)

    def _with_pose(
        self, sample: Sample, by_pose: Floats, by_twist: Floats, seconds: float
    ) -> Sample:
        doubts = []
        for part in self._parts:
            if math.hypot(*by_pose[part.axes]) > STILL:
                part.has_pose = True
                part.clear()
                doubts.append(0.0)
                continue
            doubts.append(part.add(by_pose[part.axes], by_twist[part.axes], seconds))
            if doubts[-1]:
                self._warn("twist disagrees" if part.has_pose else "frozen pose")
        return sample._replace(doubts=doubts) if any(doubts) else sample

    def _with_twist(
        self, sample: Sample, by_pose: Floats, by_twist: Floats, seconds: float
    ) -> Sample:
        pairs = zip(self._is_wanted, sample.velocity_noise.absent.tolist(), strict=True)
        is_read = [is_wanted and not is_absent for is_wanted, is_absent in pairs]
        turned = self._turned(sample.pose, by_twist, [0.5 * each for each in by_pose])
        by_pose, by_twist, turned = (
            [value * read for value, read in zip(each, is_read, strict=True)]
            for each in (by_pose, by_twist, turned)
        )
        rates = list(sample.values)
        are_means = [False] * len(rates)
        doubts = []
        for part in self._parts:
            axes = part.axes
            part.has_pose = part.has_pose or math.hypot(*by_pose[axes]) > STIRRED
            part.compare_axes(by_pose[axes], by_twist[axes], turned[axes])
            read = turned if part.is_along_odometry_frame else by_twist
            doubts.append(part.add(by_pose[axes], read[axes], seconds))
            self._is_pose_blank |= part.is_apart and not part.has_pose
            if part.has_pose and not part.has_twist:
                rates[axes] = [each / seconds for each in by_pose[axes]]
                are_means[axes] = is_read[axes]
                if doubts[-1]:
                    self._warn("blank twist")
                doubts[-1] = 0.0
        if self._is_pose_blank:
            return sample
        if any(doubts) and self._source.self_check:
            self._warn("twist disagrees")
            sample = sample._replace(doubts=doubts)
        return sample._replace(values=rates, step_means=tuple(are_means))

    def _along_base(self, sample: Sample, pose: Floats) -> Sample:
        """Returns the twist along the base's axes, with the pose if that can be believed."""
        is_live = any(part.has_pose for part in self._parts) and not self._is_pose_blank
        rates = list(sample.values)
        for part in self._parts:
            if part.is_along_odometry_frame and is_live and pose:
                self._warn("twist frame")
                rates[part.axes] = self._turned(pose, rates)[part.axes]
        is_sound = is_live and not any(part.is_apart and part.has_twist for part in self._parts)
        return sample._replace(values=rates, pose=pose if is_sound else ())

    def _turned(self, pose: Floats, twist: Floats, back: Floats = ()) -> Floats:
        """Returns a twist of the odometry's frame along the base's axes, as they were before the
        motion `back`."""
        space = self._space
        base = space.matrix(np.array(pose))
        if back:
            base = base @ space.exp(-np.array(back))
        return (np.array(twist) @ space.to_parent(base)).tolist()

    def _warn(self, cause: str) -> None:
        self._health.note(self._source.topic, cause, WARNINGS[cause].format(self._name))
