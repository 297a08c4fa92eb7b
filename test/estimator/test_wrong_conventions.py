"""Mirrors, heading offsets, units and geometry that the settings do not state. Scored against the
truth, with noise drawn."""

from itertools import cycle, product

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.recordings.records import make
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from support.bench import Bench
from support.consistency import assert_consistent
from support.geometry import matrix
from support.marks import sampled
from support.rover import Rover, header, quaternion, uncertain, vector, warnings_of

MIRROR = np.diag([1.0, -1, -1, 1])
ANCHORS = {"n0": (-6, -4), "n1": (9, -3), "n2": (7, 12), "n3": (1, 2)}
OFFSETS = np.pi / 2, -0.4, 3.0
SCALES = [  # the kind, its factor, and a word of the warning
    ("range", 1000, "millimetres"),
    ("range", 100, "centimetres"),
    ("relative_position", 1000, "millimetres"),
    ("relative_position", 1.8, "tag size"),
    ("relative_position", 0.6, "tag size"),
]


class Driver(Rover):
    """It weaves, and its wheels have the noise that the settings state."""

    def __init__(self, folder, seconds=30, seed=0):
        times = np.arange(20 * seconds + 2) / 20
        rng = np.random.default_rng(seed)
        self.paths = [np.eye(4)], [np.eye(4)]
        for time in times:
            step = np.array([0.6, 0, 0.1 + 0.25 * np.sin(time / 2.5)]) / 20
            for path, noise in zip(self.paths, (0, 0.02), strict=True):
                x, y, yaw = step + noise * rng.normal(size=3) / 20**0.5
                path.append(path[-1] @ matrix(x, y, 0, 0, 0, yaw))
        super().__init__(folder, seconds)
        self.rng = rng

    def true(self, time):
        return self.paths[0][round(20 * time)]

    def felt(self, time):
        return self.paths[1][round(20 * time)]

    def with_readings(self, kind, places, spoil=lambda values: values, sensed=lambda t, i: True):
        for index, (name, place) in enumerate(places.items()):

            def read(time, index=index, name=name, place=place):
                seen = (np.linalg.inv(self.true(time)) @ matrix(*place))[:3, 3]
                values = np.array([np.linalg.norm(seen)]) if kind == "range" else seen[:2]
                values = spoil(values + 0.05 * self.rng.normal(size=len(values)))
                fields = {"kind": kind, "target": name, "values": values, "covariance": np.zeros(0)}
                message = make(messages.OBSERVATION, header=header(time, ""), **fields)
                return message if sensed(time, index) else None

            self.stream("seen", 2, read)
        return self

    def with_gnss(self):
        def read(time):
            pose = uncertain(matrix(*self.true(time)[:2, 3] + 0.2 * self.rng.normal(size=2)), 0.04)
            return make(messages.POSE_WITH_COVARIANCE, header=header(time, "map"), pose=pose)

        return self.stream("gnss", 2, read)

    def with_imu(self, offset=0.0):
        def read(time):
            turn = (np.linalg.inv(self.true(time)) @ self.true(time + 0.05))[1, 0] * 20
            error = matrix(0, 0, 0, 0, 0, 0.03 * self.rng.normal() - offset)
            return make(
                messages.IMU_MESSAGE,
                header=header(time, ""),
                orientation=quaternion(self.true(time) @ error),
                orientation_covariance=0.03**2 * np.eye(3).ravel(),
                angular_velocity=vector((0, 0, turn + 0.02 * self.rng.normal())),
                angular_velocity_covariance=0.03**2 * np.eye(3).ravel(),
                linear_acceleration=vector((0, 0, 9.8)),
                linear_acceleration_covariance=np.zeros(9),
            )

        return self.stream("imu", 20, read)

    def drive(self, command, inputs, **parameters):
        """The summary, and its figures for the second half."""
        inputs = {"odom": {"type": "odometry", "noise": 0.02}, **inputs}
        self.rows = [r for r in self.rows if r[1] != "/a/truth" or r[0] > self.half_time]
        return self.replay(command, inputs, **parameters)

    @property
    def half_time(self):
        return self.rows[0][0] + self.seconds * 10**9 // 2


def causes(summary):
    faults = summary["robots"]["a"]["faults"]
    return {each["cause"] for each in faults} - {"zero covariance", "outside the gate"}


def assert_right(summary, error=0.25):
    """Judges one run. `test_the_bound_holds_after_a_correction` pools many, for tighter limits."""
    assert summary["position_rmse"] < error and summary["coverage95"] >= 0.8, summary


def sensor(kind, **more):
    return {"seen": {"type": kind, "noise": 0.05, **more}}


STARTS = sampled("start", [[], [0, 0, 0]], ids=["found", "given"])


