"""The driver of synthetic robots. It draws all noise and initial errors, runs a `Robot` for each,
and scores every output against the truth, in the frame that the output names."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from oci_fusion import Robot
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.report import MAP_FRAME
from oci_fusion.evaluation.methods.central import CentralFilter
from oci_fusion.models.spaces import SPACES
from oci_fusion.settings.parameters import flatten
from oci_fusion.settings.robot import SECOND
from support.geometry import Space, between, displaced, error_of, matrix, moved_by

BEGIN = 1000 * SECOND


def always(*_):
    return True


def never(*_):
    return False


@dataclass
class Sense:
    type: str
    noise: tuple = (0.05, 0.02)  # of a length and of an angle
    targets: tuple = ("",)
    every: int = 4  # steps; the first falls in the middle of a tick
    delay: tuple = (0.0, 0.0)
    when: Any = always  # takes the time, the target and its distance
    spoil: Any = None  # takes the time, the values and the generator
    bias: float = 0.0  # the share of the variance that is constant
    rise: float = 0.0  # of its targets above a planar robot's sensor
    stamped_late: float = 0.0  # seconds after its moment
    stated: Any = None  # takes the time, and gives the factor on the noise that a message states
    options: dict = field(default_factory=dict)


@dataclass
class Mover:
    at: tuple = (0.0, 0.0)
    speed: Any = (0.5, 0.1)  # forward and turning, or a function of time
    guess: tuple | None = (0.1, 0.05)  # the deviation of its initial pose, if it has one
    senses: dict = field(default_factory=dict)
    noise: tuple | None = (0.03, 0.02)  # of its odometry, if it has any
    carried: tuple | None = None  # when, and by what x, y and yaw
    silent: tuple = (0.0, 0.0)
    yaw: float | None = None  # drawn, by default
    tilt: float = 0.0
    rests: bool = False  # standing, its wheels report exactly no motion
    wheels: Any = None  # takes the time and the true step, and returns the one that they feel
    options: dict = field(default_factory=dict)


class Reading(NamedTuple):
    stamp: int
    robot: str
    input: str
    values: np.ndarray
    target: str = ""
    covariance: Any = None


class Row(NamedTuple):
    robot: str
    output: str
    time: float
    nees: float
    covered: bool
    error: float
    bound: float
    heading: float


class World:
    """`landmarks` maps names to x, y, and optionally z and yaw. `common` are parameters.

    The robots know that their sensors and landmarks are ideal, unless they have the `defaults`.
    """

    def __init__(
        self,
        movers,
        seed=0,
        space="planar",
        landmarks=None,
        central=False,
        relative=False,
        rate=8,
        defaults=False,
        **common,
    ):
        self.movers = movers
        self.space = Space(space)
        self.rng = np.random.default_rng(seed)
        self.now = BEGIN
        self.rows = []
        self.robots = {}
        self.true = {}
        self.truths = {BEGIN: self.true}
        self.spoke = defaultdict(list)
        self.marks = {name: self._pose(*at) for name, at in (landmarks or {}).items()}
        self._scores_neighbors = relative
        self._central = CentralFilter(SPACES[space]) if central else None
        self._step = SECOND // rate
        self._felt = {}
        self._biases = {}
        self._pending = []
        listed = {name: self.space.vector(at) for name, at in self.marks.items()}
        self._first_parameters = {}
        usual = {"pose_space": space, "sensor_lag": 1 / rate, "report_repeats": 0}
        self._ideal = {} if defaults else {"calibrate": False}
        usual |= {} if defaults else {"landmark_noise": 0.0}
        self._common = usual | {"landmarks": listed} | common
        for name, mover in movers.items():
            yaw = self.rng.uniform(-3, 3) if mover.yaw is None else mover.yaw
            self.true[name] = self._pose(*mover.at, yaw=yaw, roll=mover.tilt)
            self.start(name)

    @property
    def time(self):
        return (self.now - BEGIN) / SECOND

    @property
    def estimators(self):
        return {name: robot._estimator for name, robot in self.robots.items()}

    @property
    def frames(self):
        return {name: robot.estimate.frame for name, robot in self.robots.items()}

    def causes(self, name, source="estimator"):
        return {cause for where, cause in self.estimators[name].health.faults if where == source}

    def last(self, name):
        return [row for row in self.rows if row.robot == name][-1]

    def start(self, name, as_at_first=False):
        """Switches a robot on, or on again. Its first pose is drawn anew, unless `as_at_first`."""
        mover = self.movers[name]
        given = {"robot_name": name, "inputs": self.inputs_of(name), "initial_independent": True}
        if self._central:
            given["neighbors"] = list(self.movers)
        if mover.guess:
            error = self.space.padded(self._draw(mover.guess, self.space.angular))
            guess = self.space.vector(displaced(self.true[name], error))
            given |= {"initial_pose": guess, "initial_noise": mover.guess}
        first = self._first_parameters.setdefault(name, given | {"initial_independent": False})
        given = first if as_at_first else given
        robot = Robot(flatten(given) | flatten(self._common) | mover.options)
        if self._central:
            robot._estimator = Estimator(
                robot._settings, 0, lambda *_: self._central, by_radio=False
            )
            robot._codec.encode = lambda _, report, __: [report]
        robot._estimator.advance = self._scoring(name, robot._estimator)
        self.robots[name] = robot
        self._felt[name] = matrix(50.0)
        self._report_odometry(name)

    def inputs_of(self, name):
        mover = self.movers[name]
        inputs = {}
        if mover.noise:
            inputs["odom"] = {
                "type": "odometry",
                "noise": mover.noise,
                "max_speed": 8,
            } | self._ideal
        for source, sense in mover.senses.items():
            noise = np.where(self.space.angles_among(sense.type), *sense.noise[::-1]).tolist()
            usual = {"type": sense.type, "noise": noise, "correlated_fraction": sense.bias}
            inputs[source] = usual | self._ideal | sense.options
        return inputs

    def readings(self, seconds, sees=always):
        """Moves the world on, and yields what the robots get in each step. No filter runs."""
        if self.now == BEGIN:
            yield self._arrivals(sees)
        for _ in range(round(seconds * SECOND / self._step)):
            self.now += self._step
            self.true = self.truths[self.now] = dict(self.true)
            for name in self.robots:
                self._move(name)
            yield self._arrivals(sees)

    def run(self, seconds, sees=always, hears=always):
        """`sees` and `hears` take a robot, the other end and the time. A fix's other end is ""."""
        for readings in self.readings(seconds, sees):
            for stamp, name, source, values, target, covariance in readings:
                if source == "odom":
                    self.robots[name].odometry(source, stamp / SECOND, values)
                else:
                    self.robots[name].observe(source, stamp / SECOND, values, target, covariance)
            self._exchange(hears)
            self._score_live_poses()
        return self

    def _pose(self, x, y, z=0.0, yaw=0.0, roll=0.0):
        if self.space.dimensions == 2:
            return matrix(x, y, 0, 0, 0, yaw)
        return matrix(x, y, z, 0, 0, yaw) @ matrix(0, 0, 0, roll, 0, 0)

    def _draw(self, deviations, angular):
        return self.rng.normal(size=len(angular)) * np.where(angular, *deviations[::-1])

    def _move(self, name):
        mover = self.movers[name]
        space = self.space
        seconds = self._step / SECOND
        step = np.zeros(space.dof)
        step[[0, -1]] = mover.speed(self.time) if callable(mover.speed) else mover.speed
        step *= seconds
        self.true[name] = self.true[name] @ moved_by(space.padded(step))
        if mover.carried and self.time == mover.carried[0]:
            _, x, y, yaw = mover.carried
            self.true[name] = displaced(self.true[name], np.array([x, y, 0, 0, 0, yaw]))
        felt = mover.wheels(self.time, step) if mover.wheels else step
        if mover.noise is None or felt is None:
            return
        noise = self._draw(mover.noise, space.angular) * np.sqrt(seconds)
        if felt.any() or not mover.rests:
            self._felt[name] = self._felt[name] @ moved_by(space.padded(felt + noise))
        if not mover.silent[0] < self.time < mover.silent[1]:
            self._report_odometry(name)

    def _report_odometry(self, name):
        if self.movers[name].noise:
            pose = self.space.vector(self._felt[name])
            self._pending.append((self.now, Reading(self.now, name, "odom", pose)))

    def _arrivals(self, sees):
        for name in self.robots:
            self._sense(name, sees)
        due = [reading for arrival, reading in self._pending if arrival <= self.now]
        self._pending = [each for each in self._pending if each[0] > self.now]
        return due

    def _sense(self, name, sees):
        step = (self.now - BEGIN) // self._step
        for source, sense in self.movers[name].senses.items():
            if step % sense.every == 2 % sense.every:
                for target in sense.targets:
                    if sees(name, target, self.time):
                        self._observe(name, source, sense, target)

    def _observe(self, name, source, sense, target):
        relative = self.true[name]
        if target:
            relative = between(relative, (self.true | self.marks)[target])
            relative[2, 3] += sense.rise
        if not sense.when(self.time, target, np.hypot(*relative[:2, 3])):
            return
        angular = self.space.angles_among(sense.type)
        bias = self._biases.setdefault((name, source, target), self._draw(sense.noise, angular))
        white = self._draw(sense.noise, angular)
        noise = np.sqrt(1 - sense.bias) * white + np.sqrt(sense.bias) * bias
        factor = sense.stated(self.time) if sense.stated else 1.0
        variances = np.square(factor * np.where(angular, *sense.noise[::-1]))
        values = self.space.measurement(sense.type, relative, factor * noise)
        if sense.spoil:
            values = sense.spoil(self.time, values, self.rng)
        stamp = self.now + round(sense.stamped_late * SECOND)
        arrival = stamp + round(self.rng.uniform(*sense.delay) * SECOND)
        covariance = np.diag(variances) if sense.stated else None
        self._pending.append((arrival, Reading(stamp, name, source, values, target, covariance)))

    def _exchange(self, hears):
        """Every report is made before any is delivered, as a central filter needs."""
        time = self.now / SECOND
        sent = [(name, each) for name, robot in self.robots.items() for each in robot.step(time)]
        for sender, packet in sent:
            self.spoke[sender].append(self.time)
            if self._central:
                self._central.collect(packet)
            for name, robot in self.robots.items():
                if self._central:
                    robot._estimator.add_report(packet, self.now)
                elif name != sender and hears(name, sender, self.time):
                    robot.receive(packet, time)
        for robot in self.robots.values() if sent else ():
            assert not robot.step(time)

    def _scoring(self, name, estimator):
        """Returns the estimator's `advance`, made to score each fusion. `Robot` shows only the last
        of a step."""
        advance = estimator.advance

        def advance_and_score(now):
            events = advance(now)
            for fused in (each for each in events if isinstance(each, Fused)):
                self._score_pose(name, "fused", fused.estimate, fused.frame)
                if self._scores_neighbors:
                    self._score_neighbors(name, estimator.output.relative_poses)
            return events

        return advance_and_score

    def _score_neighbors(self, name, relative_poses):
        for other, seen in relative_poses.items():
            true = self.truths[seen.estimate.stamp]
            assert seen.on_base_axes
            self._score(name, "relative", seen.estimate, between(true[name], true[other]))

    def _score_live_poses(self):
        """Scores them in the last step of each tick, when they are least certain."""
        for name, estimator in self.estimators.items():
            if (self.now + self._step) % estimator.settings.period_ns == 0:
                live = estimator.output.at(self.now)
                if live:
                    self._score_pose(name, "live", live, estimator.output.frame)

    def _score_pose(self, name, output, estimate, frame):
        truth = self.truths[estimate.stamp][name]
        if frame != MAP_FRAME:
            founder, founded = frame.robot, frame.born
            truth = between(self.truths[founded][founder], truth)
        self._score(name, output, estimate, truth)

    def _score(self, name, output, estimate, truth):
        space = self.space
        d = space.dimensions
        error = error_of(space.matrix(estimate.pose), truth)[space.axes]
        bound = estimate.covariance
        nees = error @ np.linalg.solve(bound, error)
        self.rows.append(
            Row(
                robot=name,
                output=output,
                time=(estimate.stamp - BEGIN) / SECOND,
                nees=nees / space.dof,
                covered=nees < chdtri(space.dof, 0.05),
                error=np.linalg.norm(error[:d]),
                bound=np.sqrt(bound[:d, :d].trace()),
                heading=np.sqrt(bound[-1, -1]),
            )
        )


def assert_honest(worlds, since=0.0, least=0.0, outputs=("fused", "live")):
    """Judges each output, pooled over the robots and runs."""
    for output in outputs:
        rows = [r for world in worlds for r in world.rows if r.output == output and r.time >= since]
        nees, coverage = np.mean([(row.nees, row.covered) for row in rows], 0)
        assert least <= nees <= 1.3 and coverage >= 0.9, (output, nees, coverage)


def drawn_runs(count, seconds, movers, **options):
    return [World(movers, seed, **options).run(seconds) for seed in range(count)]
