"""RViz markers: the robot's 3-sigma bound, its name, its links, and where it has its neighbours."""

from collections.abc import Mapping

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from oci_fusion.conversion.messages import make_header, make_pose, make_time
from oci_fusion.estimator.relative_poses import RelativePose
from oci_fusion.models.state import Estimate
from oci_fusion.ros.runtime import make
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


def make_markers(
    settings: Settings,
    estimate: Estimate,
    linked: list[Array],
    relative: Mapping[str, RelativePose] | None = None,
    frame: str = "",
) -> MarkerArray:
    """`linked` holds the poses of the neighbours whose reports were fused. Their `relative`
    poses are drawn from this robot's estimate, with the relative bound alone."""
    space = settings.space
    d = settings.space.dimensions

    def marker(number: int, shape: int, colour: tuple[float, ...], size: list[float]) -> Marker:
        return Marker(
            header=make_header(make, estimate.stamp, frame or settings.map_frame_id),
            ns=settings.robot_name,
            id=number,
            type=shape,
            color=ColorRGBA(**dict(zip("rgba", colour, strict=True))),
            scale=Vector3(**dict(zip("xyz", size, strict=False))),
            lifetime=make_time(make, 3 * settings.period_ns, "Duration"),
        )

    def point(pose: Array) -> Point:
        return make_pose(make, space, pose).position

    def ellipsoid(number: int, colour: tuple[float, ...], at: Array, bound: Array) -> Marker:
        variances, axes = np.linalg.eigh(bound[:d, :d])
        axes[:, 0] *= np.sign(np.linalg.det(axes))
        drawn = marker(
            number, Marker.SPHERE, colour, [*(6 * np.sqrt(abs(variances))).tolist(), 0.01]
        )
        drawn.pose = make_pose(make, space, np.concatenate((at[:d], space.angles(axes))))
        return drawn

    bound = ellipsoid(0, (0.0, 0.45, 0.7, 0.5), estimate.pose, estimate.covariance)
    neighbors = []
    for robot, (seen, on_base_axes) in (relative or {}).items():
        turn = space.rotation(estimate.pose[d:] * on_base_axes)
        at = estimate.pose[:d] + turn @ seen.pose[:d]
        spread = turn @ seen.covariance[:d, :d] @ turn.T
        neighbors.append(ellipsoid(0, (0.0, 0.6, 0.45, 0.6), at, spread))
        neighbors[-1].ns = f"{settings.robot_name}/neighbors/{robot}"
    name = marker(1, Marker.TEXT_VIEW_FACING, (1.0, 1.0, 1.0, 1.0), [0.0, 0.0, 0.25])
    name.text = settings.robot_name
    name.pose.position = point(estimate.pose)
    links = marker(2, Marker.LINE_LIST, (0.9, 0.6, 0.0, 0.8), [0.02])
    links.points = [point(end) for pose in linked for end in (estimate.pose, pose)]
    links.action = Marker.ADD if linked else Marker.DELETE
    return MarkerArray(markers=[bound, name, links, *neighbors])
