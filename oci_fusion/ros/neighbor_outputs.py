"""`neighbors/<robot>/pose`: one publisher for each robot that the node listens to."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node

from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.messages import POSE_WITH_COVARIANCE
from oci_fusion.conversion.outputs import neighbor_pose, neighbor_topic
from oci_fusion.estimator.neighbors import MAX_KNOWN
from oci_fusion.ros.runtime import make, publisher


class NeighborOutputs:
    def __init__(self, node: Node, frontend: Frontend) -> None:
        self._node = node
        self._frontend = frontend
        self._publishers: dict[str, Any] = {}  # the least recently wanted first

    def advertise(self, robots: Iterable[str]) -> None:
        """Early, so that a subscriber is connected by the time of the first pose."""
        for robot in robots:
            with suppress(InvalidTopicNameException):
                self._publishers[robot] = self._publishers.pop(robot, None) or publisher(
                    self._node, POSE_WITH_COVARIANCE, neighbor_topic(robot), 10
                )
        while len(self._publishers) > MAX_KNOWN:
            self._node.destroy_publisher(self._publishers.pop(next(iter(self._publishers))))

    def publish(self, heard: list[str]) -> None:
        """The estimator computes the poses only if one of them has a subscriber."""
        self.advertise(heard)
        estimator = self._frontend.estimator
        base = self._frontend.frames.base
        for robot in heard:
            output = self._publishers.get(robot)
            wanted = output is not None and output.get_subscription_count()
            relative = estimator.output.relative_poses.get(robot) if wanted else None
            if output and relative:
                output.publish(neighbor_pose(make, estimator.settings, relative, base))
