"""What a bag holds that we can use, and a team file to start from."""

import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import POSE_WITH_COVARIANCE, TRANSFORMS, TWIST_TYPES, frame_of
from oci_fusion.recordings.bags import USABLE, Bag
from oci_fusion.recordings.odometry_survey import flies
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.robot_draft import (
    RecordedTf,
    RobotDraft,
    detected_type,
    first_message,
    is_motion,
    is_under_water,
    places_a_robot,
    read_tf,
)
from oci_fusion.recordings.robot_names import robots_with_bags
from oci_fusion.recordings.team import team_text
from oci_fusion.settings.text_files import FileError

TRUTH_WORDS = ("truth", "mocap", "vrpn", "vicon", "optitrack")
# Parts of a topic's name that belong to a robot's drivers, not to the robot's own name.
DRIVER = re.compile(
    r"platform|sensors?|wheels?|odom\w*|\w*controller|diff_?drive\w*|mobile_base\w*|mavros|"
    r"local_position|base|vio|t265|zed\w*|camera\w*|"
    r"\w*slam|kiss(_icp)?|(fast_|d)?lio(_sam)?|vins_\w*|rtabmap|ov_msckf"
)
SENSOR = re.compile(r"uwb\w*|gps\w*|gnss\w*|ublox\w*|imu\w*")
UNKNOWN_TYPE = "no input reads this type, unless `value_field` leads to ranges or poses in it"
HEADER = """\
# A first guess at the recorded team. Check each robot's start, noise and inputs, and
# add the landmarks. The keys under `parameters` are those of fusion_node.
"""


def usable_topics(bag: Bag) -> dict[str, str]:
    return {
        topic: kind
        for topic, kind in sorted(bag.kinds.items())
        if bag.counts[topic] and (kind in USABLE or detected_type(kind))
    }


class _Draft(NamedTuple):
    common: dict[str, Any]
    robots: dict[str, Any]  # by namespace
    left_out: dict[str, str]  # the reason, by topic


def starter_team(bag: Bag, *others: Bag, folder: Path = Path()) -> str:
    """One robot for each namespace with odometry or with measurements, with its usable topics.

    With several bags each robot names its own, by a path that starts at `folder`.
    """
    drafts = {each: _draft(each) for each in (bag, *others)}
    if any("pose_space" in each.common for each in drafts.values()):
        drafts = {b: d if "pose_space" in d.common else _draft(b, True) for b, d in drafts.items()}
    common: dict[str, Any] = {}
    for draft in drafts.values():
        common = draft.common | common
    by_bag = {each: draft.robots for each, draft in drafts.items()}
    robots = robots_with_bags(by_bag, folder) if others else by_bag[bag]
    if not robots:
        paths = ", ".join(str(each.path) for each in drafts)
        raise FileError(f"{paths} has no odometry, as a topic or on tf, and no fixes or ranges")
    robots = dict(sorted((name or "robot", entry) for name, entry in robots.items()))
    left_out = (
        f"# Not assigned: {topic!r} ({each.kinds[topic]!r})"
        + (f" in {str(each.path)!r}" if others else "")
        + f": {reason}\n"
        for each, draft in drafts.items()
        for topic, reason in sorted(draft.left_out.items())
        if each.kinds[topic] != TRANSFORMS
    )
    return HEADER + team_text({"parameters": common, "robots": robots}) + "".join(left_out)


def _draft(bag: Bag, spatial: bool = False) -> _Draft:
    kinds = usable_topics(bag)
    firsts = {topic: first_message(bag, topic) for topic in kinds}
    examples = {topic: found for topic, found in firsts.items() if found}
    reasons = dict.fromkeys(kinds, "it lies in no robot's namespace")
    reasons |= dict.fromkeys(
        kinds.keys() - examples.keys(), "no message is usable or can be decoded"
    )
    trees = {
        t: read_tf(bag, t)
        for t in {t.removesuffix("_static") for t in kinds if kinds[t] == TRANSFORMS}
    }
    robots = {}
    common: dict[str, Any] = {"period": 0.5, "map_frame": _map_frame(examples.values())}
    odometries: dict[str, Record | None] = {**_odometries(examples, trees)}
    for topic in sorted(examples, key=lambda each: not _namespace(each, (DRIVER, SENSOR))):
        outside = not any(topic.startswith(f"{each}/") for each in odometries)
        namespace = _namespace(topic, (DRIVER, SENSOR))
        # Beside robots in namespaces, what lies at the root is the site's.
        if outside and (namespace or not odometries) and places_a_robot(examples[topic]):
            odometries |= {} if _is_truth(topic) else {namespace: None}
    fliers = [
        flies(bag, each.topic)
        for each in odometries.values()
        if each and each.kind == messages.ODOMETRY
    ]
    # With no odometry to tell, a robot is taken to fly if it has a barometer.
    for namespace in (each for each in odometries if odometries[each] is None):
        own = (each for topic, each in examples.items() if topic.startswith(f"{namespace}/"))
        fliers += [each.kind == messages.FLUID_PRESSURE for each in own]
    spatial = spatial or any(fliers) or any(map(is_under_water, examples.values()))
    if spatial:
        common["pose_space"] = "spatial"
    for namespace in sorted(odometries, reverse=True):
        tf_topic = next((t for t in (f"{namespace}/tf", "/tf") if t in trees), "/tf")
        tf = trees.get(tf_topic, RecordedTf())
        draft = RobotDraft(namespace, odometries[namespace], tf_topic, tf, spatial)
        for topic in [t for t in examples if t in reasons and t.startswith(f"{namespace}/")]:
            reason = draft.add(examples[topic], _is_truth(topic))
            if reason:
                reasons[topic] = reason
            else:
                del reasons[topic]
        robots[namespace.strip("/")] = draft.entry()
        common = draft.for_the_team | common
    for topic in bag.kinds.keys() - kinds.keys():
        reasons[topic] = UNKNOWN_TYPE if bag.counts[topic] else "it has no messages"
    return _Draft(common, robots, reasons)


def _namespace(topic: str, drivers: "tuple[re.Pattern[str], ...]") -> str:
    parts = topic.split("/")[:-1]
    return "/".join(takewhile(lambda part: not any(d.fullmatch(part) for d in drivers), parts))


def _is_truth(topic: str) -> bool:
    return any(word in topic.lower() for word in TRUTH_WORDS)


def _map_frame(examples: Iterable[Record]) -> str:
    poses = (each for each in examples if each.kind == POSE_WITH_COVARIANCE)
    return next((frame_of(each.message) for each in poses if frame_of(each.message)), "map")


def _odometries(examples: dict[str, Record], trees: dict[str, RecordedTf]) -> dict[str, Record]:
    """One odometry for each namespace. In order of preference: raw odometry, a filter's, a twist,
    tf."""
    candidates = []
    for topic, record in examples.items():
        if (
            record.kind in (messages.ODOMETRY, *TWIST_TYPES)
            and is_motion(record)
            and not _is_truth(topic)
        ):
            rank = 2 if record.kind != messages.ODOMETRY else "filtered" in topic
            candidates.append((rank, len(topic), topic))
    found: dict[str, Record] = {}
    for *_, topic in sorted(candidates):
        namespace = _namespace(topic, (DRIVER,))
        if examples[topic].kind == messages.ODOMETRY or not any(
            topic.startswith(f"{n}/") for n in found
        ):
            found.setdefault(namespace, examples[topic])
    for topic, tf in trees.items() if not found else ():
        if tf.odometry is not None:
            found[topic.rpartition("/")[0]] = Record(0, topic, TRANSFORMS, tf.odometry)
    return found
