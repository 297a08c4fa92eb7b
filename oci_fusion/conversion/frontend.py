"""Messages in, estimator calls out. The live node, replay and simulation all come through here."""

from typing import Any

import numpy as np

from oci_fusion.conversion.codecs.formats import CODECS
from oci_fusion.conversion.inputs import make_reader
from oci_fusion.conversion.messages import Message, on_axes, read_pose
from oci_fusion.conversion.readers.base import Reader, Reading, require_map_frame
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.odometry import Sample
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.stated_noise import completed, read_covariance


class Frontend:
    """No method raises on a bad message: it is counted in the estimator's health, by topic."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self._health = estimator, estimator.health
        self.codecs = [codec(estimator.settings, estimator.health) for codec in CODECS]
        self._readers: dict[str, list[Reader[Any]]] = {}
        for name, source in estimator.settings.inputs.items():
            reader = make_reader(name, estimator.settings, estimator.health)
            self._readers.setdefault(source.topic, []).append(reader)

    def receive(self, topic: str, message: Message, now: int) -> str | None:
        """Returns the input's name if anything in the message was accepted."""
        self._health.received[topic] += 1
        try:
            reader = self._reader_for(topic, message)
            readings = reader.read(message, now)
        except RefusedError as refusal:
            self._health.record(topic, refusal)
            return None
        accepted = [self._add(reader, reading, now) for reading in readings]
        return reader.name if any(accepted) else None

    def receive_report(self, topic: str, message: Message, now: int) -> bool:
        """Takes a message of any format. Returns whether it completed a new report."""
        seen = self.estimator.has_seen(Name(message.robot, message.incarnation), message.tick)
        try:
            codec = next(codec for codec in self.codecs if codec.reads(message))
            if report := codec.decode(message, wanted=not seen):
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

    def _reader_for(self, topic: str, message: Message) -> Reader[Any]:
        readers, kind = self._readers[topic], getattr(message, "kind", "")
        for reader in readers:
            if kind == reader.source.type or (not kind and len(readers) == 1):
                return reader
        raise RefusedError("unknown kind", f"no input on this topic has type {kind!r:.70}")

    def _add(self, reader: Reader[Any], reading: Reading, now: int) -> bool:
        try:
            if isinstance(reading, Sample):
                self.estimator.add_odometry(reader.name, reading, now)
            else:
                self.estimator.add_observation(reading, now)
        except RefusedError as refusal:
            self._health.record(reader.source.topic, refusal)
            return False
        return True
