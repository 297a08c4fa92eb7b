"""Poses that were published in the robots' own frames, moved into one for scores and plots.

Each own frame is put where its robot truly started. A rigid move changes no error and no bound, so
the scores are those in the frame that each pose named.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

import numpy as np

from oci_fusion.estimator.frames import Merge
from oci_fusion.estimator.report import MAP_FRAME, Frame
from oci_fusion.evaluation.runs.results import RobotResult, Track
from oci_fusion.models.levelling import yaw_of
from oci_fusion.models.spaces import PoseSpace, position_of, rotation_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

TruePose = Callable[[str, int], Array | None]  # a robot's matrix at a time, if it is known


def move_into_one_frame(
    space: PoseSpace, results: Mapping[str, RobotResult], true_pose: TruePose
) -> None:
    """A frame with no true origin is placed by its merges, and its poses are not scored."""
    frames = {frame for result in results.values() for _, frame in result.track.frames}
    if not frames:
        return
    origins = {frame: _true_origin(space, frame, true_pose) for frame in frames | {MAP_FRAME}}
    true = {frame: origin for frame, origin in origins.items() if origin is not None}
    merges = [merge for result in results.values() for merge in result.merges]

    def moved(track: Track, turn_only: bool = False) -> Track:
        return _moved(
            space, track, lambda frame: _origin(space, frame, true, merges), true, turn_only
        )

    for result in results.values():
        result.track = moved(result.track)
        result.live = result.live and moved(result.live)
        result.path = result.path and moved(result.path)
        for (robot, on_base_axes), track in result.relative.items():
            if not on_base_axes:
                result.relative[robot, False] = moved(track, turn_only=True)


def _true_origin(space: PoseSpace, frame: Frame, true_pose: TruePose) -> Array | None:
    if frame == MAP_FRAME:
        return space.matrix(np.zeros(space.dof))
    pose = true_pose(frame.robot, frame.born)
    if pose is None or not frame.level:
        return pose
    yaw = np.eye(space.dof - space.dimensions)[-1] * yaw_of(rotation_of(pose))
    return space.assemble(position_of(pose), space.rotation(yaw))


def _origin(
    space: PoseSpace, frame: Frame, true: Mapping[Frame, Array], merges: Iterable[Merge]
) -> Array:
    if frame in true:
        return true[frame]
    for merge in merges:
        if merge.old == frame and merge.new.outranks(frame):
            return _origin(space, merge.new, true, merges) @ merge.transform
    return space.matrix(np.zeros(space.dof))


def _moved(
    space: PoseSpace,
    track: Track,
    origin_of: Callable[[Frame], Array],
    true: Mapping[Frame, Array],
    turn_only: bool,
) -> Track:
    stamps = track.stamps.tolist()
    poses = track.poses
    covariances = track.covariances
    changes = [(0, MAP_FRAME), *track.frames, (len(stamps), MAP_FRAME)]
    moved = Track(space.dof)
    for (first, frame), (last, _) in pairwise(changes):
        origin = origin_of(frame)
        if turn_only:
            origin = space.assemble(0.0 * position_of(origin), rotation_of(origin))
        turn = space.to_parent(origin)
        for row in range(first, last):
            pose = space.vector(origin @ space.matrix(poses[row]))
            moved.add(Estimate(stamps[row], pose, turn @ covariances[row] @ turn.T), frame)
        moved.unscored += [range(first, last)] if frame not in true else []
    return moved
