"""One robot's entry in a starter team file, guessed from the first message of each topic."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from oci_fusion.conversion import messages
from oci_fusion.conversion.frame_tree import FrameTree
from oci_fusion.conversion.inputs import POSE_TOPICS
from oci_fusion.conversion.messages import (
    FILTERED_TOPIC,
    FLUID_PRESSURE,
    FUSED_TOPIC,
    IMU_MESSAGE,
    NAV_SAT_FIX,
    OBSERVATION,
    POSE_TYPES,
    POSE_WITH_COVARIANCE,
    RANGE,
    TRANSFORMS,
    Message,
    frame_of,
    read_pose,
    stamp_of,
)
from oci_fusion.conversion.readers.field_paths import KNOWN_PATHS
from oci_fusion.conversion.readers.gnss import require_fix
from oci_fusion.conversion.readers.heights import DOWNWARD
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.levelling import SPATIAL
from oci_fusion.models.registry import kind_names
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.records import Record
from oci_fusion.settings.robot import Settings

TF_SAMPLE = 5000  # messages

HIGHEST_AIR = 1.1e5  # Pa
TAG_FRAME = re.compile(r"(tag)?\d*\w*\d+h\d+:\d+|marker_\d+|board_\w+")
WORLD_FRAMES = ("map", "world", "utm", "earth")


@dataclass
class RecordedTf:
    tree: FrameTree = field(default_factory=FrameTree)
    tags: dict[str, set[str]] = field(default_factory=dict)  # by camera frame
    odometry: Message = None  # the first transform from a frame called odom


def read_tf(bag: Bag, topic: str) -> RecordedTf:
    found = RecordedTf()
    for record in islice(bag.decoded([f"{topic}_static"]), TF_SAMPLE):
        found.tree.add(record.message, static=True)
    for record in islice(bag.decoded([topic]), TF_SAMPLE):
        found.tree.add(record.message, static=False)
        for each in record.message.transforms:
            if TAG_FRAME.fullmatch(each.child_frame_id):
                found.tags.setdefault(frame_of(each), set()).add(each.child_frame_id)
            elif frame_of(each).endswith("odom"):
                found.odometry = found.odometry or each
    return found


def first_message(bag: Bag, topic: str) -> Record | None:
    for record in bag.decoded([topic]) if bag.can_decode(bag.kinds[topic]) else ():
        with suppress(RefusedError):
            if record.kind == NAV_SAT_FIX:
                require_fix(record.message)
            return record
    return None


def detected_type(kind: str) -> str:
    """The input type for a known driver's message; empty for any other."""
    name = kind.rpartition("/")[2]
    if name in KNOWN_PATHS["pose"] and not kind.startswith("apriltag_msgs"):
        return "relative_pose"
    return "range" if name in KNOWN_PATHS["range"] else ""


def places_a_robot(record: Record) -> bool:
    """Whether this input is enough for a robot that has no odometry."""
    if record.kind == OBSERVATION:
        return record.message.kind in kind_names()
    own = record.topic.endswith((FUSED_TOPIC, *POSE_TOPICS))
    return not own and bool(
        record.kind in (NAV_SAT_FIX, POSE_WITH_COVARIANCE) or detected_type(record.kind)
    )


def is_motion(record: Record) -> bool:
    """Not a command, and not a pose in the map."""
    fixes = re.search(r"cmd|command|gps|gnss", record.topic)
    return not fixes and frame_of(record.message) not in WORLD_FRAMES


def points_down(record: Record, tf: RecordedTf, base: str) -> bool:
    """Whether tf has this message's x axis so."""
    path = tf.tree.path(base, frame_of(record.message))
    if path is not None:
        with suppress(RefusedError):
            return bool(-path.at(path.newest or 0)[2, 0] > DOWNWARD)
    return False


def is_under_water(record: Record) -> bool:
    if record.kind != FLUID_PRESSURE:
        return False
    return record.message.fluid_pressure > HIGHEST_AIR or bool(
        re.search("depth|water", record.topic)
    )


