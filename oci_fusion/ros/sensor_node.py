"""`sensor_node`: noisy observations from the true poses that any simulator publishes."""

from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np
from rclpy.node import Node

from oci_fusion.conversion import messages
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.spaces import SPACES
from oci_fusion.ros.runtime import best_effort, given_parameters, make, message_class, run
from oci_fusion.settings.checks import require_choice
from oci_fusion.settings.fields import SettingsError, parameter, read_fields
from oci_fusion.settings.parameters import split_groups
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.sensors import SensorSuite, message_type
from oci_fusion.solver.linalg import Array

ABSENT_AFTER = SECOND // 2


@dataclass(frozen=True)
class SensorNodeSettings:
    robots: tuple[str, ...] = parameter((), "The names of the robots.")
    truth_topic: str = parameter("/{robot}/ground_truth", "Their true poses, as Odometry.")
    pose_space: str = parameter("planar", "planar or spatial.")
    map_frame: str = parameter("map", "Frame of the absolute fixes.")
    seed: int = parameter(0, "Of the noise.", 0, 2**32)


class SensorNode(Node):
    def __init__(self) -> None:
        super().__init__("sensor_node", automatically_declare_parameters_from_overrides=True)
        plain, sensors, landmarks = split_groups(given_parameters(self), "sensors")
        self._settings = settings = SensorNodeSettings(**read_fields(SensorNodeSettings, plain, ""))
        require_choice("pose_space", settings.pose_space, SPACES)
        if not settings.robots or not sensors:
            raise SettingsError("robots and sensors must each name at least one")
        self._space = SPACES[settings.pose_space]
        self._rng = np.random.default_rng(settings.seed)
        self._suite = SensorSuite(self._space, sensors, list(settings.robots), landmarks)
        self._tracks = {robot: deque[tuple[int, Array]](maxlen=200) for robot in settings.robots}
        self._began: int | None = None
        self._outputs = {
            f"/{robot}/{name}": self.create_publisher(
                message_class(message_type(sensor)), f"/{robot}/{name}", 100
            )
            for robot in settings.robots
            for name, sensor in self._suite.carried_by(robot).items()
        }
        for robot in settings.robots:
            topic = settings.truth_topic.replace("{robot}", robot)
            kind = messages.ODOMETRY
            receive = partial(self._on_truth, robot)
            self.create_subscription(message_class(kind), topic, receive, best_effort(50))

    def _on_truth(self, robot: str, message: messages.Message) -> None:
        try:
            pose = self._space.matrix(np.array(messages.read_pose(self._space, message)))
        except RefusedError as refusal:
            self.get_logger().warning(f"truth of {robot}: {refusal}", throttle_duration_sec=10)
            return
        newest = messages.nanoseconds(message.header.stamp)
        track = self._tracks[robot]
        if self._began is None or (track and newest < track[-1][0] - ABSENT_AFTER):
            self._began = newest  # the simulation has started, or started again
            for each in self._tracks.values():
                each.clear()
        if track and newest <= track[-1][0]:
            return
        track.append((newest, pose))
        latest = [each[-1][0] for each in self._tracks.values() if each]
        stamp = min(stamp for stamp in latest if max(latest) - stamp < ABSENT_AFTER)
        for name in self._suite.is_due(max(stamp - self._began, 0) / SECOND):
            poses = np.array([self._pose_at(each, stamp) for each in self._tracks.values()])
            frame = self._settings.map_frame
            for topic, _, reading in self._suite.read(name, poses, stamp, self._rng, make, frame):
                self._outputs[topic].publish(reading)

    def _pose_at(self, track: deque[tuple[int, Array]], stamp: int) -> Array:
        before = [entry for entry in track if entry[0] <= stamp]
        after = [entry for entry in track if entry[0] >= stamp]
        if not before or not after:
            return np.full((self._space.dimensions + 1,) * 2, np.nan)
        start, first = before[-1]
        end, last = after[0]
        return self._space.interpolated(first, last, (stamp - start) / max(end - start, 1))


def main() -> int:
    return run(SensorNode)
