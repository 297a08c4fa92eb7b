"""Recordings of planar robots that drive among landmarks, drawn by a `World`."""

from functools import cached_property
from itertools import chain

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.mapping.survey import survey
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import team_from
from support.geometry import Space
from support.world import Mover, Sense, World, always

WHEELS = (0.02, 0.01)
ANCHORS = {"p": (-5, -4, 0.5), "q": (7, -4, 2), "r": (7, 10, -2), "s": (-5, 10, -1)}
NOISES = {  # of a length and of an angle
    "range": (0.1, 0.0),
    "bearing": (0.0, 0.02),
    "range_bearing": (0.1, 0.02),
    "relative_position": (0.05, 0.0),
    "relative_pose": (0.05, 0.03),
}


def weave(time):
    return 0.7, 0.2 + 0.15 * np.sin(time / 3)


class Drive:
    """`robots` holds each robot's parameters, which a test may change. They say that the
    sensors and the listed landmarks are ideal."""

    def __init__(self, kind="range", seconds=45, seed=0, marks=ANCHORS):
        self.kind = kind
        self.marks = marks
        self.robots = {}
        self._seconds = seconds
        self._seed = seed
        self._movers = {}

    def robot(self, name="a", speed=weave, start=(0, 0, 0), wheels=None, **given):
        self._movers[name] = Mover(
            start[:2], speed, None, noise=WHEELS, yaw=start[2], rests=True, wheels=wheels
        )
        inputs = {"odom": {"type": "odometry", "noise": WHEELS, "max_speed": 4, "calibrate": False}}
        self.robots[name] = {"inputs": inputs, **given}
        return self

    def sees(self, name="a", targets=None, when=always, spoil=None, rise=0.0, **given):
        """`spoil` takes the time, the target and the values."""
        noise = NOISES[self.kind]
        for target in targets or self.marks:

            def spoiled(time, values, _, target=target):
                return spoil(time, target, values) if spoil else values

            sense = Sense(self.kind, noise, (target,), 2, when=when, spoil=spoiled, rise=rise)
            self._movers[name].senses[f"sensor{len(self._movers[name].senses)}"] = sense
        deviations = np.where(Space("planar").angles_among(self.kind), *noise[::-1])
        source = {"type": self.kind, "noise": deviations.tolist(), "mounting": [0, 0, 0]}
        self.robots[name]["inputs"]["sensor"] = source | {"calibrate": False} | given
        return self

    def with_fixes(self, name="a", since=0):
        sense = Sense("position", (0.3, 0.0), every=2, when=lambda time, *_: time >= since)
        self._movers[name].senses["fix"] = sense
        source = {"type": "position", "noise": 0.3, "message": "PoseStamped", "calibrate": False}
        self.robots[name]["inputs"]["fix"] = source
        return self

    @cached_property
    def records(self):
        marks = {name: (x, y, 0, yaw) for name, (x, y, yaw) in self.marks.items()}
        world = World(self._movers, self._seed, landmarks=marks, rate=4)
        return [self._record(each) for each in chain(*world.readings(self._seconds))]

    def content(self, **common):
        robots = {name: {"parameters": given} for name, given in self.robots.items()}
        return {"parameters": {"landmark_noise": 0.0} | common, "robots": robots}

    def survey(self, free_network=False, **common):
        return survey(team_from(self.content(**common)), self.records, free_network)

    def _record(self, reading):
        stamp, robot, source, values, target, _ = reading
        space = SPACES["planar"]
        if source == "odom":
            header = messages.make_header(make, stamp, "odom")
            parts = (values, None), (np.zeros(3), None)
            message = messages.make_odometry(make, space, header, "base_link", *parts)
            return Record(stamp, f"/{robot}/odom", messages.ODOMETRY, message)
        if source == "fix":
            header = messages.make_header(make, stamp, "map")
            pose = messages.make_pose(make, space, np.append(values, 0.0))
            message = make(messages.POSE, header=header, pose=pose)
            return Record(stamp, f"/{robot}/fix", messages.POSE, message)
        header = messages.make_header(make, stamp, "sensor")
        fields = {"kind": self.kind, "target": target, "values": values, "covariance": np.zeros(0)}
        message = make(messages.OBSERVATION, header=header, **fields)
        return Record(stamp, f"/{robot}/sensor", messages.OBSERVATION, message)
