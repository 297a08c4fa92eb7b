"""Teams on poses whose noise and initial errors are drawn, scored against the truth."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.report import Report
from oci_fusion.estimator.stated_noise import read_covariance
from oci_fusion.evaluation.methods.central import CentralFilter
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import SPACES
from oci_fusion.settings.parameters import flatten, settings_from
from oci_fusion.settings.robot import SECOND

STEP = SECOND // 8
BEGIN = 1000 * SECOND


@dataclass
class Sense:
    """`spoil(time, values, rng)` may change a reading, or return None to withhold it."""

    type: str
    noise: tuple = (0.05, 0.02)
    targets: tuple = ("",)
    every: int = 4  # steps; the first falls in the middle of a tick
    delay: tuple = (0.0, 0.0)
    spoil: Any = None
    bias: float = 0.0  # the share of the variance that is constant
    options: dict = field(default_factory=dict)


@dataclass
class Mover:
    """`guess` is the deviation of its initial pose; None if it has none."""

    at: tuple = (0.0, 0.0)
    speed: Any = (0.5, 0.1)  # forward and turning, or a function of time
    guess: tuple | None = (0.1, 0.05)
    senses: dict = field(default_factory=dict)
    noise: tuple = (0.03, 0.02)
    carried: tuple | None = None  # when, and by what x, y and yaw
    silent: tuple = (0.0, 0.0)
    tilt: float = 0.0
    rests: bool = False  # standing, its wheels report exactly no motion
    options: dict = field(default_factory=dict)


class World:
    def __init__(
        self,
        movers,
        seed=0,
        space="planar",
        landmarks=None,
        central=False,
        relative=False,
        **common,
    ):
        self.relative = relative
        self.movers = movers
        self.space = SPACES[space]
        self.rng = np.random.default_rng(seed)
        self.central = CentralFilter(self.space) if central else None
        self.now = BEGIN
        self.rows = []
        self._pending = []
        self._biases = {}
        self.true = {}
        self.felt = {}
        self.estimators = {}
        self.spoke = {}
        self.marks = {name: self.pose(*at) for name, at in (landmarks or {}).items()}
        common |= {"pose_space": space, "sensor_lag": 0.125, "report_repeats": 0}
        common["landmarks"] = {name: self.space.vector(at) for name, at in self.marks.items()}
        for name, mover in movers.items():
            self.true[name] = self.pose(*mover.at, yaw=self.rng.uniform(-3, 3), roll=mover.tilt)
            self.felt[name] = self.pose(50.0, 0.0)
            self.estimators[name] = self._estimator(name, mover, common)
            self._give_odometry(name)

    def pose(self, x, y, z=0.0, yaw=0.0, roll=0.0):
        whole = np.array([x, y, z, *Rotation.from_euler("xz", (roll, yaw)).as_rotvec()])
        return self.space.matrix(whole[list(self.space.axes)])

    def draw(self, deviations, angular):
        return self.rng.normal(size=len(angular)) * np.where(angular, *deviations[::-1])

    def run(self, seconds):
        truths = {self.now: dict(self.true)}
        for step in range(1, round(seconds * SECOND / STEP) + 1):
            self.now += STEP
            for name in self.movers:
                self._move(name)
            truths[self.now] = dict(self.true)
            for name, mover in self.movers.items():
                for source, sense in mover.senses.items():
                    for target in sense.targets if step % sense.every == 2 % sense.every else ():
                        self._observe(name, source, sense, target)
            for due, name, reading in self._pending:
                if due <= self.now:
                    self.estimators[name].add_measurement(reading, self.now)
            self._pending = [each for each in self._pending if each[0] > self.now]
            for name, fused in self._exchange():
                self._score(name, "fused", fused.estimate, truths[fused.estimate.stamp][name])
                self._score_neighbors(name, truths)
            for name, estimator in self.estimators.items() if step % 4 == 3 else ():
                live = estimator.output.at(self.now)
                if live:
                    self._score(name, "live", live, self.true[name])
        return self

    @property
    def time(self):
        return (self.now - BEGIN) / SECOND

    def causes(self, name, source="estimator"):
        return {cause for where, cause in self.estimators[name].health.faults if where == source}

    def last(self, name):
        return [row for row in self.rows if row.robot == name][-1]

    def _estimator(self, name, mover, common):
        inputs = {"odom": {"type": "odometry", "noise": mover.noise, "max_speed": 8}}
        for source, sense in mover.senses.items():
            inputs[source] = {
                "type": sense.type,
                "correlated_fraction": sense.bias,
                **sense.options,
            }
        given = {**common, "robot_name": name, "inputs": inputs, "initial_independent": True}
        if self.central:
            given["neighbors"] = list(self.movers)
        if mover.guess:
            guess = self.space.corrected(
                self.true[name], self.draw(mover.guess, self.space.angular)
            )
            given |= {"initial_pose": self.space.vector(guess), "initial_noise": mover.guess}
        settings = settings_from(flatten(given) | mover.options)
        make_tick = (lambda *_: self.central) if self.central else OciTick
        return Estimator(settings, 0, make_tick, by_radio=not self.central)

    def _move(self, name):
        mover = self.movers[name]
        space = self.space
        dt = STEP / SECOND
        twist = np.zeros(space.dof)
        twist[[0, -1]] = mover.speed(self.time) if callable(mover.speed) else mover.speed
        self.true[name] = self.true[name] @ space.exp(twist * dt)
        if mover.carried and self.time == mover.carried[0]:
            jump = np.zeros(space.dof)
            jump[[0, 1, -1]] = mover.carried[1:]
            self.true[name] = space.corrected(self.true[name], jump)
        noise = self.draw(mover.noise, space.angular) * np.sqrt(dt)
        noise *= twist.any() or not mover.rests
        self.felt[name] = self.felt[name] @ space.exp(twist * dt + noise)
        if not mover.silent[0] < self.time < mover.silent[1]:
            self._give_odometry(name)

    def _give_odometry(self, name):
        unstated = read_covariance(np.zeros((self.space.dof,) * 2))
        sample = Sample(self.now, self.space.vector(self.felt[name]).tolist(), unstated)
        self.estimators[name].add_odometry("odom", sample, self.now)

    def _observe(self, name, source, sense, target):
        kind = KINDS[sense.type]
        space = self.space
        relative = self.true[name]
        if target:
            relative = space.between(relative, {**self.true, **self.marks}[target])
        angular = kind.angular(space)
        bias = self._biases.setdefault((name, source, target), self.draw(sense.noise, angular))
        noise = (
            np.sqrt(1 - sense.bias) * self.draw(sense.noise, angular) + np.sqrt(sense.bias) * bias
        )
        values = kind.perturbed(space, relative[None], noise[None])[0]
        if sense.spoil is None or (values := sense.spoil(self.time, values, self.rng)) is not None:
            whiten = np.diag(1 / np.where(angular, *sense.noise[::-1]))
            due = self.now + round(self.rng.uniform(*sense.delay) * SECOND)
            self._pending.append((due, name, Measurement(source, self.now, target, values, whiten)))

    def _exchange(self):
        """The central filter must have every report before any robot asks it."""
        events = [
            (name, e) for name, each in self.estimators.items() for e in each.advance(self.now)
        ]
        for report in (event for _, event in events if isinstance(event, Report)):
            self.spoke.setdefault(report.name.robot, []).append(self.time)
            if self.central:
                self.central.collect(report)
            for estimator in self.estimators.values():
                estimator.add_report(report, self.now)
        events += [
            (name, e) for name, each in self.estimators.items() for e in each.advance(self.now)
        ]
        return [(name, event) for name, event in events if isinstance(event, Fused)]

    def _score_neighbors(self, name, truths):
        for other, seen in (
            self.estimators[name].output.relative_poses.items() if self.relative else ()
        ):
            base, there = (truths[seen.estimate.stamp][each] for each in (name, other))
            assert seen.on_base_axes
            self._score(name, "relative", seen.estimate, np.linalg.inv(base) @ there)

    def _score(self, name, output, estimate, truth):
        space = self.space
        d = self.space.dimensions
        error = space.error(space.matrix(estimate.pose), truth)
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


class Row(NamedTuple):
    robot: str
    output: str
    time: float
    nees: float
    covered: bool
    error: float
    bound: float
    heading: float


def assert_honest(worlds, since=0.0, least=0.0, outputs=("fused", "live")):
    """Each output, pooled over the robots and runs."""
    for output in outputs:
        rows = [r for world in worlds for r in world.rows if r.output == output and r.time >= since]
        nees, coverage = np.mean([(row.nees, row.covered) for row in rows], 0)
        assert least <= nees <= 1.3 and coverage >= 0.9, (output, nees, coverage)


def drawn_runs(count, seconds, movers, **options):
    return [World(movers, seed, **options).run(seconds) for seed in range(count)]
