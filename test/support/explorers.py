"""Planar robots that start at their own origins. The geometry shares no code with the package."""

from itertools import permutations

import numpy as np

from oci_fusion import Robot

STEP = 0.25
WHEELS = np.array([0.02, 0.02, 0.01])
NOISES = {"relative_pose": [0.05, 0.05, 0.02], "range_bearing": [0.05, 0.02], "range": [0.05]}
NOISES |= {"relative_position": [0.05, 0.05], "pose": [0.05, 0.05, 0.02]}


def always(*_):
    return True


def never(*_):
    return False


def plus(a, b):
    cos = np.cos(a[2])
    sin = np.sin(a[2])
    return np.array([a[0] + cos * b[0] - sin * b[1], a[1] + sin * b[0] + cos * b[1], a[2] + b[2]])


def between(a, b):
    x, y, _ = plus([0, 0, -a[2]], b - a)
    return np.array([x, y, wrapped(b[2] - a[2])])


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Explorers:
    """`sees` and `hears` take two names and the time. `nees` has each robot's for every step."""

    def __init__(self, names, kind="relative_pose", seed=0, turn=0.3, gliders="", **parameters):
        self.rng = np.random.default_rng(seed)
        self.kind = kind
        self.gliders = gliders
        self.time = 100.0
        self.parameters = parameters
        self.true = {name: self.rng.uniform(-4, 4, 3) for name in names}
        self.turns = {name: turn * (-1) ** i * (1 + 0.3 * i) for i, name in enumerate(names)}
        self.robots = {}
        self.felt = {}
        self.origins = {("", 0): np.zeros(3)}
        self.nees = {name: [] for name in names}
        for name in names:
            self.start(name)

    def start(self, name):
        inputs = {
            "odom": {"type": "odometry", "noise": WHEELS.tolist()},
            "peers": {"type": self.kind, "noise": NOISES[self.kind]},
            "fix": {"type": "pose", "noise": NOISES["pose"]},
        }
        if name in self.gliders:
            del inputs["odom"]
        given = {"robot_name": name, "own_origin": True, "inputs": inputs}
        self.robots[name] = Robot(given | self.parameters)
        self.felt[name] = np.zeros(3)
        self.origins[name, round(self.time * 1e9)] = self.true[name]

    def run(self, seconds, sees=always, hears=always, fixes=never, spoil=None):
        for _ in range(round(seconds / STEP)):
            self._sense(sees, fixes, spoil)
            for name, robot in self.robots.items():
                for packet in robot.step(self.time):
                    for other, receiver in self.robots.items():
                        if other != name and hears(other, name, self.time - 100):
                            receiver.receive(packet, self.time)
            self._score()
            self._drive()
        return self

    @property
    def frames(self):
        return {name: robot.estimate.frame for name, robot in self.robots.items()}

    def merges(self, name):
        return list(self.robots[name]._estimator.output.merges)

    def assert_honest(self):
        """Of one run, so a wrong merge fails it and an unlucky draw does not."""
        for name, nees in self.nees.items():
            assert len(nees) > 10 and max(nees) < 8 and np.mean(nees) < 3, name

    def _sense(self, sees, fixes, spoil):
        for name, robot in self.robots.items():
            if name not in self.gliders:
                robot.odometry("odom", self.time, self.felt[name])
            if fixes(name, self.time - 100):
                robot.observe("fix", self.time, self.rng.normal(self.true[name], NOISES["pose"]))
        for a, b in permutations(self.robots, 2):
            if sees(a, b, self.time - 100):
                x, y, _ = pose = between(self.true[a], self.true[b])
                noise = NOISES[self.kind]
                values = [np.hypot(x, y), np.arctan2(y, x)] if "range" in self.kind else pose
                values = self.rng.normal(values[: len(noise)], noise)
                values = spoil(values, self.time - 100) if spoil else values
                self.robots[a].observe("peers", self.time, values, b)

    def _score(self):
        for name, robot in self.robots.items():
            estimate = robot.estimate
            if estimate and estimate.time == self.time:
                true = between(self.origins[robot._estimator.output.frame[:2]], self.true[name])
                error = true - estimate.pose
                error[2] = wrapped(error[2])
                self.nees[name].append(error @ np.linalg.solve(estimate.covariance, error) / 3)

    def _drive(self):
        self.time += STEP
        for name, turn in self.turns.items():
            step = STEP * np.array([0.6, 0.0, turn])
            self.true[name] = plus(self.true[name], step)
            self.felt[name] = plus(self.felt[name], self.rng.normal(step, WHEELS * STEP**0.5))
