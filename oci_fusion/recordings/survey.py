"""What a bag holds that we can use, and a team file to start from."""

from collections import Counter
from typing import Any

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import FILTERED_TOPIC, FUSED_TOPIC, Message
from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.bags import USABLE, Bag
from oci_fusion.recordings.team import team_text
from oci_fusion.settings.text_files import FileError

TRUTH_WORDS = ("truth", "mocap", "vrpn", "vicon", "optitrack")
HEADER = """\
# A first guess at the team in this bag. Check each robot's initial_pose, noise and inputs, and
# add the landmarks. The keys under `parameters` are those of fusion_node.
"""


def usable_topics(bag: Bag) -> dict[str, str]:
    return {t: kind for t, kind in sorted(bag.kinds.items()) if kind in USABLE and bag.counts[t]}


def starter_team(bag: Bag) -> str:
    """One robot for each namespace with odometry, with the usable topics in that namespace."""
    unused = {
        t: k for t, k in usable_topics(bag).items() if not t.endswith((FILTERED_TOPIC, FUSED_TOPIC))
    }
    first = {topic: next(bag.decoded([topic]), None) for topic in unused}
    examples = {topic: record.message for topic, record in first.items() if record}
    namespaces = {
        topic.rpartition("/")[0]: topic
        for topic in reversed(examples)
        if unused[topic] == messages.ODOMETRY and not _is_truth(topic)
    }
    if not namespaces:
        raise FileError(f"{bag.path} has no nav_msgs/Odometry topic, and every robot needs one")
    robots, frames = {}, Counter[str]()
    for namespace, odometry in sorted(namespaces.items(), reverse=True):
        entry: dict[str, Any] = {}
        inputs, start = {}, [0.0, 0.0, 0.0]
        for topic in [t for t in examples if t in unused and t.startswith(f"{namespace}/")]:
            message = examples[topic]
            if _is_truth(topic) and unused[topic] in messages.POSE_TYPES:
                entry["truth"], start = topic, _pose_in(message) or start
            elif source := _input(topic, unused[topic], message, topic == odometry):
                inputs[topic[len(namespace) + 1 :].replace("/", "_")] = source
                frames[message.header.frame_id.lstrip("/")] += source["type"] == "pose"
            else:
                continue
            del unused[topic]
        entry["parameters"] = {"initial_pose": start, "inputs": inputs}
        robots[namespace.strip("/") or "robot"] = entry
    common = {"period": 0.5, "map_frame": next(iter(+frames), "") or "map"}
    team = {"parameters": common, "robots": dict(sorted(robots.items()))}
    rest = "".join(f"# Not assigned: {topic!r} ({kind})\n" for topic, kind in unused.items())
    return HEADER + team_text(team) + rest


def _is_truth(topic: str) -> bool:
    return any(word in topic.lower() for word in TRUTH_WORDS)


def _pose_in(message: Message) -> list[float] | None:
    try:
        return [round(value, 4) for value in messages.read_pose(SPACES["planar"], message)]
    except RefusedError:
        return None


def _input(topic: str, kind: str, message: Message, is_odometry: bool) -> dict[str, Any] | None:
    source: dict[str, Any]
    if is_odometry:
        source = {"type": "odometry"}
    elif kind == messages.OBSERVATION and message.kind in KINDS:
        source = {"type": message.kind}
    elif kind == messages.POSE_WITH_COVARIANCE and not topic.endswith("initialpose"):
        source = {"type": "pose"}
    else:
        return None  # a range needs its target, and other poses could be goals or detections
    if not messages.nanoseconds(message.header.stamp):
        source["use_receive_time"] = True
    return {**source, "topic": topic}
