"""Messages with one pose: a fix in the map, or a target in the sensor's frame."""

import numpy as np

from oci_fusion.conversion.messages import Message, read_pose, read_position
from oci_fusion.conversion.readers.base import SensorReader, require_map_frame
from oci_fusion.estimator.observation import Observation
from oci_fusion.models.spaces import Floats
from oci_fusion.solver.linalg import Array


class UncertainPoseReader(SensorReader):
    """`PoseWithCovarianceStamped`, and the pose of an `Odometry`."""

    def read(self, message: Message, now: int) -> list[Observation]:
        space, stamp, size = self.space, self.stamp(message, now), len(self.source.noise)
        if self.source.kind.absolute:
            require_map_frame(self.settings, message)
        stated = self.stated(self.covariance(message), space.axes[:size])
        if stated.absent[space.dimensions :].all():
            values: Floats = [*read_position(space, message), *[0.0] * (size - space.dimensions)]
        else:
            values = read_pose(space, message)
        return [self.observation(stamp, "", values, stated)]

    def covariance(self, message: Message) -> Array:
        return np.asarray(message.pose.covariance)


class PoseReader(UncertainPoseReader):
    """`PoseStamped`."""

    states_noise = False

    def covariance(self, message: Message) -> Array:
        return np.zeros(36)