def with_mirrored_odometry(folder, command, seed, start, has_gyro):
    driver = Driver(folder, 40)
    driver.rng = np.random.default_rng(seed)
    driver.with_gnss()
    driver.stream("odom", 10, lambda t: driver.odometry(t, MIRROR @ driver.felt(t) @ MIRROR))
    inputs = {"gnss": {"type": "position"}}
    if has_gyro:
        driver.with_imu()
        inputs["imu"] = {"type": "imu"}
    return driver.drive(command, inputs, initial_pose=start)


@STARTS
@sampled("has_gyro", [False, True])
@sampled("seed", [0, 3])  # with their noise, the bank alone is too slow
def test_mirrored_odometry_is_named_and_corrected(tmp_path, command, start, has_gyro, seed):
    summary = with_mirrored_odometry(tmp_path, command, seed, start, has_gyro)
    lasting = [each for each in summary["robots"]["a"]["faults"] if each["times"] > 10]
    assert [each["cause"] for each in lasting] == ["mirrored"], warnings_of(summary)
    assert_right(summary, 0.35)  # the fix may have a slow bias, so it is not averaged as far


def with_a_left_handed_survey(folder, command, seed, start, has_gyro, until=np.inf, **more):
    """The truth is given in the surveyor's frame."""
    driver = Driver(folder, seed=seed)
    driver.rows = []
    driver.stream("truth", 2, lambda t: driver.stamped(t, "map", MIRROR @ driver.true(t) @ MIRROR))
    driver.with_wheels().with_readings("range", ANCHORS, sensed=lambda t, _: t < until).with_imu()
    inputs = sensor("range") | ({"imu": {"type": "imu"}} if has_gyro else {})
    listed = {name: (x, -y) for name, (x, y) in ANCHORS.items()}
    return driver.drive(command, inputs, landmarks=listed, initial_pose=start, **more)


def test_a_left_handed_survey_is_named_and_followed_by_the_gyro_too(tmp_path_factory, command):
    """The last ten seconds are dead reckoning."""
    alone, with_gyro = (
        with_a_left_handed_survey(
            tmp_path_factory.mktemp("run"), command, 0, [0, 0, 0], gyro, 20, is_ideal=True
        )
        for gyro in (False, True)
    )
    for summary in alone, with_gyro:
        assert "left-handed" in warnings_of(summary)
        assert_right(summary)
    assert with_gyro["position_bound"] < 0.8 * alone["position_bound"]


def with_a_turned_compass(folder, command, seed, start, offset):
    driver = Driver(folder, 50, seed).with_wheels().with_gnss().with_imu(offset)
    inputs = {"gnss": {"type": "position"}, "imu": {"type": "imu", "use_heading": True}}
    return driver.drive(command, inputs, initial_pose=start)


@STARTS
@sampled("offset", OFFSETS)
def test_the_offset_of_a_compass_is_named_and_covered(tmp_path, command, offset, start):
    summary = with_a_turned_compass(tmp_path, command, 0, start, offset)
    said = warnings_of(summary)
    assert "heading_offset" in said
    if not start:
        assert float(said.split("heading_offset to ")[1][:4]) == pytest.approx(offset, abs=0.15)
    assert_right(summary, 0.3)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_sound_compass_and_sound_wheels_are_not_named(tmp_path, command, seed):
    driver = Driver(tmp_path, seed=seed).with_wheels().with_gnss().with_imu()
    inputs = {"gnss": {"type": "position"}, "imu": {"type": "imu", "use_heading": True}}
    assert not causes(driver.drive(command, inputs))


def with_a_wrong_scale(folder, command, seed, start, mistake):
    kind, scale, _ = mistake
    driver = (
        Driver(folder, 30, seed).with_wheels().with_readings(kind, ANCHORS, lambda v: v * scale)
    )
    return driver.drive(command, sensor(kind), landmarks=ANCHORS, initial_pose=start)


@STARTS
@sampled("mistake", SCALES, ids=str)
def test_a_wrong_scale_is_named_and_corrected(tmp_path, command, mistake, start):
    summary = with_a_wrong_scale(tmp_path, command, 0, start, mistake)
    assert mistake[-1] in warnings_of(summary)
    assert_right(summary, 0.15)


@pytest.mark.long
@pytest.mark.parametrize(
    ("drive", "variants"),
    [
        (with_mirrored_odometry, (False, True)),
        (with_a_left_handed_survey, (False, True)),
        (with_a_turned_compass, OFFSETS),
        (with_a_wrong_scale, SCALES),
    ],
)
def test_the_bound_holds_after_a_correction(tmp_path_factory, command, drive, variants):
    cases = zip(range(10, 26), cycle(product(([], [0, 0, 0]), variants)))
    summaries = [drive(tmp_path_factory.mktemp("run"), command, s, *case) for s, case in cases]
    assert_consistent(summaries, samples_per_run=4)


