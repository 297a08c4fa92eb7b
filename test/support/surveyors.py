"""Planar robots that drive among landmarks. Their geometry shares no code with the package."""

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.mapping.survey import survey
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import team_from
from support.explorers import between, plus

STEP = 0.25
WHEELS = [0.02, 0.02, 0.01]
ANCHORS = {"p": (-5, -4, 0.5), "q": (7, -4, 2), "r": (7, 10, -2), "s": (-5, 10, -1)}
NOISES = {
    "range": [0.1],
    "bearing": [0.02],
    "range_bearing": [0.1, 0.02],
    "relative_position": [0.05, 0.05],
    "relative_pose": [0.05, 0.05, 0.03],
    "position": [0.3, 0.3],
}


def weave(time):
    return 0.7, 0.2 + 0.15 * np.sin(time / 3)


def reading(kind, pose, height=0.0):
    x, y, yaw = pose
    distance = np.linalg.norm([x, y, height])
    bearing = np.arctan2(y, x)
    values = {"range": [distance], "bearing": [bearing], "range_bearing": [distance, bearing]}
    return np.array(values.get(kind, [x, y, yaw][: len(NOISES[kind])]))


class Drive:
    def __init__(self, kind="range", seed=0, marks=ANCHORS):
        self.kind = kind
        self.marks = marks
        self.rng = np.random.default_rng(seed)
        self.records = []
        self.paths = {}
        self.robots = {}

    def robot(self, name="a", seconds=45, speed=weave, start=(0, 0, 0), wheels=None, **given):
        """`wheels(time, step)` gives what they report, or None if they are silent."""
        true = np.array(start, float)
        felt = np.zeros(3)
        path = []
        for time in np.arange(0, seconds + STEP, STEP):
            path.append(true)
            forward, turn = speed(time)
            step = STEP * np.array([forward, 0.0, turn])
            told = wheels(time, step) if wheels else step
            if told is not None:
                header = self._header(time, "odom")
                parts = (felt, None), (np.zeros(3), None)
                message = messages.make_odometry(
                    make, SPACES["planar"], header, "base_link", *parts
                )
                self._add(time, f"/{name}/odom", messages.ODOMETRY, message)
                noise = self.rng.normal(size=3) * WHEELS * STEP**0.5
                felt = plus(felt, told + noise * told.any())
            true = plus(true, step)
        inputs = {"odom": {"type": "odometry", "noise": WHEELS, "max_speed": 4}}
        self.paths[name] = np.array(path)
        self.robots[name] = {"inputs": inputs, **given}
        return self

    def sees(self, name="a", targets=None, when=None, spoil=None, height=0.0, **given):
        """`when(time, target, distance)` says whether, and `spoil(time, target, values)` how."""
        source = {"type": self.kind, "noise": NOISES[self.kind], "mounting": [0, 0, 0], **given}
        self.robots[name]["inputs"]["sensor"] = source
        for index, pose in list(enumerate(self.paths[name]))[::2]:
            for target in targets or self.marks:
                there = self.paths[target][index] if target in self.paths else self.marks[target]
                relative = between(pose, np.array(there, float))
                time = index * STEP
                if when is None or when(time, target, np.hypot(*relative[:2])):
                    values = self.rng.normal(reading(self.kind, relative, height), source["noise"])
                    values = spoil(time, target, values) if spoil else values
                    self._observe(time, f"/{name}/sensor", self.kind, target, values)
        return self

    def with_fixes(self, name="a", since=0):
        self.robots[name]["inputs"]["fix"] = {"type": "position", "noise": NOISES["position"]}
        for index, pose in list(enumerate(self.paths[name]))[round(since / STEP) :: 2]:
            header = self._header(index * STEP, "map")
            place = self.rng.normal(pose, 0.3)
            fix = make(
                messages.POSE, header=header, pose=messages.make_pose(make, SPACES["planar"], place)
            )
            self._add(index * STEP, f"/{name}/fix", messages.POSE, fix)
        self.robots[name]["inputs"]["fix"]["message"] = "PoseStamped"
        return self

    def content(self, **common):
        robots = {name: {"parameters": given} for name, given in self.robots.items()}
        return {"parameters": common, "robots": robots}

    def in_order(self):
        return sorted(self.records, key=lambda each: each.time)

    def survey(self, free_network=False, **common):
        return survey(team_from(self.content(**common)), self.in_order(), free_network)

    def _header(self, time, frame):
        return messages.make_header(make, round((1000 + time) * 1e9), frame)

    def _add(self, time, topic, kind, message):
        self.records.append(Record(round((1000 + time) * 1e9), topic, kind, message))

    def _observe(self, time, topic, kind, target, values):
        fields = {"kind": kind, "target": target, "values": values, "covariance": np.zeros(0)}
        message = make(messages.OBSERVATION, header=self._header(time, "sensor"), **fields)
        self._add(time, topic, messages.OBSERVATION, message)