class RobotDraft:
    def __init__(
        self,
        namespace: str,
        odometry: Record | None,
        tf_topic: str,
        tf: RecordedTf,
        spatial: bool = False,
    ) -> None:
        self._spatial = spatial
        self._namespace = namespace
        self._odometry = odometry
        self._tf = tf
        self._entry: dict[str, Any] = {}
        self._inputs: dict[str, dict[str, Any]] = {}
        self._parameters: dict[str, Any] = {} if tf_topic == "/tf" else {"tf_topic": tf_topic}
        self.for_the_team: dict[str, Any] = {}
        self._base = "base_link"
        if odometry is None:
            self._parameters["typical_speed"] = Settings.typical_speed
        else:
            self._lead_with(odometry)
        for number, (camera, tags) in enumerate(sorted(tf.tags.items())):
            if camera == self._base or tf.tree.path(self._base, camera):
                source = {"type": "relative_pose", "message": "TFMessage", "frame": camera}
                ids = {tag: tag for tag in sorted(tags)}
                self._inputs[f"tags{number or ''}"] = {**source, "ids": ids}

    def add(self, record: Record, is_truth: bool) -> str:
        """Returns the reason if the topic is left out."""
        if (self._odometry and record.topic == self._odometry.topic) or record.kind == TRANSFORMS:
            return ""
        if is_truth and record.kind in POSE_TYPES:
            self._entry["truth"] = record.topic
            with suppress(RefusedError):
                pose = read_pose(SPACES["spatial" if self._spatial else "planar"], record.message)
                self._parameters["initial_pose"] = [round(value, 4) for value in pose]
            return ""
        source = self._input(record)
        if isinstance(source, str):
            return source
        fixes = source["type"] in ("pose", "position") and record.kind != NAV_SAT_FIX
        self._put(record, source, "" if fixes else frame_of(record.message))
        return ""

    def entry(self) -> dict[str, Any]:
        fixes = any(each["type"] in ("pose", "position") for each in self._inputs.values())
        if not fixes and "initial_pose" not in self._parameters:
            self._parameters["own_origin"] = True
        return {**self._entry, "parameters": {**self._parameters, "inputs": self._inputs}}

    def _lead_with(self, odometry: Record) -> None:
        frame = frame_of(odometry.message)
        self._base = getattr(odometry.message, "child_frame_id", frame).lstrip("/") or self._base
        source: dict[str, Any] = {"type": "odometry", "message": odometry.kind}
        self._put(odometry, source, "")
        if odometry.kind == TRANSFORMS:
            self._parameters["odom_frame"] = frame
        if odometry.topic == f"{self._namespace}/{FILTERED_TOPIC}":
            self._parameters["output_topic"] = "odometry/global"

    def _input(self, record: Record) -> dict[str, Any] | str:
        topic, kind, message = record[1:]
        if topic.endswith((FILTERED_TOPIC, FUSED_TOPIC, *POSE_TOPICS)):
            return "it is a filter's output, or a pose set by hand"
        if kind == OBSERVATION and message.kind in kind_names():
            return {"type": message.kind}
        if kind == POSE_WITH_COVARIANCE:
            return {"type": "pose"}
        if kind == IMU_MESSAGE:
            has_one = any(each["type"] == "imu" for each in self._inputs.values())
            return "it may repeat the IMU that is used" if has_one else {"type": "imu"}
        if kind == NAV_SAT_FIX:
            altitude = message.altitude if math.isfinite(message.altitude) else 0.0
            self.for_the_team.setdefault("datum", [message.latitude, message.longitude, altitude])
            return {"type": "position", "message": kind}
        if kind == messages.ODOMETRY and re.search("gps|gnss", topic):
            if frame_of(message) != "map" or "datum" in self.for_the_team:
                return "it is not in the frame map, or repeats the NavSatFix"
            return {"type": "position", "message": kind}
        if kind == FLUID_PRESSURE or (kind == RANGE and points_down(record, self._tf, self._base)):
            return self._height(record)
        detected = detected_type(kind)
        if detected:
            return {"type": detected, "message": kind}
        return {
            RANGE: "a range needs its `target`; a height needs a `mounting` that points down",
            messages.POSE: "it could be a goal, a fix or a detection",
            OBSERVATION: "its first message names no known kind",
        }.get(kind, "it is a command, or may share its errors with the odometry that is used")

    def _height(self, record: Record) -> dict[str, Any] | str:
        if not self._spatial:
            return "a height needs pose_space: spatial, and no robot seems to leave the ground"
        if record.kind == RANGE:
            return {"type": "height", "message": RANGE}
        if "diff" in record.topic:
            return "it seems to be a difference of pressures"
        fluid = {"fluid": "seawater"} if is_under_water(record) else {}
        return {"type": "height", "message": FLUID_PRESSURE, **fluid}

    def _put(self, record: Record, source: dict[str, Any], frame: str) -> None:
        source["topic"] = record.topic
        if stamp_of(record.message) == 0:
            source["use_receive_time"] = True
        path = self._tf.tree.path(self._base, frame) if frame not in ("", self._base) else None
        if path is not None and not path.moving:
            with suppress(RefusedError):
                source["mounting"] = (SPATIAL.vector(path.at(0)).round(6) + 0.0).tolist()
        name = re.sub(r"\W", "_", record.topic[len(self._namespace) + 1 :])
        self._inputs[name + ("_" if name in self._inputs else "")] = source
