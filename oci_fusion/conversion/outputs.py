"""The estimate as ROS users expect it (REP 103 and 105)."""

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import TRANSFORMS, Make, Message, make_header
from oci_fusion.estimator.poses import Poses
from oci_fusion.estimator.relative_poses import RelativePose
from oci_fusion.models.levelling import SPATIAL, in_3d
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array

ROOT = "_root"  # after the name of an own frame that has no other parent
MAP_AXES = "_map_axes"  # after the base's name: the frame at the base with the axes of the map


def filtered_odometry(
    make: Make,
    settings: Settings,
    estimate: Estimate,
    velocity: tuple[Array, Array],
    child: str = "",
    frame: str = "",
) -> Message:
    header = make_header(make, estimate.stamp, frame or settings.map_frame_id)
    child = child or settings.frame_prefix + settings.base_link_frame
    pose = estimate.pose, estimate.covariance
    return messages.make_odometry(make, settings.space, header, child, pose, velocity)


def neighbor_topic(robot: str) -> str:
    return f"neighbors/{robot}/pose"


def relative_frame(base: str, relative: RelativePose) -> str:
    return base if relative.on_base_axes else base + MAP_AXES


def neighbor_pose(make: Make, settings: Settings, relative: RelativePose, base: str) -> Message:
    return stamped_pose(make, settings, relative.estimate, relative_frame(base, relative))


def stamped_pose(make: Make, settings: Settings, estimate: Estimate, frame: str = "") -> Message:
    return make(
        messages.POSE_WITH_COVARIANCE,
        header=make_header(make, estimate.stamp, frame or settings.map_frame_id),
        pose=messages.make_uncertain_pose(make, settings.space, estimate.pose, estimate.covariance),
    )


def transforms_from_team(
    make: Make, settings: Settings, output: Poses, stamp: int, child: str, at: Array
) -> Message:
    """`at` is in the team's frame. With `own_origin`, the child hangs under the robot's own frame,
    which does not jump at a merge, and that under the team's."""
    space = settings.space
    team = output.frame_name
    home, home_pose = output.origin
    if team == home:
        edges = [(team, child, at)]
        if settings.own_origin:  # tf cannot withdraw a parent of an earlier run, only replace it
            edges.append((home + ROOT, home, np.zeros(space.dof)))
        return make(TRANSFORMS, transforms=[transform(make, settings, stamp, *e) for e in edges])
    origin = space.vector(home_pose)
    if len(at) == space.dof:
        in_home = space.vector(space.between(home_pose, space.matrix(at)))
    else:
        in_home = SPATIAL.vector(SPATIAL.between(in_3d(space, origin.tolist()), SPATIAL.matrix(at)))
    edges = [(home, child, in_home), (team, home, origin)]
    return make(TRANSFORMS, transforms=[transform(make, settings, stamp, *each) for each in edges])


def transform(
    make: Make, settings: Settings, stamp: int, parent: str, child: str, at: Array
) -> Message:
    pose = messages.make_pose(make, SPATIAL if len(at) == 6 else settings.space, at)
    x = pose.position.x
    y = pose.position.y
    z = pose.position.z
    return make(
        "geometry_msgs/msg/TransformStamped",
        header=make_header(make, stamp, parent),
        child_frame_id=child,
        transform=make(
            "geometry_msgs/msg/Transform",
            translation=make("geometry_msgs/msg/Vector3", x=x, y=y, z=z),
            rotation=pose.orientation,
        ),
    )