@sampled("seed", range(3))
def test_a_wrong_tag_size_is_found_from_tags_that_are_seen_in_turns(tmp_path, command, seed):
    driver = Driver(tmp_path, 40, seed).with_wheels()
    driver.with_readings(
        "relative_position", ANCHORS, lambda v: 1.5 * v, lambda t, i: t // 3 % 4 == i
    )
    summary = driver.drive(command, sensor("relative_position"), landmarks=ANCHORS)
    assert "tag size" in warnings_of(summary)
    assert_right(summary, 0.4)


@sampled("kind", ["range", "relative_position"])
@sampled("count", [2, 3, 4])
def test_a_misplaced_landmark_is_no_wrong_scale(tmp_path, command, kind, count):
    listed = dict([*ANCHORS.items()][:count])
    driver = Driver(tmp_path, 20).with_wheels().with_readings(kind, listed | {"n0": (-9, -4)})
    assert "wrong scale" not in causes(driver.drive(command, sensor(kind), landmarks=listed))


@sampled("calibrate", [False, True])
@sampled("is_height", [False, True])
def test_the_third_value_of_an_anchor_is_tested(tmp_path, command, is_height, calibrate):
    listed = {name: (*place, 2.5) for name, place in ANCHORS.items()}
    driver = Driver(tmp_path).with_wheels().with_readings("range", listed if is_height else ANCHORS)
    summary = driver.drive(command, sensor("range", calibrate=calibrate), landmarks=listed)
    assert "unused yaw" in causes(summary) and ("landmark heights" in causes(summary)) == is_height
    assert_right(summary, 0.15)


class Diver(Driver):
    """It leaves the plane of the anchors, to the given side."""

    side = 1

    def true(self, time):
        return matrix(z=self.side * np.clip(time / 2 - 2, 0, 2.5)) @ super().true(time)


@sampled("side", [1, -1])
@sampled("aid", ["none", "anchor", "height"])
def test_the_bound_covers_both_sides_of_a_plane_of_anchors(tmp_path, command, side, aid):
    Diver.side = side
    inputs = sensor("range")
    listed = {name: (*place, 0) for name, place in ANCHORS.items()}
    listed |= {"n4": (3, 4, 4)} if aid == "anchor" else {}
    diver = Diver(tmp_path, 20).with_readings("range", listed)
    if aid == "height":
        inputs["z"] = {"type": "height", "message": "PoseStamped", "noise": 0.05}
        diver.stream("z", 2, lambda t: diver.stamped(t, "map", diver.noisy(diver.true(t), 0.05)))
    summary = diver.replay(
        command, {}, inputs=inputs, landmarks=listed, pose_space="spatial", is_ideal=True
    )
    assert ("mirror image" in causes(summary)) == (aid == "none")
    assert summary["coverage95"] >= 0.85 and (aid == "none" or summary["position_bound"] < 1)


@pytest.mark.long
def test_noise_on_a_straight_road_is_not_taken_for_a_mirror():
    content = read_yaml(find_scenario("tunnel")) | {"duration": 20}
    summary = summarise([simulate(scenario_from(content), ["oci"], 0)])
    assert "mirrored" not in warnings_of(summary) and summary["position_rmse"] < 0.2


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_sensor_that_understates_its_noise_has_no_wrong_scale(tmp_path, command, seed):
    """Its few close landmarks make a poor ruler, and the noise of an estimated scale fits well."""
    near = {"n0": (6, 2), "n1": (6.5, 2.2), "n2": (6.2, 2.6)}
    driver = Driver(tmp_path, 10, seed).with_wheels()
    driver.with_readings("relative_position", near, lambda v: v + 0.2 * driver.rng.normal(size=2))
    summary = driver.drive(command, sensor("relative_position", noise=0.005), landmarks=near)
    assert "wrong scale" not in causes(summary), warnings_of(summary)


def test_a_reset_forgets_a_detected_unit():
    def ranging(unit):
        def measure(bench):
            for name, place in ANCHORS.items():
                distance = np.linalg.norm(place - bench.truth[:2]) + 0.05 * rng.normal()
                bench.give("uwb", bench.observation(name, [unit * distance]))

        return measure

    rng = np.random.default_rng(0)
    bench = Bench(landmarks=ANCHORS, inputs={"uwb": {"type": "range", "noise": 0.05}})
    bench.velocity[:] = 0.5, 0, 0.2
    assert "wrong scale" in bench.run(8, ranging(1000)).causes("uwb")
    bench.estimator.reset(bench.now)
    bench.truth[:] = 0
    fused = bench.health.fused["uwb"]
    refused = bench.health.faults["uwb", "outside the gate"]
    bench.run(3, ranging(1))
    assert bench.health.faults["uwb", "outside the gate"] == refused
    assert bench.health.fused["uwb"] > fused + 8 and bench.nees < 12
