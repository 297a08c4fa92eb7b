"""`odometry/filtered`. One message is filled in again and again, which is cheaper than new ones."""

import numpy as np
from rclpy.node import Node

from oci_fusion.conversion.messages import ODOMETRY
from oci_fusion.conversion.outputs import filtered_odometry
from oci_fusion.estimator.motion.odometry import Velocity
from oci_fusion.models.state import Estimate
from oci_fusion.ros.runtime import make, publisher
from oci_fusion.settings.robot import SECOND, Settings


class OdometryOutput:
    def __init__(self, node: Node, settings: Settings) -> None:
        self._space = settings.space
        axes = np.array(settings.space.axes)
        self._map_frame = settings.map_frame_id
        self._places = (6 * axes[:, None] + axes).ravel()
        self._publisher = publisher(node, ODOMETRY, settings.output_topic, 100)
        still = np.zeros(len(axes)), np.eye(len(axes))
        self._message = filtered_odometry(make, settings, Estimate(0, *still), still)

    def publish(self, estimate: Estimate, velocity: Velocity, base: str, frame: str = "") -> None:
        message = self._message
        axes = self._space.axes
        stamp = message.header.stamp
        pose = message.pose.pose
        twist = message.twist.twist
        stamp.sec, stamp.nanosec = divmod(estimate.stamp, SECOND)
        message.header.frame_id = frame or self._map_frame
        message.child_frame_id = base
        point = pose.position
        q = pose.orientation
        point.x, point.y, point.z = (*estimate.pose.tolist()[: self._space.dimensions], 0.0)[:3]
        q.x, q.y, q.z, q.w = self._space.quaternion(estimate.pose)
        rates = dict(zip(axes, velocity[0].tolist(), strict=True))
        linear = twist.linear
        angular = twist.angular
        linear.x, linear.y, linear.z = (rates.get(axis, 0.0) for axis in (0, 1, 2))
        angular.x, angular.y, angular.z = (rates.get(axis, 0.0) for axis in (3, 4, 5))
        message.pose.covariance[self._places] = estimate.covariance.ravel()
        message.twist.covariance[self._places] = velocity[1].ravel()
        self._publisher.publish(message)
