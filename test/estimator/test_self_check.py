"""Each kind of faulty input is found, survived and named, with drawn noise against the truth."""

import numpy as np
import pytest

from benchmarks import plaza
from oci_fusion import Robot
from oci_fusion.estimator.estimator import Fused
from oci_fusion.evaluation.reporting.metrics import accuracy
from support.bench import START, Bench
from support.faulty_teams import KINDS, Kind, trial
from support.marks import sampled
from support.world import Mover, Sense, World

CASES = [  # kind, kit, seconds, the largest RMSE, words of the warning
    ("odometry 25 times noisier", "uwb", 45, 0.2, "inputs.odom.noise_floor"),
    ("odometry 4 times noisier", "peers+fix", 45, 0.15, "more than it states"),
    ("sensor 8 times noisier", "fix", 40, 0.45, "inputs.fix.noise_floor"),
    ("landmark misplaced", "camera", 30, 0.15, "Check landmarks.m1"),
    ("range blocked", "uwb+ideal", 40, 0.1, "nothing is in the way"),
    ("gyro inverted", "fix+imu+spatial", 20, 0.1, "an axis is inverted"),
    ("gyro in degrees", "gnss+imu+ideal", 25, 0.15, "degrees per second"),
    ("gyro in degrees", "gnss+imu", 25, 0.2, "degrees per second"),
    ("gyro with a bias", "camera+imu", 25, 0.1, "imu.errors.turn_offset.start"),
    ("gyro blank", "uwb+imu", 20, 0.1, "blank"),
    ("skid steering", "gnss+imu", 35, 0.2, "differs from imu"),
    ("wheels slip", "gnss", 40, 0.3, "the wheels slip"),
    ("wheels slip", "peers+fix", 35, 0.15, "the wheels slip"),
    ("pushed", "fix", 35, 0.15, "is pushed"),
    ("stale driver", "uwb", 33, 0.15, "gave the same value"),
    ("stamps late", "fix+fast", 50, 0.25, "s after its moment"),
    ("stamps early", "camera+fast", 40, 0.15, "s before its moment"),
]


@sampled(("kind", "kit", "seconds", "error", "words"), CASES)
def test_the_culprit_is_named_and_the_bound_holds(kind, kit, seconds, error, words):
    run = trial(KINDS[kind], kit, 0, seconds)
    figures = accuracy([run.errors])
    assert figures["coverage95"] >= 0.85 and figures["position_rmse"] < error
    assert run.named and not run.others_blamed
    assert any(words in each.latest for each in run.said), run.said


def test_a_gyro_in_degrees_is_found_on_the_gentlest_turns():
    """Its rates are then those of a robot that is pushed round."""
    inputs = {
        "odom": {"type": "odometry"},
        "gyro": {"type": "imu"},
        "gps": {"type": "position", "noise": 0.4},
    }
    robot = Robot({"robot_name": "a", "initial_pose": [0, 0, 0], "inputs": inputs})
    rng = np.random.default_rng(0)
    pose = np.zeros(3)
    scores = []
    for step in range(1, 601):
        time = step / 20
        turn = 0.02 * np.sin(time / 4 + 0.2)
        pose = pose + np.array([1.2 * np.cos(pose[2]), 1.2 * np.sin(pose[2]), turn]) / 20
        robot.odometry("odom", time, pose)
        robot.odometry("gyro", time, np.degrees(turn + 0.001 * rng.normal()))
        if step % 10 == 5:
            robot.observe("gps", time, pose[:2] + 0.4 * rng.normal(size=2))
        robot.step(time)
        if time > 10:
            scores.append(abs(robot.estimate.pose[2] - pose[2]))
    assert max(scores) < 0.3 and any("gyro: outvoted" in each for each in robot.warnings)


@pytest.mark.long
@pytest.mark.xfail(strict=True, reason="a delay of seven priors passes for noisy wheels")
def test_a_delay_is_named_even_if_the_verdict_moves_the_pose():
    run = trial(KINDS["stamps early"], "camera+fast", 6, 40)
    assert run.named and run.errors.covered.mean() > 0.9


@pytest.mark.long
def test_a_clock_that_is_off_is_named():
    """It is much like a delay of that robot's camera, so the warning may name both."""
    runs = [trial(KINDS["clock ahead"], "peers+fix", seed, 45) for seed in (0, 2)]
    assert all("clock of a" in run.said[0].latest for run in runs)
    assert any("s ahead" in run.said[0].latest for run in runs)


