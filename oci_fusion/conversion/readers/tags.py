"""Tags in one convention, whatever the detector: x to the right, y up, and z out of the face."""

import numpy as np

from oci_fusion.conversion.messages import Message, read_pose
from oci_fusion.conversion.readers.poses import UNSTATED, PoseReader, pose_message
from oci_fusion.conversion.readers.sensor import Target
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.levelling import SPATIAL, Placement, in_3d
from oci_fusion.models.spaces import position_of
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array

# Each axis of a detector's tag, as a multiple of ours.
SIGNS = {"isaac": (-1.0, 1.0, -1.0), "apriltag": (1.0, -1.0, -1.0)}
CONVENTION = "z must point out of a tag's face, and y up"
IN_VIEW = 0.5  # a cosine, from the optical axis
AWAY = 0.2  # a cosine, of a z along the line of sight
BEHIND = 0.5  # metres, beyond three deviations


class TagReader(PoseReader):
    """Reads the poses from a detector. A tag has a face, but other detected objects have none."""

    names_target = True

    @property
    def sees_faces(self) -> bool:
        source = self.source
        unknown = source.message_name == "Detection3DArray" or bool(source.value_field)
        turned = source.tag_axes in SIGNS or not (unknown or source.tag_axes)
        return source.type == "relative_pose" and turned

    def sighted(self, stamp: int, sensor: Placement, target: Target, pose: Message) -> Measurement:
        if self.sees_faces:
            seen = SPATIAL.matrix(np.array(read_pose(SPATIAL, pose)))
            axes = self._axes(seen)
            if axes:
                seen[:, :3] *= SIGNS[axes]
                # The covariance is about the camera's axes, and stays.
                pose = pose_message(seen, getattr(pose, "covariance", UNSTATED))
            if _shows_its_back(seen):
                detail = (
                    f"{CONVENTION}; for Isaac ROS set inputs.{self.name}.tag_axes to isaac, or to "
                    "unchanged if your landmarks follow the detector"
                )
                self.warn("seen from behind", detail)
        return super().sighted(stamp, sensor, target, pose)

    def check_side(self, reading: Measurement, estimate: Estimate | None) -> None:
        """Warns if a landmark, as the settings give it, would be seen from behind."""
        space = self.space
        d = self.space.dimensions
        given = self.settings.given_landmarks.get(reading.target, ())
        is_the_tag = not any(each.mounting for each in self.source.ids.values())
        if estimate is None or not (len(given) == 6 and self.sees_faces and is_the_tag):
            return
        tag = in_3d(space, given)
        camera = np.zeros(3)
        base, mounting = space.matrix(np.array((estimate.pose, reading.mounting)))
        camera[:d] = position_of(base @ mounting)
        camera[d:] = tag[d:3, 3]  # a planar robot's camera may be at any height
        uncertainty = 3 * np.sqrt(estimate.covariance.diagonal()[:d].sum())
        uncertainty += 3 * np.linalg.norm(
            self.settings.landmark_deviations.get(reading.target, ())[:d]
        )
        if (camera - position_of(tag)) @ tag[:3, 2] < -BEHIND - uncertainty:
            detail = (
                f"the robot is behind {reading.target} as listed; {CONVENTION}. If your landmarks "
                f"follow the detector, set inputs.{self.name}.tag_axes to unchanged"
            )
            self.warn("seen from behind", detail)

    def _axes(self, seen: Array) -> str:
        """Ports of Isaac's message exist, so a z that already faces the camera is left alone."""
        is_isaac = self.source.message_name == "AprilTagDetectionArray"
        return self.source.tag_axes or (
            "isaac" if is_isaac and seen[:3, 2] @ seen[:3, 3] > 0 else ""
        )


def _shows_its_back(seen: Array) -> bool:
    """Whether a tag faces away from the camera. This holds only in an optical frame, since in any
    other a tag lies far from the z axis."""
    sight = position_of(seen) / max(float(np.linalg.norm(position_of(seen))), 1e-9)
    return bool(sight[2] > IN_VIEW and seen[:3, 2] @ sight > AWAY)
