"""The transform from map to odom, dated ahead and repeated, as Nav2 expects it."""

import threading
from collections import deque

from rclpy.node import Node

from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.messages import TRANSFORMS, Message
from oci_fusion.conversion.outputs import transforms_from_team
from oci_fusion.models.state import Estimate
from oci_fusion.ros.runtime import clock_reader, make, publisher
from oci_fusion.settings.robot import SECOND

INTERVAL = 0.1  # seconds


class TransformOutput:
    """A thread of its own repeats it, so that neither a solve nor a pause of odometry stops it."""

    def __init__(self, node: Node, frontend: Frontend) -> None:
        self._now = clock_reader(node)
        self._frontend = frontend
        self._settings = frontend.estimator.settings
        self._publisher = publisher(node, TRANSFORMS, self._settings.tf_topic, 100)
        self._message: Message = None
        self._computed = self._sent = 0
        self._frame = ""
        self._ahead: deque[int] = deque()  # the stamps that were sent, and have yet to come
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._repeat, daemon=True)
        self._thread.start()

    def follow(self, estimate: Estimate) -> None:
        output = self._frontend.poses
        recent = 0 <= estimate.stamp - self._computed < 0.9 * INTERVAL * SECOND
        if recent and output.frame_name == self._frame:
            return
        pose = self._frontend.odom_in_map(estimate)
        if pose is not None:
            child = self._frontend.frames.odom
            self._computed = estimate.stamp
            self._message = transforms_from_team(make, self._settings, output, 0, child, pose)
            if output.frame_name != self._frame:
                self._send_since(estimate.stamp)
            self._frame = output.frame_name
            self._send(0.0)

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _repeat(self) -> None:
        while not self._stopped.wait(INTERVAL):
            if self._frontend.poses.has_pose:
                self._send(1.5 * INTERVAL)

    def _send(self, unless_within: float) -> None:
        with self._lock:
            now = self._now()
            if self._message is None or 0 <= now - self._sent <= unless_within * SECOND:
                return
            ahead = round(self._settings.transform_tolerance * SECOND)
            self._sent = now
            self._publish(now + ahead)
            self._ahead.append(now + ahead)
            while self._ahead and not now <= self._ahead[0] <= now + ahead:
                self._ahead.popleft()

    def _send_since(self, stamp: int) -> None:
        """A pose in a new frame must be found on tf at its own stamp. tf keeps the last transform
        of a stamp, so those that were dated ahead in the old frame are replaced."""
        with self._lock:
            for each in (stamp, *self._ahead):
                self._publish(each)

    def _publish(self, stamp: int) -> None:
        message = self._message
        for edge in message.transforms:
            edge.header.stamp.sec, edge.header.stamp.nanosec = divmod(stamp, SECOND)
        self._publisher.publish(message)
