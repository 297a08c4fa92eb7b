"""A robot's drivers, recorded into a real bag. Its geometry shares no code with the package."""

import json

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from oci_fusion.conversion.messages import make_header
from oci_fusion.recordings.records import make, typestore
from support.geometry import matrix
from support.ideal import ideal

OPTICAL = [-1.2092, 1.2092, -1.2092]
ON_A_WALL = [1.2092, -1.2092, -1.2092]  # a tag whose z faces -x
BEGIN = 1_700_000_000


def stamp(time):
    return BEGIN * 10**9 + round(time * 1e9)


def header(time, frame):
    return make_header(make, stamp(time), frame)


def vector(values, kind="Vector3"):
    return make(f"geometry_msgs/msg/{kind}", **dict(zip("xyzw", map(float, values), strict=False)))


def quaternion(pose):
    return vector(Rotation.from_matrix(pose[:3, :3]).as_quat(), "Quaternion")


def pose_of(pose):
    position = vector(pose[:3, 3], "Point")
    return make("geometry_msgs/msg/Pose", position=position, orientation=quaternion(pose))


def uncertain(pose, variance=0.0):
    covariance = variance * np.eye(6).ravel()
    return make("geometry_msgs/msg/PoseWithCovariance", pose=pose_of(pose), covariance=covariance)


def twist(speed, turn):
    return make(
        "geometry_msgs/msg/Twist", linear=vector((speed, 0, 0)), angular=vector((0, 0, turn))
    )


def transforms(time, *edges):
    stamped = [
        make(
            "geometry_msgs/msg/TransformStamped",
            header=header(time, parent),
            child_frame_id=child,
            transform=make(
                "geometry_msgs/msg/Transform",
                translation=vector(pose[:3, 3]),
                rotation=quaternion(pose),
            ),
        )
        for parent, child, pose in edges
    ]
    return make("tf2_msgs/msg/TFMessage", transforms=stamped)


class Rover:
    """It drives an arc. Its wheels say that it turns `turn_error` faster."""

    def __init__(self, folder, seconds=10, speed=0.4, turn=0.1, turn_error=0.03):
        self.folder = folder
        self.seconds = seconds
        self.rng = np.random.default_rng(0)
        self.speed = speed
        self.turn = turn
        self.felt_turn = turn + turn_error
        self.rows = []
        self.store = get_typestore(Stores.EMPTY)
        self.store.register(typestore().fielddefs)
        self.stream("truth", 2, lambda t: self.stamped(t, "map", self.true(t)))

    def true(self, time, turn=None):
        turn = turn or self.turn
        radius = self.speed / turn
        yaw = turn * time
        return matrix(radius * np.sin(yaw), radius * (1 - np.cos(yaw)), 0, 0, 0, yaw)

    def felt(self, time):
        return matrix(3, 1) @ self.true(time, self.felt_turn)

    def noisy(self, pose, deviation=0.02):
        return pose @ matrix(*self.rng.normal(size=6) * deviation)

    def stamped(self, time, frame, pose):
        return make("geometry_msgs/msg/PoseStamped", header=header(time, frame), pose=pose_of(pose))

    def odometry(self, time, pose=None, child="base_link"):
        rates = twist(self.speed, self.felt_turn)
        return make(
            "nav_msgs/msg/Odometry",
            header=header(time, "odom"),
            child_frame_id=child,
            pose=uncertain(self.felt(time) if pose is None else pose),
            twist=make(
                "geometry_msgs/msg/TwistWithCovariance", twist=rates, covariance=np.zeros(36)
            ),
        )

    def define(self, definitions):
        for name, text in definitions.items():
            self.store.register(get_types_from_msg(text, name))
        return [self.store.types[name] for name in definitions]

    def stream(self, topic, rate, build, delay=0.0):
        topic = topic if topic.startswith("/") else f"/a/{topic}"
        times = np.arange(self.seconds * rate + 1) / rate if rate else [0.0]
        self.rows += [(stamp(t + delay), topic, m) for t in times if (m := build(t)) is not None]
        return self

    def with_wheels(self, topic="odom"):
        return self.stream(topic, 10, self.odometry)

    def with_static(self, *edges):
        return self.stream("/tf_static", 0, lambda t: transforms(t, *edges))

    def save(self):
        bag = self.folder / "bag"
        if not bag.exists():
            with Writer(bag, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
                kinds = {topic: message.__msgtype__ for _, topic, message in self.rows}
                links = {
                    t: writer.add_connection(t, k, typestore=self.store) for t, k in kinds.items()
                }
                for time, topic, message in sorted(self.rows, key=lambda row: row[0]):
                    writer.write(
                        links[topic], time, self.store.serialize_cdr(message, kinds[topic])
                    )
        return bag

    def replay(self, command, inputs, /, *options, is_ideal=False, **parameters):
        given = {"initial_pose": [0, 0, 0], "inputs": {"odom": {"type": "odometry"}, **inputs}}
        given = ideal(given | parameters) if is_ideal else given | parameters
        team = {"robots": {"a": {"truth": "truth", "parameters": given}}}
        file = self.folder / "mine.yaml"
        file.write_text(json.dumps(team))
        code, output, errors = command("replay", self.save(), "--team", file, "--json", *options)
        assert code == 0, errors
        return json.loads(output)


def warnings_of(summary):
    return " ".join(each for each in summary["warnings"] if "zero covariance" not in each)


def assert_accurate(summary, error=0.06):
    assert not warnings_of(summary), warnings_of(summary)
    assert summary["position_rmse"] < error and summary["coverage95"] >= 0.9
