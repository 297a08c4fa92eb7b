"""One robot's frames: their names, where its sensors sit, and its pose in the odometry frame."""

import re

from oci_fusion.conversion.frame_tree import MAX_FRAMES, FramePath, FrameTree, NotYetError
from oci_fusion.conversion.tilt import Tilt
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.levelling import Placement, placed
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

STALE = 2 * SECOND  # after which a transform from odom to base counts as gone
BASE = Settings.base_link_frame
NED = "_ned"
SENSORS = re.compile(
    r"(^|_)(cam|optical|t26\d|d4\d5|zed|realsense|oak|vio|lidar|laser|velodyne|imu|sensor)"
)


def is_z_down(frame: str) -> bool:
    """By REP 103's suffix, or by that which MAVROS gives to forward, right, down."""
    return frame.endswith((NED, "_frd"))


def is_of_a_sensor(frame: str) -> bool:
    return bool(SENSORS.search(frame.rpartition("/")[2].lower()))


class Frames:
    def __init__(self, settings: Settings) -> None:
        self.tree = FrameTree()
        self.tilt = Tilt()
        self._space = settings.space
        self.odom = (settings.frame_prefix + settings.odom_frame).lstrip("/")
        self.base = (settings.frame_prefix + settings.base_link_frame).lstrip("/")
        self._odom_is_set, self.base_is_set = (
            bool(settings.frame_prefix)
            or name in settings.given_frames
            or getattr(settings, name) != getattr(Settings, name)
            for name in ("odom_frame", "base_link_frame")
        )
        # An odometry with a mounting does not speak of the base.
        leading = settings.inputs.get(settings.leading_odometry)
        self.base_is_set |= leading is None or any(leading.as_given("mounting"))
        self.is_named = self.base_is_set
        self._map = settings.map_frame_id
        self._version = -1
        self._paths: dict[tuple[str, str], FramePath | None] = {}
        self._placements: dict[str, Placement] = {}

    def take_names(self, odom: str, base: str) -> None:
        """Adopts the frame names of the leading odometry."""
        self.is_named = True
        if is_z_down(odom) and self._path(odom[: -len(NED)], odom):
            odom = odom[: -len(NED)]  # tf has a parent for it already
        if odom and odom not in (self._map, self._map + NED) and not self._odom_is_set:
            self.odom = odom
        if self.base_is_set or not base:
            return
        if is_z_down(base):
            base = base[: -len(NED)]
        if is_of_a_sensor(base):
            usual = (f"{base.rpartition('/')[0]}/{BASE}".lstrip("/"), BASE)
            paths = {name: self._path(name, base) for name in usual}
            base = next((name for name, path in paths.items() if path and not path.moving), base)
        if base != self.base:
            self.base = base
            self._version = -1

    def placement(self, frame: str, stamp: int) -> Placement | None:
        """Where a sensor's frame lies in the base frame, or None if tf does not link them."""
        if frame in (self._map, self.odom):
            raise RefusedError("wrong frame", f"{frame!r:.70} is not on the robot; set mounting")
        path = self._path(self.base, frame, stamp)
        if path is None:
            if not self.is_named:
                raise NotYetError("no odometry", "the base frame has no name yet")
            return None
        if not path.moving and frame in self._placements:
            return self._placements[frame]
        if any(edge.moves for edge in path.from_reference):
            raise RefusedError("wrong frame", f"{frame!r:.70} is not on the robot; set mounting")
        if path.newest is not None and path.newest < stamp >= self.tree.reparented:
            raise NotYetError("no transform", f"tf for {frame!r:.70} stops before the reading")
        if any(stamp < edge.stamps[0] - SECOND // 10 for edge in path.moving):
            raise RefusedError("no transform", f"tf for {frame!r:.70} begins after the reading")
        placement = placed(self._space, path.at(stamp))
        if not path.moving:
            self._placements[frame] = placement
        return placement

    def base_in_odom(self, stamp: int) -> tuple[int, Array] | None:
        """The base's pose in the odom frame at this stamp, or at tf's newest time before it."""
        path = self._path(self.odom, self.base, stamp)
        if path is None or path.newest is None or path.newest < stamp - STALE:
            return None
        stamp = min(stamp, path.newest)
        return stamp, path.at(stamp)

    def is_on_robot(self, frame: str) -> bool:
        path = self._path(self.base, frame)
        return path is not None and not any(edge.moves for edge in path.from_reference)

    def _path(self, reference: str, frame: str, stamp: int | None = None) -> FramePath | None:
        if self._version != self.tree.version or len(self._paths) > MAX_FRAMES:
            self._version = self.tree.version
            self._paths = {}
            self._placements = {}
        if stamp is not None and stamp < self.tree.reparented:
            return self.tree.path(reference, frame, stamp)
        if (reference, frame) not in self._paths:
            self._paths[reference, frame] = self.tree.path(reference, frame)
        return self._paths[reference, frame]
