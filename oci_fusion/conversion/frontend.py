"""Messages in, estimator calls out. The live node, replay and simulation all come through here."""

from collections.abc import Callable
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
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.stated_noise import completed, read_covariance
from oci_fusion.models.levelling import SPATIAL, in_3d, projected
from oci_fusion.models.state import Estimate
from oci_fusion.settings.inputs import IMU
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array


class Frontend:
    """No method raises on a bad message: it is counted in the estimator's health, by topic."""

    def __init__(self, estimator: Estimator) -> None:
        settings = estimator.settings
        self.estimator = estimator
        self._health = estimator.health
        self.codec = CompactCodec(settings, estimator.health)
        self._router = Router(settings, estimator.health, self._take)
        self.frames = self._router.frames
        self._latched = LatchedPose(estimator)
        self.lets_pass: Callable[[Measurement], bool] = lambda _: True  # replay may withhold some
        if not settings.uses_constant_velocity:
            self.leading = cast(OdometryReader, self._router.readers[settings.leading_odometry])

    def receive(self, topic: str, message: Message, now: int) -> str | None:
        """Returns an input's name if anything in the message was accepted: odometry's, if any."""
        router = self._router
        self._latched.follow(now)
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
        samples = self.estimator.output.last_samples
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
                    then = self.estimator.output.at(on_tf[0])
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
            report = self.codec.decode(message, wanted=not seen)
            if report:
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

    def _take(self, reader: Reader[Any], reading: Reading, now: int) -> None:
        if isinstance(reading, Sample):
            self.estimator.add_odometry(reader.name, reading, now)
        elif self.lets_pass(reading) and not self._latched.takes(reading):
            self.estimator.add_measurement(reading, now)
            if isinstance(reader, TagReader):
                reader.check_side(reading, self.estimator.output.at_last_tick)
