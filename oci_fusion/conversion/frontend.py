"""Messages in, estimator calls out. The live node, replay and simulation all come through here."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from oci_fusion.conversion.codecs.compact import CompactCodec
from oci_fusion.conversion.latched import LatchedPose
from oci_fusion.conversion.messages import TRANSFORMS, Message, on_axes, read_pose
from oci_fusion.conversion.readers.base import Reader, Reading, require_map_frame
from oci_fusion.conversion.readers.odometry import OdometryReader
from oci_fusion.conversion.readers.tags import TagReader
from oci_fusion.conversion.router import Router
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.poses import Poses
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.stated_noise import completed, read_covariance
from oci_fusion.models.levelling import SPATIAL, in_3d, projected
from oci_fusion.models.state import Estimate
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array


class Frontend:
    """No method raises on a bad message: it is counted in the estimator's health, by topic."""

    def __init__(self, estimator: Estimator, readers_health: Health | None = None) -> None:
        settings = estimator.settings
        self.estimator = estimator
        self.health = readers_health or estimator.health
        self.codec = CompactCodec(settings, estimator.health)
        self.router = Router(settings, self.health, self._take)
        self.frames = self.router.frames
        self._latched = LatchedPose(estimator)
        self.lets_pass: Callable[[Measurement], bool] = lambda _: True  # replay may withhold some
        if not settings.uses_constant_velocity:
            self.leading = cast(OdometryReader, self.router.readers[settings.leading_odometry])

    @property
    def poses(self) -> Poses:
        return self.estimator.output

    def receive(self, topic: str, message: Message, now: int) -> str | None:
        """Returns an input's name if anything in the message was accepted: odometry's, if any."""
        router = self.router
        self._hand_over("", self._latched.follow, now)
        accepted = router.receive(topic, message, now)
        if router.side_topics.get(topic, TRANSFORMS) != TRANSFORMS and topic not in router.topics:
            self.receive_initial_pose(topic, message, now)
        odometries = self.estimator.settings.odometries
        return min(accepted, key=lambda name: name not in odometries, default=None)

    def paces_output(self, accepted: str) -> bool:
        """Returns whether the latest sample of an input that has just taken one calls for an
        output. That of the leading odometry does, and that of another while the leading one
        pauses."""
        settings = self.estimator.settings
        source = settings.odometries.get(accepted)
        if source is None or source.type == IMU:
            return False
        if accepted == self.leading.name:
            return True
        samples = self.poses.last_samples
        latest = samples(accepted)[1]
        leading = samples(self.leading.name)[1]
        silence = (latest.stamp if latest else 0) - (leading.stamp if leading else 0)
        return silence > 0.5 * self.leading.source.timeout * SECOND

    def odom_in_map(self, estimate: Estimate) -> Array | None:
        """The pose vector that makes tf agree with the estimate (REP 105). It has six values if
        a planar robot's odometry frame is tilted."""
        own = self.estimator.settings.space
        then = cast(Estimate | None, estimate)
        space = SPATIAL if self.leading.is_tilted else own
        try:
            on_tf = self.frames.base_in_odom(estimate.stamp)
            if on_tf:
                base = space.matrix(np.array(projected(space, on_tf[1])))
                if on_tf[0] != estimate.stamp:
                    then = self.poses.at(on_tf[0])
            else:
                base = self.leading.base_in_odom()
        except RefusedError as refusal:
            self.health.note("estimator", "no transform", str(refusal))
            return None
        if then is None:
            return None
        pose = own.matrix(then.pose) if space is own else in_3d(own, then.pose.tolist())
        return space.vector(pose @ np.linalg.inv(base))

    def receive_report(self, topic: str, message: Message, now: int) -> bool:
        """Takes a `ReportPiece`. Returns whether it completed a new report."""
        seen = self.estimator.has_seen(Name(message.robot, message.incarnation), message.tick)
        try:
            report = self.codec.decode(message, wanted=not seen)
            if report:
                self.estimator.add_report(report, now)
        except RefusedError as refusal:
            self.estimator.health.record(topic, refusal)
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
            self.health.record(topic, refusal)
            return
        covariance = completed(stated, np.array(settings.initial_noise), np.array(1e-6))
        self._set_pose(pose, covariance, now)

    def _set_pose(self, pose: Array, covariance: Array, now: int) -> None:
        self.estimator.set_pose(pose, covariance, now)

    def _hand_over(self, topic: str, action: Callable[[int], None], now: int) -> None:
        """Runs whatever touches the estimator."""
        action(now)

    def _take(self, reader: Reader[Any], reading: Reading, now: int) -> None:
        topic = reader.source.topic
        if isinstance(reading, Sample):
            self._hand_over(topic, partial(self.estimator.add_odometry, reader.name, reading), now)
        elif self.lets_pass(reading):
            self._hand_over(topic, partial(self._add_measurement, reading), now)
            if isinstance(reader, TagReader):
                reader.check_side(reading, self.poses.at_last_tick)

    def _add_measurement(self, measurement: Measurement, now: int) -> None:
        if not self._latched.takes(measurement):
            self.estimator.add_measurement(measurement, now)
