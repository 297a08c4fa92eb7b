"""`nav_msgs/Odometry` as motion."""

from oci_fusion.conversion.messages import Message, read_pose
from oci_fusion.conversion.readers.base import Reader
from oci_fusion.estimator.odometry import Sample
from oci_fusion.settings.inputs import OdometryInput


class OdometryReader(Reader[OdometryInput]):
    def read(self, message: Message, now: int) -> list[Sample]:
        space, stamp = self.space, self.stamp(message, now)
        stated = self.stated(message.twist.covariance, space.axes)
        if not self.source.use_twist:
            return [Sample(stamp, read_pose(space, message), stated)]
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        rates = (linear.x, linear.y, linear.z, angular.x, angular.y, angular.z)
        return [Sample(stamp, self.present([rates[axis] for axis in space.axes], stated), stated)]
