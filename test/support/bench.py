"""One robot's frontend and estimator, fed with real ROS messages on a clock that the test moves."""

import copy

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.conversion.codecs.compact import decode_compact_report
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.ros.runtime import make
from oci_fusion.settings.parameters import flatten, settings_from
from oci_fusion.settings.robot import SECOND
from support.ideal import ideal

START = 1000 * SECOND
STEP = SECOND // 20
INPUTS = {"odom": {"type": "odometry"}, "fix": {"type": "pose"}, "seen": {"type": "range_bearing"}}


class Bench:
    """The robot drives along x at 1 m/s from `position`, unless told otherwise."""

    def __init__(self, name="a", position=(0.0, 0.0), incarnation=0, is_ideal=False, **parameters):
        if parameters.get("pose_space") == "spatial":
            position = (*position, 0.0)
        usual = {
            "robot_name": name,
            "inputs": INPUTS,
            "initial_pose": list(position),
            "initial_independent": True,
        }
        given = flatten(usual) | flatten(parameters)
        self.use(settings_from(ideal(given) if is_ideal else given), incarnation)
        self.now = START - STEP
        self.fused = []
        self.sent = []
        self.truth = self.vector(*position)
        self.in_odom = self.vector(10.0)
        self.velocity = self.vector(1.0)

    def use(self, settings, incarnation=0):
        self.settings = settings
        self.space = settings.space
        self.estimator = Estimator(settings, incarnation)
        self.frontend = Frontend(self.estimator)
        self.health = self.estimator.health
        self.codec = self.frontend.codec

    def vector(self, *leading):
        return np.pad(np.array(leading, float), (0, self.space.dof - len(leading)))

    def header(self, stamp=None, frame=""):
        return messages.make_header(make, self.now if stamp is None else stamp, frame)

    def odometry(self):
        return messages.make_odometry(
            make, self.space, self.header(), "", (self.in_odom, None), (self.velocity, None)
        )

    def fix(self, deviation=0.05, pose=None):
        covariance = deviation**2 * np.eye(self.space.dof)
        pose = messages.make_uncertain_pose(
            make, self.space, self.truth if pose is None else pose, covariance
        )
        return make(messages.POSE_WITH_COVARIANCE, header=self.header(frame="map"), pose=pose)

    def observation(self, target, values, kind="", covariance=()):
        fields = {"kind": kind, "target": target, "values": values, "covariance": list(covariance)}
        return make(messages.OBSERVATION, header=self.header(), **fields)

    def give(self, topic, message):
        return self.frontend.receive(topic, message, self.now)

    def step(self, odometry=True):
        """Returns the reports that the robot sent, as messages."""
        if self.now >= START:
            move = self.space.exp(self.velocity * STEP / SECOND)
            self.truth, self.in_odom = (
                self.space.vector(self.space.matrix(p) @ move) for p in (self.truth, self.in_odom)
            )
        self.now += STEP
        if odometry:
            self.give("odom", self.odometry() if odometry is True else odometry(self.odometry()))
        events = self.estimator.advance(self.now)
        self.fused += [event for event in events if isinstance(event, Fused)]
        sent = [m for e in events if not isinstance(e, Fused) for m in self.codec.encode(make, e)]
        self.sent += sent
        return sent

    def run(self, seconds, each_step=None, **options):
        for _ in range(round(seconds * SECOND / STEP)):
            self.step(**options)
            if each_step:
                each_step(self)
        return self

    @property
    def estimate(self):
        return self.estimator.output.at(self.now)

    @property
    def nees(self):
        estimate = self.estimate
        error = self.space.error(self.space.matrix(estimate.pose), self.space.matrix(self.truth))
        return error @ np.linalg.solve(estimate.covariance, error)

    def causes(self, source):
        return {cause for topic, cause in self.health.faults if topic == source} - {
            "zero covariance"
        }


def with_fixes(bench):
    bench.give("fix", bench.fix())


def run_together(benches, seconds, each_step=None, tamper=None):
    for _ in range(round(seconds * SECOND / STEP)):
        sent = [(bench, report) for bench in benches for report in bench.step()]
        for sender, report in sent:
            for bench in benches:
                message = (
                    tamper(copy.deepcopy(report)) if tamper and bench is not sender else report
                )
                if message is not None:
                    bench.frontend.receive_report("report", message, bench.now)
        if each_step:
            each_step(*benches)


def assert_same_estimate(first, second, tolerance=1e-12):
    np.testing.assert_allclose(first.estimate.pose, second.estimate.pose, 0, tolerance)
    np.testing.assert_allclose(first.estimate.covariance, second.estimate.covariance, 0, tolerance)


def assign(message, path, value):
    """Sets a field such as `pose.covariance.0`, and returns the message."""
    *parents, last = path.split(".")
    owner = message
    for name in parents:
        owner = owner[int(name)] if name.isdigit() else getattr(owner, name)
    if last.isdigit():
        owner[int(last)] = value
    else:
        setattr(owner, last, value)
    return message


def last_report(bench):
    """The last one that the robot sent, as its neighbours read it."""
    return decode_compact_report(bench.settings, bench.sent[::-1])
