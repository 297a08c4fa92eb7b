"""Messages in, estimator calls out. The live node, replay and simulation all come through here."""

import numpy as np

from oci_fusion.conversion.inputs import InputReader, require_map_frame
from oci_fusion.conversion.messages import Message, on_axes, read_pose
from oci_fusion.conversion.reports import decode_report
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.stated_noise import completed, read_covariance
from oci_fusion.settings.inputs import ODOMETRY


class Frontend:
    """No method raises on a bad message: it is counted in the estimator's health, by topic."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self._health = estimator, estimator.health
        self._readers: dict[str, list[InputReader]] = {}
        for name, source in estimator.settings.inputs.items():
            reader = InputReader(name, estimator.settings, estimator.health)
            self._readers.setdefault(source.topic, []).append(reader)

    def receive(self, topic: str, message: Message, now: int) -> str | None:
        """Returns the input's name if the message was accepted."""
        self._health.received[topic] += 1
        try:
            reader = self._reader_for(topic, message)
            if reader.source.type == ODOMETRY:
                self.estimator.add_odometry(reader.name, reader.sample(message, now), now)
            else:
                self.estimator.add_observation(reader.observation(message, now), now)
        except RefusedError as refusal:
            self._health.record(topic, refusal)
            return None
        return reader.name

    def receive_report(self, topic: str, message: Message, now: int) -> None:
        if self.estimator.has_seen(Name(message.robot, message.incarnation), message.tick):
            return
        try:
            self.estimator.add_report(decode_report(self.estimator.settings, message), now)
        except RefusedError as refusal:
            self._health.record(topic, refusal)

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

    def _reader_for(self, topic: str, message: Message) -> InputReader:
        readers, kind = self._readers[topic], getattr(message, "kind", "")
        for reader in readers:
            if kind == reader.source.type or (not kind and len(readers) == 1):
                return reader
        raise RefusedError("unknown kind", f"no input on this topic has type {kind!r:.70}")
