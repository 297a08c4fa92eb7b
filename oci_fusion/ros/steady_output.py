"""The outputs of a robot without odometry, which a timer paces."""

from typing import Any

from rclpy.node import Node

from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.messages import TRANSFORMS
from oci_fusion.conversion.outputs import MAP_AXES, transform, transforms_from_team
from oci_fusion.ros.odometry_output import OdometryOutput
from oci_fusion.ros.runtime import make, publisher


class SteadyOutput:
    """The transform goes from the map to the base. That moves all the time, so it bears its own
    stamp and is not dated ahead."""

    def __init__(self, frontend: Frontend, filtered: OdometryOutput) -> None:
        self._frontend = frontend
        self._filtered = filtered
        self._tf: Any = None
        self._last = 0
        self._settings = frontend.estimator.settings

    def add_transform(self, node: Node) -> None:
        self._tf = publisher(node, TRANSFORMS, self._settings.tf_topic, 100)

    def publish(self, now: int) -> None:
        output = self._frontend.poses
        base = self._frontend.frames.base
        repeated = now == self._last
        self._last = now  # a simulated clock moves in steps
        estimate = None if repeated else output.at(now)
        if estimate:
            self._filtered.publish(estimate, output.velocity(estimate), base, output.frame_name)
            if self._tf is not None:
                message = transforms_from_team(
                    make, self._settings, output, now, base, estimate.pose
                )
                if not output.knows_heading:  # its neighbours' poses may be in this frame
                    level = estimate.pose * ~self._settings.space.angular
                    axes = transform(
                        make, self._settings, now, output.frame_name, base + MAP_AXES, level
                    )
                    message.transforms = [*message.transforms, axes]
                self._tf.publish(message)
