"""Teams that only translate, so that the filter is exactly linear and its errors are known.

Every random quantity is a matrix over one long vector of independent unit draws. Its product
with itself is its exact covariance, and its product with the draws is its value in this run.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from oci_fusion.conversion.codecs.compact import CompactCodec, decode_compact_report
from oci_fusion.estimator.estimator import Estimator, Fused
from oci_fusion.estimator.fusion.stacking import stack_all_poses
from oci_fusion.estimator.fusion.tick import OciTick
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.report import SLOTS, Report
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.estimator.stated_noise import read_covariance
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.models.augmented_states import AugmentedState, no_effect
from oci_fusion.models.map_errors import key_of
from oci_fusion.models.spaces import SPACES, PoseSpace
from oci_fusion.models.state import FORGOTTEN
from oci_fusion.recordings.records import make
from oci_fusion.settings.inputs import OdometryInput, SensorInput
from oci_fusion.settings.robot import SECOND, Settings
from support.gauss_markov import SPEED_TIME, discretised, path_noise
from support.problems import excess

ODOMETRY_NOISE = np.array([0.2, 0.1])
NOISE_FACTOR = np.array([[0.1, 0.0], [0.05, 0.2]])
SLOT = 0.5 / SLOTS
FIRST_TICK = 100


def offset(space, values):
    return np.broadcast_to(np.eye(2), (*values.shape, 2))


# Robot 0's fix wanders and its odometry slides; robot 2's camera is off.
SENSOR_STATES = {
    0: (
        AugmentedState("wander", "fix", offset, (0.0, 0.0), (0.3, 0.2), 4.0),
        AugmentedState("slide", "odom", offset, (0.1, 0.0), (0.2, 0.1), 100.0),
    ),
    2: (AugmentedState("shift", "camera", offset, (0.0, -0.1), (0.2, 0.2), 30.0),),
}
# Each link has an offset of its own.
LINK_OFFSETS = {
    i: SENSOR_STATES.get(i, ())
    + tuple(
        AugmentedState(f"to_{j}", "camera", offset, (0.0, 0.0), (0.4, 0.3), 1e5, str(j))
        for j in range(4)
        if j != i
    )
    for i in range(4)
}
# Robot 0's fix has a bias that counts in its stated deviations. It and robot 2's camera are late.
USUAL_STATES = {
    0: (
        AugmentedState("fix.wander", "fix", offset, (0.0, 0.0), (1.0, 1.0), 4.0, least=(0.0, 0.15)),
        AugmentedState("fix.delay", "fix", no_effect, (0.05,), (0.1,), 1e5),
    ),
    2: (AugmentedState("camera.delay", "camera", no_effect, (0.0,), (0.1,), 1e5),),
}
LANDMARKS = {"m": (3.0, 1.0), "n": (-2.0, 4.0)}
LANDMARK_NOISE = {"m": (0.3, 0.2), "n": (0.1, 0.4)}
UNSTATED = read_covariance(np.zeros((2, 2)))


class Translation(PoseSpace):
    name = "translation"
    dimensions = 2
    axes = (0, 1)

    def rotation(self, angles):
        return np.broadcast_to(np.eye(2), (*angles.shape[:-1], 2, 2))

    arc = rotation

    def angles(self, rotation):
        return np.zeros((*rotation.shape[:-2], 0))

    def lever(self, offset):
        return np.zeros((*offset.shape, 0))

    def rotate_angles(self, rotation):
        return 1.0

    def from_quaternion(self, x, y, z, w):
        return ()


SPACES["translation"] = Translation()

GRAPHS = {
    "complete": list(itertools.combinations(range(4), 2)),
    "chain": [(i, i + 1) for i in range(4)],
    "ring": [(i, (i + 1) % 5) for i in range(5)],
    "grid": [(i, i + 1) for i in range(9) if i % 3 < 2] + [(i, i + 3) for i in range(6)],
}


@dataclass
class Robot:
    estimator: Estimator
    error: np.ndarray
    odometry: np.ndarray
    augmented: np.ndarray  # the true sensor errors, less their mean
    stalled: bool = False
    drift: np.ndarray | None = None  # of one slot
    noise: list = field(default_factory=list)  # this tick's v: slots, bridges
    readings: list = field(default_factory=list)  # this tick's, and late ones that arrived in it
    delayed: list = field(default_factory=list)  # (the tick of arrival, Observation, Reading)
    steps: np.ndarray | None = None  # what its odometry read in each slot of this tick
    strayed: np.ndarray | float = 0.0  # the sum of the corrected odometry's errors
    path: "Path | None" = None  # of this tick, if it has no odometry


class Path(NamedTuple):
    """At the edges of the slots."""

    reach: np.ndarray  # metres for each metre per second of the velocity at the tick's start
    noise: np.ndarray  # of the position
    velocity_noise: np.ndarray  # at the tick's end


class Reading(NamedTuple):
    stamp: int
    source: str
    target: str
    white: np.ndarray
    bias: np.ndarray
    misplaced: np.ndarray  # its landmark
    strayed: np.ndarray  # the robot's, at the stamp
    augmented: np.ndarray  # the true ones then


class LinearTeam:
    """Robot 0 has a fix. `worst` is the most that any bound fell short by, as a factor.

    `late` is the most ticks by which a fix is late.
    In a `faulty` team some draws are far larger than stated. Whatever noise the robots then report
    is taken as the true distribution of their errors. With `rough`, every robot reads the
    `LANDMARKS`, which are listed with errors; `stated` says whether the robots know that.
    They are all off the same way if `shifted`.
    `modes` gives the factor on the fix's noise from each of some ticks on. `worst_whole` is that of
    the bounds that are published, which include the errors of the landmarks. `ticks_ahead` gives
    the robots whose clocks are off.
    """

    def __init__(
        self,
        graph,
        ticks,
        loss=0.0,
        fraction=0.0,
        one_bias=False,
        make_tick=OciTick,
        augmented_states=None,
        linked=lambda sender, receiver, tick: True,
        late=0,
        faulty=False,
        in_sight=lambda observer, target, tick: True,
        options=None,
        without_odometry=(),
        relative=False,
        rough=False,
        stated=True,
        modes=None,
        shifted=False,
        ticks_ahead=None,
    ):
        self.ticks_ahead = ticks_ahead or {}
        self.edges = GRAPHS[graph] + [(b, a) for a, b in GRAPHS[graph]]
        self.count = 1 + max(map(max, self.edges))
        self.augmented_states = augmented_states or {}
        self.linked = linked
        self.remembered = set()
        self.options = options or {}
        self.late = late
        self.late_fused = 0
        self.loss = loss
        self.fraction = fraction
        self.make_tick = make_tick
        self.rng = np.random.default_rng(0)
        self._used = 0
        per_tick = 18 * self.count + 2 * len(self.edges) + 4 + 12 * bool(augmented_states)
        per_tick += 24 * (len(self.augmented_states) > 2) + 2 * len(without_odometry)
        per_tick += 6 * self.count * rough
        self.landmark_pairs = [*itertools.product(range(self.count), LANDMARKS)] * rough
        if rough:
            noises = LANDMARK_NOISE if stated else {}
            self.options = self.options | {
                "landmarks": LANDMARKS,
                "landmark_noises": noises,
                "landmark_noise": (0.0,),
            }
        self.draws = self.rng.normal(size=(ticks + 2) * per_tick * (1 + faulty))
        self.faulty = faulty
        self.in_sight = in_sight
        self.without_odometry = without_odometry
        self.relative = relative
        self.pair_checks = 0
        self._biases = {}
        self._one_bias = one_bias
        self.truth = {i: self.rng.normal(size=2) for i in range(self.count)}
        self.robots = {}
        self.errors = {}
        self.bounds = {}
        self.tick = FIRST_TICK
        self.worst = self.worst_whole = 0.0
        self.modes = modes or {}
        self._mode = 1.0
        self._is_shifted = shifted
        self.velocities = {}  # in this tick, per second
        self.of_map = {}  # the part of each of the `errors` that its robot puts down to landmarks
        self.joint_checks = 0
        self._incarnations = itertools.count(0, 1000)
        self.coarsest = 0.0
        self.forgotten = 0
        self.outworn = 0  # times that states went back to their priors
        self.grown = 0  # on the air
        self.widest = 0.0  # the largest variance of any v or c
        self.unaided = {}
        self.measured = []  # for the best possible estimate

    def fresh(self, size=2):
        self._used += size
        return np.eye(size, len(self.draws), self._used - size)

    def spoiled(self, unit, scale=1.0, offset=0.0):
        if self.faulty and self.tick > FIRST_TICK + 3:
            self.draws += unit.T @ (unit @ self.draws * (scale - 1) + offset)
        return unit

    def standing_for(self, value):
        """A unit error that came out as this value."""
        unit = self.fresh(len(value))
        self.draws += unit.T @ (value - unit @ self.draws)
        return unit

    def lasting(self, key):
        """A unit error that never changes."""
        key = None if self._one_bias else key
        if key not in self._biases:
            self._biases[key] = self.fresh()
        return self._biases[key]

    def _misplacement(self, landmark):
        return self.lasting("all landmarks" if self._is_shifted else landmark)

    def bias(self, key):
        return np.sqrt(self.fraction) * self.lasting(key)

    def start(self, i, error=None):
        """With an error of its own, or with a given one that the team may already share. A robot
        that restarts has the same sensors as before."""
        independent = error is None
        error = 0.5 * self.fresh() if independent else error[:2]
        pose = self.truth[i] - error @ self.draws
        sensor = {"gate": 1.0, "correlated_fraction": self.fraction, "calibrate": False}
        inputs = {
            "odom": OdometryInput(
                "odometry",
                noise=tuple(ODOMETRY_NOISE),
                max_speed=99,
                calibrate=False,
                correlated_fraction=self.fraction,
            ),
            "fix": SensorInput("position", **sensor),
            "camera": SensorInput("relative_position", **sensor),
        }
        if i in self.without_odometry:
            del inputs["odom"]
        settings = Settings(
            str(i), "translation", inputs=inputs, report_repeats=0,
            initial_pose=tuple(pose), initial_noise=(0.5,), initial_independent=independent,
            augmented_states=self.augmented_states.get(i, ()),
            **self.options,
        )  # fmt: skip
        self.schedule = Schedule(settings)
        augmented = np.sqrt(settings.augmented.prior) @ self.fresh(len(settings.augmented.start))
        augmented = self.robots[i].augmented if i in self.robots else augmented
        ahead = self.ticks_ahead.get(i, 0) * settings.period_ns
        clock = TeamClock(settings, error=lambda _: ahead)
        estimator = Estimator(settings, next(self._incarnations), self.make_tick, clock=clock)
        estimator.lag.note = lambda *_: None  # a tick's inputs all come at once, and in time
        robot = Robot(estimator, np.vstack((error, augmented)), np.full(2, 500.0), augmented)
        now = self.schedule.deadline(self.tick - 1)
        self._follow_forgetting(robot)
        self.robots[i] = robot
        self.unaided[i] = error
        if i in self.without_odometry:
            robot.estimator.advance(self.schedule.end(self.tick - 1))
            robot.estimator.advance(now)
            return
        if not independent:
            robot.estimator.set_pose(pose, error @ error.T, now)
        robot.estimator.add_odometry(
            "odom", Sample(self.schedule.end(self.tick - 1), tuple(robot.odometry), UNSTATED), now
        )

    def step(self, on_report=None):
        now = self.schedule.report_time(self.tick)
        before = dict(self.truth)
        velocity = {i: self.rng.normal(size=2) for i in self.robots}
        self.velocities = {str(i): 2 * each for i, each in velocity.items()}
        changes_mode = self.tick - FIRST_TICK in self.modes
        if changes_mode:
            self._draw_bias_anew()
        for i, robot in self.robots.items():
            (self._coast if i in self.without_odometry else self._drive)(i, robot, velocity[i], now)
        awake = {i: robot for i, robot in self.robots.items() if not robot.stalled}
        for robot in awake.values():  # now, so that this tick's readings see the new errors
            if robot.estimator._life.tick == self.tick:
                robot.estimator._life.forget_outworn_states()
        for a, b in [(0, None), *self.edges, *self.landmark_pairs]:
            there = b in (None, *self.robots, *LANDMARKS)
            seen = a in awake and there and (self.rng.random() < 0.7 or changes_mode)
            if seen and self.in_sight(a, b, self.tick - FIRST_TICK):
                self._observe(a, b, before, velocity, now)
        for robot in awake.values():
            self._deliver_late(robot, now)
        events = {i: robot.estimator.advance(now) for i, robot in awake.items()}
        reports = {i: e for i in events for e in events[i] if isinstance(e, Report)}
        for i, report in reports.items():
            self._follow_reset(i, report)
            assert (report.name, report.tick - 1) not in self.errors
            self.errors[report.name, report.tick - 1] = self._shared_error(i, report.belief)
            self.of_map[report.name, report.tick - 1] = self._of_map(report.belief)
            self._check_belief(self._shared_error(i, report.belief), report.belief)
            if len(report.belief.bound) > len(report.belief.previous_bound):
                self._check_what_joined(i, report.belief)
            if on_report:
                on_report(report)
        sent = {i: self._through_the_codec(i, report) for i, report in reports.items()}
        sensor_errors = {r.name: self._sensor_errors(i, r) for i, r in reports.items()}
        for a, b in self.edges:
            heard = a in reports and b in reports and self.rng.random() >= self.loss
            report = sent.get(a)
            if heard and report and self.linked(a, b, self.tick - FIRST_TICK):
                self._deliver(awake[b], report, now)
        for i, robot in awake.items():
            events[i] += robot.estimator.advance(self.schedule.deadline(self.tick))
        for i, robot in self.robots.items():
            moved = self._odometry_error(robot, 1.0)
            self.unaided[i] = self.unaided[i] + moved
            states = robot.estimator.settings.augmented
            slid = self._effect(robot, "odom") * 0.5
            slid = -robot.path.reach[-1] * np.eye(*slid.shape) if robot.path else slid
            variance = states.process_model.variance.copy()
            if i in reports:
                shared = self._shared_rows(i, reports[i].belief)
                variance[shared[2:]] = reports[i].process_model.variance
            step = np.sqrt(variance)[:, None] * self.fresh(len(states.start))
            if robot.path:
                step[:2] = robot.path.velocity_noise
            robot.augmented = states.process_model.decay[:, None] * robot.augmented + step
            wandered = np.vstack((0 * moved, step))
            robot.strayed = robot.strayed + moved - slid @ robot.error[2:]
            unfused = states.process_model.decay[:, None] * robot.error[2:] + step
            fused = next((e for e in events.get(i, ()) if isinstance(e, Fused)), None)
            if fused and fused.belief and on_report:
                self.bounds[i] = fused.belief.bound
            elif fused and fused.belief:
                robot.error = np.vstack((moved, unfused))
                followed = self._follow_recipe(fused.belief, sensor_errors, reports[i].tick)
                robot.error[shared] = followed + wandered[shared]
                gain = reports[i].shared_noise
                if gain.size:  # the recipe holds this part already
                    v = self._slot_noise(robot, reports[i])[:SLOTS]
                    robot.error[2:4] -= np.tensordot(gain[:2], v, 2)
                # The recipe must give the error that the estimator really made.
                truth = np.append(self.truth[i], states.start + robot.augmented @ self.draws)
                made = truth - np.append(
                    fused.belief.pose, robot.estimator._life.predictor.augmented
                )
                assert np.allclose(robot.error @ self.draws, made, 0, 1e-9)
                self._check_belief(robot.error[shared], fused.belief)
                if self.relative:
                    self._check_pairs(i, sensor_errors)
                self.bounds[i] = fused.belief.bound
            else:
                pose, augmented = np.split(robot.error, [2])
                kept = (
                    pose + moved - slid @ augmented,
                    states.process_model.decay[:, None] * augmented,
                )
                robot.error = np.vstack(kept) + wandered
            assert not {source for source, _ in robot.estimator.health.faults} & {"solver"}
        self.tick += 1

    def _deliver(self, robot, report, now):
        """After a step of its time, a robot goes on from its next odometry."""
        robot.estimator.add_report(report, now)
        if robot.estimator.output.waiting_for == "waiting for odometry":
            again = Sample(self.schedule.end(self.tick), tuple(robot.odometry), UNSTATED)
            robot.estimator.add_odometry("odom", again, now)

    def best_possible(self, i):
        """The covariance of the least-squares estimate from everything that was measured."""
        basis = np.linalg.qr(np.vstack(self.measured).T)[0]
        unexplained = self.unaided[i] - self.unaided[i] @ basis @ basis.T
        return unexplained @ unexplained.T

    def _draw_bias_anew(self):
        self._mode = self.modes[self.tick - FIRST_TICK]
        robot = self.robots[0]
        new = self.fresh()
        robot.error[2:4] = FORGOTTEN * robot.error[2:4] + new
        robot.augmented = np.vstack((FORGOTTEN * robot.augmented[:2] + new, robot.augmented[2:]))

    def _follow_forgetting(self, robot):
        """The error of a state that goes back to its prior is its true value."""
        predictor = robot.estimator._life.predictor
        forget = predictor.forget_outworn_states

        def forget_and_follow():
            forgotten = forget()
            if forgotten is not None:
                kept = forgotten.decay[:, None]
                robot.error[2:] = kept * robot.error[2:] + (1 - kept) * robot.augmented
                self.outworn += 1
            return forgotten

        predictor.forget_outworn_states = forget_and_follow

    def _follow_reset(self, i, report):
        """What the self-check adds to a state's variance is an error that came out as its step."""
        added = report.renewal.variance - report.sudden.variance
        if added.any():
            robot = self.robots[i]
            deviations = np.sqrt(added)
            moved = report.renewal.pull - report.sudden.pull
            scaled = np.divide(moved, deviations, out=0.0 * moved, where=added > 0)
            robot.error[2:] += deviations[:, None] * self.standing_for(-scaled)

    def _of_map(self, belief):
        keys, jacobian = belief.map_errors
        if not keys:
            return np.zeros((len(belief.bound), len(self.draws)))
        units = {key_of(n, i): self._misplacement(n)[i] for n in LANDMARKS for i in range(2)}
        return jacobian @ np.array([units[key] for key in keys])

    def _check_belief(self, error, belief):
        self._check(error - self._of_map(belief), belief.bound)
        self.worst_whole = max(self.worst_whole, excess(error @ error.T, belief.whole_bound))

    def _shared_rows(self, i, belief):
        names = self.robots[i].estimator.settings.augmented.names
        flags = [each in belief.augmented_names for each in names]
        return np.repeat([True, *flags], [2, *(size for _, size in names)])

    def _shared_error(self, i, belief):
        return self.robots[i].error[self._shared_rows(i, belief)]

    def _check_what_joined(self, i, belief):
        """What a recipe calls fresh noise is in nobody else's error."""
        fresh = ~np.hstack((belief.transition, belief.noise_gain, belief.bias_gain)).any(1)
        others = np.vstack([robot.error for j, robot in self.robots.items() if j != i])
        assert not (self._shared_error(i, belief)[fresh] @ others.T).round(12).any()
        self.grown += 1

    def _drive(self, i, robot, velocity, now):
        robot.noise = [self.fresh() for _ in range(2 * SLOTS)]
        robot.readings = []
        for each in robot.noise if i == 1 else ():
            self.spoiled(each, offset=8.0)
        robot.drift = ODOMETRY_NOISE[:, None] * SLOT * self.bias(i)
        poses = [robot.odometry]
        for slot in range(1, SLOTS + 1):
            measured = (
                robot.odometry
                + velocity * slot / SLOTS
                + self._misreading(robot, "odom") * slot * SLOT
                - self._odometry_error(robot, slot / SLOTS) @ self.draws
            )
            stamp = self.schedule.end(self.tick - 1) + round(slot * SLOT * SECOND)
            robot.estimator.add_odometry("odom", Sample(stamp, tuple(measured), UNSTATED), now)
            poses.append(measured)
        robot.steps = np.diff(poses, axis=0)
        robot.odometry = measured
        self.truth[i] = self.truth[i] + velocity

    def _coast(self, i, robot, velocity, now):
        """It truly moves as the manual says. Its noise is drawn without the package's model."""
        robot.readings = []
        edges = np.arange(SLOTS + 1) * SLOT
        robot.drift = np.zeros((2, len(self.draws)))
        speed = robot.estimator.settings.typical_speed
        units = np.array([self.fresh() for _ in range(2 * SLOTS)])
        noise = np.tensordot(path_noise(edges[1:], SPEED_TIME, speed), units, 1)
        reach = np.array([discretised(edge, SPEED_TIME, speed)[0][0, 1] for edge in edges])
        robot.path = Path(reach, np.concatenate(([robot.drift], noise[:, 0])), noise[-1, 1])
        self.truth[i] = self.truth[i] + self._unmodelled_motion(robot, 1.0)

    def _unmodelled_motion(self, robot, time):
        moved = robot.path.reach[round(time * SLOTS)] * robot.augmented[:2]
        return (moved + self._odometry_error(robot, time)) @ self.draws

    def _slot_noise(self, robot, report):
        """Its v, as its report defines it. Readings are made at the slots' ends, with no bridge."""
        steps = np.linalg.solve(report.motion.noise, np.diff(robot.path.noise, axis=0))
        return [*steps, *0 * steps]

    def _effect(self, robot, source, target=""):
        states = robot.estimator.settings.augmented
        whitener = np.linalg.inv(self._noise_factor(source))[None]
        effect = states.effect(source, np.zeros((1, 2)), target, whitener)[0]
        for each in states.states:
            if each.is_delay and each.source == source:
                own = self.velocities[robot.estimator.settings.robot_name]
                rate = self.velocities[target] - own if target else own
                effect[:, states.blocks[each.name]] = -rate[:, None]
        return effect

    def _noise_factor(self, source):
        return NOISE_FACTOR * (self._mode if source == "fix" else 1.0)

    def _misreading(self, robot, source, target=""):
        errors = robot.estimator.settings.augmented.start + robot.augmented @ self.draws
        return self._effect(robot, source, target) @ errors

    def _odometry_error(self, robot, time):
        passed = np.clip(time * SLOTS - np.arange(SLOTS), 0, 1)
        shares = np.append(passed, np.sqrt(passed * (1 - passed)))
        if robot.path:
            return robot.path.noise[round(time * SLOTS)]
        walk = np.tensordot(shares, robot.noise, 1)
        return ODOMETRY_NOISE[:, None] * np.sqrt(SLOT) * walk + passed.sum() * robot.drift

    def _observe(self, a, b, before, velocity, now):
        moments = SLOTS if {a, b} & {*self.without_odometry} else 20
        time = self.rng.integers(1, moments + 1) / moments

        def position(i):
            """Between the ends of a slot, the truth leaves the straight line by the bridge."""
            robot = self.robots[i]
            edges = np.arange(SLOTS + 1) / SLOTS
            error = self._odometry_error(robot, time)
            if robot.path:
                return before[i] + self._unmodelled_motion(robot, time), error
            at_edges = np.array([self._odometry_error(robot, edge) @ self.draws for edge in edges])
            straight = [np.interp(time, edges, axis) for axis in at_edges.T]
            return before[i] + velocity[i] * time + error @ self.draws - straight, self.unaided[
                i
            ] + error

        white = self.fresh()
        bias = self.bias((a, b))
        self.spoiled(white, 1 + 9 * (a == 3), 12.0 * (a == 2 and b == 0))
        factor = self._noise_factor("fix" if b is None else "camera")
        noise = factor @ (np.sqrt(1 - self.fraction) * white + bias)
        value, deviation = position(a)
        misplaced = 0 * bias
        if b in LANDMARKS:
            misplaced = np.diag(LANDMARK_NOISE[b]) @ self._misplacement(b)
            value = LANDMARKS[b] + misplaced @ self.draws - value
            deviation = misplaced - deviation
        elif b is not None:
            value, deviation = (
                theirs - ours for theirs, ours in zip(position(b), (value, deviation), strict=True)
            )
        self.measured.append(deviation + noise)
        source, target = ("fix", "") if b is None else ("camera", str(b))
        stamp = self.schedule.end(self.tick - 1) + round(time * self.schedule.period)
        value = value + self._misreading(self.robots[a], source, target)
        reading = Measurement(
            source, stamp, target, value + noise @ self.draws, np.linalg.inv(factor)
        )
        robot = self.robots[a]
        slid = 0.5 * time * self._effect(robot, "odom") @ robot.error[2:]
        strayed = robot.strayed + self._odometry_error(robot, time) - slid
        errors = factor @ (np.sqrt(1 - self.fraction) * white), factor @ bias
        made = Reading(stamp, source, target, *errors, misplaced, strayed, robot.augmented)
        if robot.estimator._life.tick != self.tick:
            return
        if b is None and self.late and (delay := self.rng.integers(self.late + 1)):
            robot.delayed.append((self.tick + delay, reading, made))
        else:
            robot.readings.append(made)
            robot.estimator.add_measurement(reading, now)

    def _deliver_late(self, robot, now):
        for tick, reading, made in robot.delayed:
            if tick == self.tick == robot.estimator._life.tick:
                robot.readings.append(made)
                robot.estimator.add_measurement(reading, now)

    def _sensor_errors(self, i, report):
        """The robot's v and c as this report defines them, and what its landmarks add to v. Neither
        v nor c may exceed a unit error."""
        robot = self.robots[i]
        nothing = np.zeros((2, len(self.draws)))
        drifted = np.tile(robot.drift, (SLOTS, 1))
        v = self._slot_noise(robot, report) if robot.path else [*robot.noise]
        c = [np.linalg.pinv(np.vstack(report.motion.drift)) @ drifted]
        of_map = [0.0 * each for each in v]
        made = sorted(robot.readings, key=lambda each: (-each.stamp, each.target))
        for batch in report.observations:
            for n, target in enumerate(batch.targets):
                keys = [(r.source == "fix", r.target * (r.target not in LANDMARKS)) for r in made]
                reading = made.pop(keys.index((batch.kind == "position", target)))
                effect = self._effect(robot, reading.source, reading.target)
                rest = reading.bias + effect @ (reading.augmented - robot.augmented)
                if batch.times[n] == 0:
                    rest += reading.strayed - robot.strayed
                    self.late_fused += 1
                whiten = batch.whiteners[n]
                bias = batch.bias_scales[n]
                v.append(whiten @ reading.white / batch.noise_scales[n])
                of_map.append(whiten @ reading.misplaced / batch.noise_scales[n])
                c.append(whiten @ rest / bias if bias else nothing)
        if self.faulty:
            v = [self.standing_for(value) for value in self._as_reported(robot, report, v)]
        for unit in np.vstack(v), np.vstack(c):
            self.widest = max(self.widest, np.linalg.norm(unit, 2) ** 2)
        return np.vstack(v), np.vstack(c), np.vstack(of_map)

    def _as_reported(self, robot, report, v):
        """The values of v, for the motion and the noise in this report."""
        values = [each @ self.draws for each in v]
        stated = ODOMETRY_NOISE * np.sqrt(SLOT)
        errors = [stated * each for each in values[: 2 * SLOTS]]
        slid = SLOT * self._effect(robot, "odom") @ report.belief.augmented
        corrections = report.motion.twists - (robot.steps - slid)
        errors[:SLOTS] = errors[:SLOTS] - corrections
        factors = [*report.motion.noise] * 2
        return [*map(np.linalg.solve, factors, errors), *values[2 * SLOTS :]]

    def _through_the_codec(self, i, report):
        settings = self.robots[i].estimator.settings
        sent = decode_compact_report(
            settings, CompactCodec(settings, Health()).encode(make, report)
        )
        self._check_belief(self._shared_error(i, sent.belief), sent.belief)
        self.coarsest = max(self.coarsest, sent.belief.coarseness)
        self.forgotten += len(report.belief.remembered) - len(sent.belief.remembered)
        if self.make_tick is OciTick and sent.belief.news.default < sent.tick:
            self._check(self._named_errors(sent.belief, sent.tick - 2), sent.belief.joint_bound)
        return sent

    def _member_errors(self, belief, tick, errors):
        return [errors[name, tick][: 2 + augmented] for name, augmented in belief.member_augmented]

    def _named_errors(self, belief, tick):
        """Without their parts from the landmarks."""

        def named(errors):
            old = [errors[tag][: 2 + augmented] for tag, augmented in belief.recalled.items()]
            return np.vstack([*self._member_errors(belief, tick, errors), *old])

        return named(self.errors) - named(self.of_map)

    def _follow_recipe(self, belief, sensor_errors, tick):
        previous, of_map = (
            np.vstack(self._member_errors(belief, tick - 1, each))
            for each in (self.errors, self.of_map)
        )
        if self.make_tick is OciTick:
            self._check(self._named_errors(belief, tick - 1), belief.joint_bound)
            self.remembered.update(belief.remembered)
            self.joint_checks += len(belief.members) > 1
        v, c, misplaced = zip(*(sensor_errors[name] for name in belief.members), strict=True)
        c = [each[:size] for each, size in zip(c, belief.bias_sizes, strict=True)]
        inherited = belief.transition @ previous + belief.bias_gain @ np.vstack(c)
        self._check(inherited - belief.transition @ of_map, belief.inherited_bound)
        return inherited + belief.noise_gain @ (np.vstack(v) + np.vstack(misplaced))

    def _check_pairs(self, i, sensor_errors):
        """The gain is found by probing, and the errors that it gives must be those really made."""
        estimator = self.robots[i].estimator
        pairs = estimator.output.outcome.pairs
        reports, own, observed = pairs.args
        system = stack_all_poses(reports, observed.model, observed.accepted)
        top = 2 * len(reports)
        v, c, misplaced = zip(*(sensor_errors[each.name] for each in reports), strict=True)
        c = [each[:size] for each, size in zip(c, system.bias_sizes, strict=True)]
        before = np.vstack([self.errors[each.name, self.tick - 1] for each in reports])
        rows = (
            system.T @ before
            + system.V @ (np.vstack(v) + np.vstack(misplaced))
            + system.U @ np.vstack(c)
        )

        def relative_positions(innovation):
            parts = np.split(innovation, np.cumsum([r.innovation.size for r in observed.accepted]))
            accepted = [
                each._replace(innovation=part.reshape(-1, 2))
                for each, part in zip(observed.accepted, parts, strict=False)
            ]
            probed = pairs.func(reports, own, observed._replace(accepted=accepted))
            return np.array([np.diff(p.poses[:, :2, 2], axis=0)[0] for p in probed.values()])

        base = relative_positions(0 * system.innovation)
        gains = [relative_positions(unit) - base for unit in np.eye(len(system.innovation))]
        others = [index for index in range(len(reports)) if index != own]
        for place, other in enumerate(others):
            error = rows[2 * other : 2 * other + 2] - rows[2 * own : 2 * own + 2]
            error = error - np.reshape([each[place] for each in gains], (-1, 2)).T @ rows[top:]
            robot = reports[other].name.robot
            _, pose, bound = estimator.output.relative_poses[robot].estimate
            assert np.allclose(
                error @ self.draws, self.truth[int(robot)] - self.truth[i] - pose, 0, 1e-7
            )
            exact = np.hstack((-np.eye(2), np.eye(2)))
            self._check(error, exact @ pairs()[robot].bound @ exact.T)  # with no term for an arc
            self._check(error, bound)
            self.pair_checks += 1

    def _check(self, error, bound):
        self.worst = max(self.worst, excess(error @ error.T, bound))