@sampled("off", [{"self_check": False}, {"inputs.uwb.self_check": False}])
def test_without_it_an_input_is_taken_at_its_word(off):
    run = trial(KINDS["stale driver"], "uwb", 0, 30, **off)
    assert run.errors.distance.max() > 0.7 and "stale" not in {each.cause for each in run.said}


@sampled("kit", ["gnss+imu", "uwb", "tags+spatial+ideal", "peers+fix"])
def test_sound_data_brings_no_word_and_hardly_a_change(kit):
    on, off = (
        trial(Kind({"input": "odom"}, kit, 0), kit, 1, 25, self_check=c) for c in (True, False)
    )
    assert not on.said and not on.others_blamed
    assert np.mean(on.errors.bound) == pytest.approx(np.mean(off.errors.bound), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "kit"),
    [
        ({"input": "uwb", "targets": ["m2"], "offset": 0.8}, "uwb+ideal"),
        ({"input": "gnss", "noise": 6}, "gnss+ideal"),
        ({"input": "imu", "offset": 0.2}, "gnss+imu"),
    ],
)
def test_trust_returns_and_the_warning_ends(fault, kit):
    kind = Kind({**fault, "during": [5, 20]}, kit)
    shorter, longer = (trial(kind, kit, 0, seconds) for seconds in (55, 65))
    assert shorter.named and shorter.said == longer.said
    sound = trial(Kind({"input": "odom"}, kit, 0), kit, 0, 65)
    assert np.mean(longer.errors.bound[-10:]) < 1.2 * np.mean(sound.errors.bound[-10:])


@pytest.mark.long
def test_a_real_car_among_tall_buildings(recordings):
    """smartLoc's Potsdamer Platz, by Reisdorf and others. Its fixes state 5 m and are 35 m off."""
    table = np.loadtxt(recordings / "potsdamer_platz/drive.csv", delimiter=",", skiprows=1)
    heading = np.arctan2(*(table[5, -2:] - table[0, -2:])[::-1])
    wheels = {"noise": [0.1, 0.005], "max_speed": 30, "use_twist": True, "calibrate": True}
    inputs = {"odom": wheels, "fix": {"type": "position", "calibrate": True}}
    car = Bench(initial_pose=[0, 0, heading], sensor_lag=0.3, inputs=inputs)
    for time, speed, turn, x, y, deviation, *_ in table:
        car.now = START + round(time * 1e9)
        car.velocity[:] = (speed, 0, turn)
        car.give("odom", car.odometry())
        car.give("fix", car.fix(deviation, np.array([x, y, 0])))
        car.fused += [e for e in car.estimator.advance(car.now) if isinstance(e, Fused)]
    stamps, poses, bounds = map(np.array, zip(*(each.estimate for each in car.fused), strict=True))
    truth = [np.interp((stamps - START) / 1e9, table[:, 0], each) for each in table[:, -2:].T]
    errors = np.hypot(*(poses[:, :2].T - truth))
    claimed = np.sqrt(bounds[:, :2, :2].trace(0, 1, 2))
    of_fixes = np.hypot(*(table[:, 3:5] - table[:, -2:]).T)
    assert (
        np.mean(errors**2) < 1.1**2 * np.mean(of_fixes**2)
        and np.mean(errors < 1.73 * claimed) >= 0.85
    )
    assert (
        len(errors) > 500 and "wanders" in car.causes("fix") and not car.causes("odom") & {"slip"}
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("calibrate", "changes", "error", "cause"),
    [
        (True, {"inputs.radio.errors.scale.prior": 0.02}, 0.5, "leans to one side"),
        (True, {"inputs.radio.noise": 0.1}, 0.5, "noisier than stated"),
        (True, {"moved": 5.0}, 1.0, "leans on b5"),
    ],
)
def test_plaza_2_with_a_wrong_setting(recordings, calibrate, changes, error, cause):
    summary = plaza.replay(recordings / "Plaza2.mat", calibrate, changes)
    assert summary["position_rmse"] < error and summary["coverage95"] >= 0.85
    assert cause in {each["cause"] for each in summary["robots"]["mower"]["faults"]}


def test_a_drift_that_nothing_could_show_does_not_widen_a_precise_fix():
    movers = {"a": Mover(noise=(0.07, 0.035), senses={"rtk": Sense("position", (0.02, 0))})}
    on, off = (World(movers, self_check=each).run(25) for each in (True, False))
    bounds = [np.median([row.bound for row in world.rows]) for world in (on, off)]
    assert bounds[0] == pytest.approx(bounds[1], rel=0.02)
