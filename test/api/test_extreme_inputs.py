"""No input, however odd, may kill a robot. Values and variances are extreme, but well formed."""

import numpy as np
import pytest

from oci_fusion import Robot
from oci_fusion.estimator.report_builder import ReportBuilder
from oci_fusion.models.kinds import KINDS
from support.bench import Bench, with_fixes
from support.marks import sampled

pytestmark = pytest.mark.absurd_inputs

SIZES = [0.0, 1e-300, 1e-30, 1e-9, 1e-3, np.pi, 1e3, 1e6, 1e9, 9e11]  # more is refused
VARIANCES = [*SIZES, 1e30, 1e300]
SENSOR_KINDS = ["range", "bearing", "range_bearing", "relative_position", "relative_pose"]
STEP = 0.125


def drawn_parameters(rng, name, dof):
    inputs = {}
    for source in ("odom", "second")[: rng.integers(3)]:
        inputs[source] = {"type": "odometry", "use_twist": rng.random() < 0.5}
        inputs[source]["mounting"] = (rng.normal(size=dof) * rng.integers(2)).tolist()
    if rng.random() < 0.5:
        inputs["imu"] = {"type": "imu"}
    inputs["fix"] = {"type": str(rng.choice(["position", "pose"]))}
    inputs["seen"] = {"type": str(rng.choice(SENSOR_KINDS))}
    for source in inputs.values():
        source["calibrate"] = rng.random() < 0.5
        source["correlated_fraction"] = float(rng.choice([0.0, 0.0, 0.5]))
    start = [{}, {"initial_pose": rng.normal(size=dof).tolist()}, {"own_origin": True}]
    return {
        "robot_name": name,
        "pose_space": "planar" if dof == 3 else "spatial",
        "landmarks": {"p": [4, 0, 1], "q": [-3, 2, 0], "r": [0, -5, 2]},
        "inputs": inputs,
        **start[rng.integers(3)],
    }


class Mangler:
    """It spoils a share of the values and the covariances."""

    def __init__(self, rng, share):
        self.rng = rng
        self.share = share

    def extreme(self, size):
        return self.rng.choice(SIZES, size) * self.rng.choice([-1.0, 1.0], size)

    def values(self, values):
        if self.rng.random() >= self.share:
            return values
        return np.where(self.rng.random(len(values)) < 0.5, self.extreme(len(values)), values)

    def covariance(self, size):
        if self.rng.random() >= self.share:
            return None
        variances = self.rng.choice(VARIANCES, size if self.rng.random() < 0.5 else 1) * np.ones(
            size
        )
        correlation = self.rng.choice([0.0, 0.0, 0.9, 1.0])
        deviations = np.sqrt(variances)
        correlations = correlation + (1 - correlation) * np.eye(size)
        return deviations * correlations * deviations[:, None]


def feed(robot, parameters, time, mangler):
    space = robot._settings.space
    pose = space.exp(time * np.where(space.angular, 0.2, 0.5))
    for name, source in parameters["inputs"].items():
        targets = [""]
        if source["type"] == "imu":
            values = np.full(3, 0.2)
        elif source["type"] == "odometry":
            values = (
                np.where(space.angular, 0.2, 0.5) if source["use_twist"] else space.vector(pose)
            )
        elif round(time / STEP) % 4:
            continue
        else:
            values = KINDS[source["type"]].predict(space, pose[None])[0]
            targets = [""] if name == "fix" else ["p", "q", "r", "b" if robot.name == "a" else "a"]
        for target in targets:
            given = {
                "values": mangler.values(values),
                "covariance": mangler.covariance(len(values)),
            }
            if name in ("fix", "seen"):
                robot.observe(name, time, target=target, **given)
            else:
                robot.odometry(name, time, **given)
    if mangler.rng.random() < 0.05 * mangler.share:
        robot.set_pose(time, mangler.extreme(space.dof), abs(mangler.extreme(space.dof)))


def drive(seed):
    rng = np.random.default_rng(seed)
    dof = int(rng.choice([3, 6]))
    team = [(Robot(given), given) for given in (drawn_parameters(rng, each, dof) for each in "ab")]
    mangler = Mangler(rng, rng.choice([0.02, 0.2, 0.9]))
    for time in np.arange(1, 48) * STEP:
        for robot, parameters in team:
            feed(robot, parameters, time, mangler)
        for (robot, _), (other, _) in zip(team, team[::-1], strict=True):
            for packet in robot.step(time):
                other.receive(packet, time)
            for estimate in filter(None, (robot.estimate, robot.fused, *robot.neighbors.values())):
                assert np.isfinite(estimate.pose).all()
                eigenvalues = np.linalg.eigvalsh(estimate.covariance)
                assert eigenvalues[0] > -1e-9 * eigenvalues[-1]
    return team


def assert_no_tick_failed(team):
    assert not [each for robot, _ in team for each in robot.warnings if "tick failed" in each]


@sampled("seed", [0, 1, 2, 3, 48, 71], quick=2)
def test_a_robot_survives_and_its_estimate_stays_well_formed(seed):
    assert_no_tick_failed(drive(seed))


@pytest.mark.long
@pytest.mark.parametrize("first", range(100, 160, 10))
def test_it_does_so_with_many_more_seeds(first):
    for seed in range(first, first + 10):
        drive(seed)


def test_a_velocity_log_that_loses_bottom_lock_widens_the_bound():
    """It then reports no velocity, with a variance far above that of the gyro beside it."""
    dvl = {"type": "odometry", "use_twist": True, "noise": [0.02, 2.0], "noise_floor": [0.02, 1e-4]}
    dvl["mounting"] = [0, 0, -0.1, 3.14159, 0, 0]
    inputs = {"dvl": dvl, "imu": {"type": "imu", "calibrate": True}}
    robot = Robot(
        {"robot_name": "a", "pose_space": "spatial", "initial_pose": [0.0] * 6, "inputs": inputs}
    )
    rng = np.random.default_rng(0)
    for step in range(20, 140):
        time = step / 20
        has_lock = time < 3
        robot.odometry("imu", time, rng.normal([0, 0, 0.05], 0.005), 0.005**2)
        if step % 2 == 0:
            twist = [0.8, 0, 0.2, 0, 0, 0] if has_lock else [0] * 6
            robot.odometry("dvl", time, twist, [1e-4 if has_lock else 7] * 3 + [0] * 3)
        robot.step(time)
    assert robot.estimate.covariance[0, 0] > (0.8 * 4) ** 2 / 4
    assert_no_tick_failed([(robot, None)])


@pytest.mark.parametrize(("failures", "keeps_pose"), [(1, True), (3, False)])
def test_a_tick_that_fails_costs_its_inputs_and_at_worst_the_pose(
    monkeypatch, failures, keeps_pose
):
    bench = Bench().run(2)
    draft = ReportBuilder.draft
    left = [np.linalg.LinAlgError("singular")] * failures

    def failing(*arguments):
        if left:
            raise left.pop()
        return draft(*arguments)

    monkeypatch.setattr(ReportBuilder, "draft", failing)
    bench.run(4)
    assert bench.health.faults["solver", "tick failed"] == failures
    assert bench.nees < 1 if keeps_pose else bench.estimate is None
    assert bench.run(3, with_fixes).estimator.output.takes_part and bench.nees < 1
