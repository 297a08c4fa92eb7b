"""Messages in, estimator calls out. The live node, replay and simulation all come through here."""

from collections import deque
from collections.abc import Callable
from itertools import chain
from typing import Any, cast

import numpy as np

from oci_fusion.conversion.codecs.compact import CompactCodec
from oci_fusion.conversion.frame_tree import NotYetError
from oci_fusion.conversion.frames import Frames
from oci_fusion.conversion.inputs import make_reader, side_topics
from oci_fusion.conversion.latched import LatchedPose
from oci_fusion.conversion.messages import TRANSFORMS, Message, on_axes, read_pose
from oci_fusion.conversion.readers.base import Reader, Reading, require_map_frame
from oci_fusion.conversion.readers.observations import ObservationReader
from oci_fusion.conversion.readers.odometry import OdometryReader
from oci_fusion.conversion.readers.poses import UncertainPoseReader
from oci_fusion.conversion.readers.tags import TagReader
from oci_fusion.estimator.estimator import CLOCK_JITTER, Estimator
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.stated_noise import completed, read_covariance
from oci_fusion.models.levelling import SPATIAL, Placement, in_3d, projected
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

LONGEST_WAIT, MAX_HELD = SECOND // 2, 64


class Frontend:
    """No method raises on a bad message: it is counted in the estimator's health, by topic."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self._health, settings = estimator, estimator.health, estimator.settings
        self.codec = CompactCodec(settings, estimator.health)
        self.frames, self._latched = Frames(settings), LatchedPose(estimator)
        self._now = self._leaps = 0
        self.lets_pass: Callable[[Observation], bool] = lambda _: True  # replay may withhold some
        self._side_topics = side_topics(settings)
        self._held: deque[tuple[Reader[Any], Message, int]] = deque()
        self._readers: dict[str, list[Reader[Any]]] = {}
        for name, source in settings.inputs.items():
            reader = make_reader(name, settings, estimator.health, self.frames)
            self._readers.setdefault(source.topic, []).append(reader)
            if name == settings.leading_odometry:
                self.leading = cast(OdometryReader, reader)

    def place_targets_by(self, place: Callable[[str, Array], Placement | None]) -> None:
        for reader in chain(*self._readers.values()):
            if isinstance(reader, UncertainPoseReader):
                reader.place_target = place

    def receive(self, topic: str, message: Message, now: int) -> str | None:
        """Returns an input's name if anything in the message was accepted: odometry's, if any."""
        self._health.received[topic] += 1
        self._latched.follow(now)
        self._follow_clock(now)
        if (kind := self._side_topics.get(topic)) == TRANSFORMS:
            self.frames.tree.add(message, static=topic.endswith("_static"))
        elif kind and topic not in self._readers:
            self.receive_initial_pose(topic, message, now)
        accepted = [
            r.name for r in self._readers_for(topic, message) if self._read(r, message, now, now)
        ]
        for _ in range(len(self._held)):
            self._read(*self._held.popleft(), now)
        odometries = self.estimator.settings.odometries
        return min(accepted, key=lambda name: name not in odometries, default=None)

    def pace(self, accepted: str | None) -> Odometer | None:
        """The odometer whose latest stamp calls for an output, after this input took a message:
        the leading one, or another while that pauses."""
        if self.estimator.settings.glides:
            return None
        odometers = self.estimator.reckoning.odometers
        leading, odometer = odometers[self.leading.name], odometers.get(accepted or "")
        if odometer is leading or odometer is None:
            return odometer
        if odometer.turns_only or not odometer.latest:
            return None
        silence = odometer.latest.stamp - (leading.latest.stamp if leading.latest else 0)
        return odometer if silence > 0.5 * self.leading.source.timeout * SECOND else None

    def odom_in_map(self, estimate: Estimate) -> Array | None:
        """The pose vector that makes tf agree with the estimate (REP 105). It has six values if
        a planar robot's odometry frame is tilted."""
        own, then = self.estimator.settings.space, cast(Estimate | None, estimate)
        space = SPATIAL if self.leading.is_tilted else own
        try:
            if on_tf := self.frames.base_in_odom(estimate.stamp):
                base = space.matrix(np.array(projected(space, on_tf[1])))
                if on_tf[0] != estimate.stamp:
                    then = self.estimator.reckoning.at(on_tf[0])
            else:
                base = self.leading.base_in_odom()
        except RefusedError as refusal:
            self._health.note("estimator", "no transform", str(refusal))
            return None
        if then is None:
            return None
        pose = own.matrix(then.pose) if space is own else in_3d(own, then.pose.tolist())
        return space.vector(pose @ np.linalg.inv(base))

    def receive_report(self, topic: str, message: Message, now: int) -> bool:
        """Takes a `ReportPiece`. Returns whether it completed a new report."""
        seen = self.estimator.has_seen(Name(message.robot, message.incarnation), message.tick)
        try:
            if report := self.codec.decode(message, wanted=not seen):
                self.estimator.add_report(report, now)
        except RefusedError as refusal:
            self._health.record(topic, refusal)
            return False
        return report is not None

    def receive_initial_pose(self, topic: str, message: Message, now: int) -> None:
        """The pose counts as of now: RViz may stamp it with another clock."""
        settings = self.estimator.settings
        try:
            require_map_frame(settings, message)
            pose = np.array(read_pose(settings.space, message))
            stated = read_covariance(on_axes(message.pose.covariance, settings.space.axes))
            if stated.absent.any():
                raise RefusedError("nothing measured", "an initial pose needs every axis")
        except RefusedError as refusal:
            self._health.record(topic, refusal)
            return
        covariance = completed(stated, np.array(settings.initial_noise), np.array(1e-6))
        self.estimator.set_pose(pose, covariance, now)

    def _follow_clock(self, now: int) -> None:
        leaps = self._health.faults["clock", "jumped ahead"]
        if went_back := now < self._now - CLOCK_JITTER:
            self.frames.tree.forget_moving()
        if went_back or leaps != self._leaps:
            for reader in chain(*self._readers.values()):
                reader.follow_clock_step()
        self._now, self._leaps = now, leaps

    def _readers_for(self, topic: str, message: Message) -> list[Reader[Any]]:
        readers = self._readers.get(topic, [])
        if not readers or not isinstance(readers[0], ObservationReader):
            return readers
        for reader in readers:
            if message.kind == reader.source.type or (not message.kind and len(readers) == 1):
                return [reader]
        detail = f"no input on this topic has type {message.kind!r:.70}"
        self._health.note(topic, "unknown kind", detail)
        return []

    def _read(self, reader: Reader[Any], message: Message, arrival: int, now: int) -> bool:
        """A message whose transform may still come is held for a while."""
        try:
            readings = reader.read(message, arrival)
        except RefusedError as refusal:
            waits = isinstance(refusal, NotYetError) and 0 <= now - arrival < LONGEST_WAIT
            if waits and len(self._held) < MAX_HELD:
                self._held.append((reader, message, arrival))
            else:
                self._health.record(reader.source.topic, refusal)
            return False
        return sum(self._add(reader, reading, now) for reading in readings) > 0

    def _add(self, reader: Reader[Any], reading: Reading, now: int) -> bool:
        try:
            if isinstance(reading, Sample):
                self.estimator.add_odometry(reader.name, reading, now)
            elif self.lets_pass(reading) and not self._latched.takes(reading):
                self.estimator.add_observation(reading, now)
                self._check_side(reader, reading)
        except RefusedError as refusal:
            self._health.record(reader.source.topic, refusal)
            return False
        return True

    def _check_side(self, reader: Reader[Any], reading: Observation) -> None:
        reckoning = self.estimator.reckoning
        if isinstance(reader, TagReader) and reckoning.estimate and not reckoning.waiting_for:
            reader.check_side(reading, reckoning.estimate)
