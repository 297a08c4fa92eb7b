"""One robot's filter, driven by seconds and plain arrays."""

import heapq
import itertools
import random
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.api.arguments import ArgumentError, as_covariance, as_stamp, as_vector
from oci_fusion.conversion.codecs.compact import CompactCodec
from oci_fusion.conversion.codecs.packets import make_packet, read_packet
from oci_fusion.conversion.messages import Message
from oci_fusion.conversion.outputs import relative_frame
from oci_fusion.conversion.readers.arrays import Values, array_readers
from oci_fusion.conversion.readers.base import Reading
from oci_fusion.estimator.estimator import Estimator, Fused, longest_pause
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.stated_noise import completed, read_covariance
from oci_fusion.models.state import NOTHING, Estimate
from oci_fusion.settings.fields import SettingsError, nearest
from oci_fusion.settings.inputs import IMU, SensorInput
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

LONGEST_STEP = 100_000  # ticks
RADIO = "radio"  # the source of warnings about packets


class PoseEstimate(NamedTuple):
    time: float  # in seconds
    pose: Array  # [x, y, yaw], or [x, y, z] and a rotation vector
    covariance: Array  # the bound on its error, along the axes of the frame
    frame: str


class Robot:
    """The estimator of one `fusion_node`, with the same parameters.

    Give it measurements and packets in any order. `step` then works through all that is due by its
    time. A bad argument raises `ArgumentError`; a measurement that is well formed but cannot be
    used shows in `warnings`.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping):
            raise ArgumentError(f"parameters must be a dict, got {parameters!r:.70}")
        if "robot_name" not in parameters:
            raise SettingsError("parameters must give a robot_name")
        self._settings = settings = settings_from(parameters)
        self._estimator = Estimator(settings, random.SystemRandom().getrandbits(62))
        self._health = self._estimator.health
        self._readers = array_readers(settings, self._health)
        self._codec = CompactCodec(settings, self._health)
        # By time and then by the order of the calls: the source of each input, and its action.
        self._waiting: list[tuple[int, int, str, Callable[[int], None]]] = []
        self._order = itertools.count()
        self._time: int | None = None  # of the last step
        self._now = 0  # the estimator's clock, which waits for packets at a tick's deadline
        self._fused: Fused | None = None

    @property
    def name(self) -> str:
        return self._settings.robot_name

    def odometry(self, input: str, time: float, values: Any, covariance: Any = None) -> None:
        """The pose in the odometry's own frame; with `use_twist`, the twist per second; of an IMU,
        the turn rates. `covariance` is that of the twist. Without it, `noise` serves."""
        source = self._input(input, self._settings.odometries)
        space = self._settings.space
        sizes = {space.dof - space.dimensions, 3} if source.type == IMU else {space.dof}
        self._read(input, time, as_vector("values", values, sizes), covariance)

    def observe(
        self, input: str, time: float, values: Any, target: str = "", covariance: Any = None
    ) -> None:
        """One measurement of the robot or landmark `target`, or a fix, which has none."""
        sensors = {n: s for n, s in self._settings.inputs.items() if isinstance(s, SensorInput)}
        source = self._input(input, sensors)
        if not isinstance(target, str):
            raise ArgumentError(f"target must be a name, got {target!r:.70}")
        if source.kind.absolute and target:
            raise ArgumentError(f"target must be left out, since {input} gives absolute fixes")
        if not (source.kind.absolute or target or source.target):
            raise ArgumentError(f"target must name the robot or landmark that {input} has read")
        if target == self.name:
            raise ArgumentError(f"target must not be this robot, {target!r}")
        self._read(
            input, time, as_vector("values", values, {len(source.noise)}), covariance, target
        )

    def set_pose(self, time: float, pose: Any, covariance: Any = None) -> None:
        """Restarts from this pose in the map. `initial_noise` serves if `covariance` is None."""
        stamp = as_stamp(time)
        dof = self._settings.space.dof
        vector = as_vector("pose", pose, {dof})
        stated = read_covariance(as_covariance(0.0 if covariance is None else covariance, dof))
        if stated.absent.any():
            raise ArgumentError("covariance must give a variance for every axis of the pose")
        bound = completed(stated, np.array(self._settings.initial_noise), np.array(1e-6))
        self._wait(stamp, "set_pose", partial(self._estimator.set_pose, vector, bound))

    def receive(self, packet: bytes, time: float) -> None:
        """A packet that another robot's `step` returned. Lost and repeated ones do no harm."""
        stamp = as_stamp(time)
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise ArgumentError(f"packet must be bytes, got {type(packet).__name__}")
        try:
            piece = read_packet(bytes(packet))
        except RefusedError as refusal:
            self._health.record(RADIO, refusal)
            return
        # A caller that steps coarsely hands over at the end of a step what was sent within it.
        sent = self._estimator.report_time(piece.tick)
        due = sent if 0 < stamp - sent < self._settings.period_ns else stamp
        self._wait(due, RADIO, partial(self._take_piece, piece, stamp))

    def step(self, time: float) -> list[bytes]:
        """Does all that is due by this time, and returns the packets to broadcast.

        Call it at least once in each `period`. A tick whose report is among the packets is not
        given up for its neighbours' reports until the next call.
        """
        stamp = as_stamp(time)
        if self._time is not None and stamp < self._time:
            raise ArgumentError(f"time must not go back: {time} follows {self._time / SECOND}")
        packets: list[bytes] = []
        if self._time is not None and stamp - self._time > LONGEST_STEP * self._settings.period_ns:
            raise ArgumentError(
                f"time leaps by over {LONGEST_STEP} periods, to {time}; is it in seconds?"
            )
        estimator = self._estimator
        first = min([stamp, *(each[0] for each in self._waiting[:1])])
        is_first = self._time is None
        self._time = stamp
        if is_first:
            self._advance(first, packets)
        elif first - self._now > longest_pause(self._settings) and self._settings.odometries:
            self._now = first  # the clock may have been set, so the ticks are not caught up
        last = estimator.last_tick(stamp - estimator.lag.value)
        until = stamp if estimator.has_closed(last) else min(stamp, estimator.deadline(last) - 1)
        while self._waiting and self._waiting[0][0] <= stamp:
            due, _, source, action = heapq.heappop(self._waiting)
            self._run_until(min(due - 1, until), packets)
            self._now = max(self._now, min(due, until))
            try:
                action(self._now)
            except RefusedError as refusal:
                self._health.record(source, refusal)
        self._run_until(until, packets)
        self._advance(until, packets)
        return packets

    @property
    def estimate(self) -> PoseEstimate | None:
        """The pose at the latest odometry, as on `odometry/filtered`; without odometry, at the
        latest step. None while the robot has no pose."""
        output = self._estimator.output
        estimate = (
            output.at(self._time or 0) if self._settings.uses_constant_velocity else output.latest
        )
        return estimate and _in_seconds(estimate, output.frame_name)

    @property
    def fused(self) -> PoseEstimate | None:
        """The pose at the end of the last tick that was fused, as on `pose/fused`."""
        return self._fused and _in_seconds(self._fused.estimate, self._fused.frame_name)

    @property
    def origin(self) -> Array:
        """With `own_origin`: the pose of the robot's own frame, in the frame of `estimate`."""
        return self._settings.space.vector(self._estimator.output.origin.pose)

    @property
    def neighbors(self) -> dict[str, PoseEstimate]:
        """The pose of each robot that the last tick fused, as seen from this one."""
        base = self._settings.frame_prefix + self._settings.base_link_frame
        return {
            robot: _in_seconds(each.estimate, relative_frame(base, each))
            for robot, each in self._estimator.output.relative_poses.items()
        }

    @property
    def clock_offset(self) -> float:
        """The team's time less this robot's, in seconds."""
        return self._estimator.output.clock_offset / SECOND

    @property
    def learned(self) -> dict[str, tuple[Array, Array]]:
        """The values and the standard deviations of each sensor error that it calibrates."""
        return self._estimator.output.learned

    @property
    def warnings(self) -> list[str]:
        """What keeps the robot out of the team now, and the latest text of each fault so far."""
        health = self._health
        waiting = self._estimator.output.waiting_for
        said = [key for key in sorted(health.faults) if health.is_worth_saying(*key)]
        return ([waiting] if waiting else []) + [f"{key[0]}: {health.details[key]}" for key in said]

    def _input(self, name: str, choices: Mapping[str, Any]) -> Any:
        if not isinstance(name, str) or name not in choices:
            listed = ", ".join(choices) or "none is configured"
            hint = nearest(str(name), choices)
            raise ArgumentError(
                f"input must be one of this method's ({listed}), got {name!r}{hint}"
            )
        return choices[name]

    def _read(
        self, name: str, time: float, values: Array, covariance: Any, target: str = ""
    ) -> None:
        stamp = as_stamp(time)
        topic = self._settings.inputs[name].topic
        stated = NOTHING if covariance is None else as_covariance(covariance, len(values)).ravel()
        self._health.received[topic] += 1
        if not self._settings.inputs[name].enabled:
            return
        try:
            for reading in self._readers[name].read(Values(values, stated, target), stamp):
                self._wait(stamp, topic, partial(self._take_reading, name, reading))
        except RefusedError as refusal:
            self._health.record(topic, refusal)

    def _wait(self, stamp: int, source: str, action: Callable[[int], None]) -> None:
        heapq.heappush(self._waiting, (stamp, next(self._order), source, action))

    def _take_reading(self, name: str, reading: Reading, now: int) -> None:
        if isinstance(reading, Sample):
            self._estimator.add_odometry(name, reading, now)
        else:
            self._estimator.add_measurement(reading, now)

    def _take_piece(self, piece: Message, arrival: int, now: int) -> None:
        seen = self._estimator.has_seen(Name(piece.robot, piece.incarnation), piece.tick)
        report = self._codec.decode(piece, wanted=not seen)
        if report:
            self._estimator.add_report(report, now, arrival)

    def _run_until(self, end: int, packets: list[bytes]) -> None:
        while self._estimator.due <= end and self._now <= end:
            self._advance(self._estimator.due, packets)

    def _advance(self, now: int, packets: list[bytes]) -> None:
        self._now = max(self._now, now)
        for event in self._estimator.advance(self._now):
            if isinstance(event, Fused):
                self._fused = event
            else:
                sent = (self._time or 0) + self._estimator.output.clock_offset
                packets += self._codec.encode(make_packet, event, sent)


def _in_seconds(estimate: Estimate, frame: str) -> PoseEstimate:
    stamp, pose, covariance = estimate
    return PoseEstimate(stamp / SECOND, pose.copy(), covariance.copy(), frame)
