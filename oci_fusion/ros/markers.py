"""RViz markers: the robot's 3-sigma bound, its name, and its links."""

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from oci_fusion.conversion.messages import make_header, make_pose, make_time
from oci_fusion.models.state import Estimate
from oci_fusion.ros.runtime import make
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def make_markers(settings: Settings, estimate: Estimate, linked: list[Array]) -> MarkerArray:
    """`linked` holds the poses of the neighbours whose reports were fused."""
    space, d = settings.space, settings.space.dimensions

    def marker(number: int, shape: int, colour: tuple[float, ...], size: list[float]) -> Marker:
        return Marker(
            header=make_header(make, estimate.stamp, settings.map_frame_id),
            ns=settings.robot_name,
            id=number,
            type=shape,
            color=ColorRGBA(**dict(zip("rgba", colour, strict=True))),
            scale=Vector3(**dict(zip("xyz", size, strict=False))),
            lifetime=make_time(make, 3 * settings.period_ns, "Duration"),
        )

    def point(pose: Array) -> Point:
        return make_pose(make, space, pose).position

    variances, axes = np.linalg.eigh(estimate.covariance[:d, :d])
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    diameters = (6 * np.sqrt(np.abs(variances))).tolist()
    bound = marker(0, Marker.SPHERE, (0.0, 0.45, 0.7, 0.5), [*diameters, 0.01])
    bound.pose = make_pose(make, space, np.concatenate((estimate.pose[:d], space.angles(axes))))
    name = marker(1, Marker.TEXT_VIEW_FACING, (1.0, 1.0, 1.0, 1.0), [0.0, 0.0, 0.25])
    name.text, name.pose.position = settings.robot_name, point(estimate.pose)
    links = marker(2, Marker.LINE_LIST, (0.9, 0.6, 0.0, 0.8), [0.02])
    links.points = [point(end) for pose in linked for end in (estimate.pose, pose)]
    links.action = Marker.ADD if linked else Marker.DELETE
    return MarkerArray(markers=[bound, name, links])
