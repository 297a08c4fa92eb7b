"""Heights from range finders, pressures and poses, judged against the truth."""

import json

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from oci_fusion import Kind, register_kind
from oci_fusion.api.robot import Robot
from oci_fusion.conversion import messages
from oci_fusion.recordings.records import make
from oci_fusion.recordings.team import load_team
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.resources import shared
from support.bench import Bench
from support.geometry import matrix
from support.marks import sampled
from support.rover import Rover, header, quaternion, uncertain, vector, warnings_of

DOWN = [0.2, 0.1, -0.1, 0.0, np.pi / 2, 0.0]
TILT = (0.0, 0.35, 0.0)


class Flyer(Rover):
    """It flies nose down, and rises and sinks. Its odometry sinks by 3 cm in each second."""

    def __init__(self, folder, level=3.0, mounting=DOWN, odometry=True):
        self.level = level
        self.mounting = mounting
        super().__init__(folder, 30, turn_error=0.0)
        if odometry:
            self.with_wheels()

    def true(self, time, turn=None):
        return matrix(z=self.level + np.sin(time / 3)) @ super().true(time) @ matrix(0, 0, 0, *TILT)

    def felt(self, time):
        return matrix(z=-0.03 * time) @ self.true(time)

    def sensor(self, time):
        return self.true(time) @ matrix(*self.mounting)

    def fly(self, command, height, *options):
        odom = {"type": "odometry", "noise": [0.05, 1e-3]}
        return self.replay(
            command,
            {"odom": odom, "height": {"type": "height", "mounting": DOWN, **height}},
            *options,
            pose_space="spatial",
            initial_pose=[0, 0, self.level, *TILT],
            initial_noise=[0.05, 0.005],
            is_ideal=True,
        )

    def with_range_finder(self, spoil=lambda t, distance: distance, topic="height"):
        def read(time):
            sensor = self.sensor(time)
            distance = spoil(time, -sensor[2, 3] / sensor[2, 0] + 0.03 * self.rng.normal())
            limits = {"field_of_view": 0.0, "min_range": 0.1, "max_range": 12.0}
            fields = {"radiation_type": 1, "range": distance, "variance": 0.03**2, **limits}
            return make(messages.RANGE, header=header(time, "lidar"), **fields)

        return self.stream(topic, 10, read)

    def with_pressure(self, pressure, deviation, topic="height"):
        def read(time):
            value = pressure(self.sensor(time)[2, 3]) + deviation * self.rng.normal()
            fields = {"fluid_pressure": value, "variance": deviation**2}
            return make(messages.FLUID_PRESSURE, header=header(time, "base_link"), **fields)

        return self.stream(topic, 10, read)

    def twist_at(self, time):
        step = np.linalg.inv(self.true(time - 0.005)) @ self.true(time + 0.005)
        return 100 * step[:3, 3], 100 * Rotation.from_matrix(step[:3, :3]).as_rotvec()

    def with_imu(self, topic, deviations):
        def read(time):
            return make(
                messages.IMU_MESSAGE,
                header=header(time, "base_link"),
                orientation=quaternion(self.noisy(self.true(time))),
                orientation_covariance=deviations[0] ** 2 * np.eye(3).ravel(),
                angular_velocity=vector(self.twist_at(time)[1] + 0.01 * self.rng.normal(size=3)),
                angular_velocity_covariance=deviations[1] ** 2 * np.eye(3).ravel(),
                linear_acceleration=vector((0, 0, 9.8)),
                linear_acceleration_covariance=np.zeros(9),
            )

        return self.stream(topic, 20, read)

    def with_ranges(self, anchors):
        for name, place in anchors.items():

            def read(time, name=name, place=place):
                distance = np.linalg.norm(self.true(time)[:3, 3] - place) + 0.1 * self.rng.normal()
                fields = {"target": name, "values": np.array([distance]), "covariance": np.zeros(0)}
                return make(messages.OBSERVATION, header=header(time, ""), kind="range", **fields)

            self.stream("uwb", 4, read)
        return self


def assert_holds_its_height(summary, error=0.06):
    """On odometry alone it would be 0.5 m off."""
    assert not warnings_of(summary), warnings_of(summary)
    assert summary["position_rmse"] < error and summary["coverage95"] >= 0.9
    assert summary["robots"]["a"]["fused"]["height"] > 50


def test_a_range_finder_is_levelled_by_the_tilt_and_the_mounting(tmp_path, command):
    assert_holds_its_height(Flyer(tmp_path).with_range_finder().fly(command, {"message": "Range"}))


def test_infinite_ranges_are_no_readings_and_no_faults(tmp_path, command):
    flyer = Flyer(tmp_path).with_range_finder(lambda t, r: [r, np.inf, -np.inf][round(10 * t) % 3])
    assert_holds_its_height(flyer.fly(command, {"message": "Range"}))


def test_a_range_finder_that_does_not_point_down_is_refused(tmp_path, command):
    summary = Flyer(tmp_path).with_range_finder().fly(command, {"message": "Range", "mounting": []})
    assert "must point down" in warnings_of(summary) and not summary["robots"]["a"]["fused"]


@pytest.mark.long
def test_the_offset_of_a_barometer_is_learned_and_not_saved(tmp_path, command):
    def on_a_mountain(height):
        return 99_000 * (1 - 2.25577e-5 * (1500 + height)) ** 5.25588

    flyer = Flyer(tmp_path, level=40.0).with_pressure(on_a_mountain, 1.0)
    summary = flyer.fly(command, {"message": "FluidPressure"}, "--out", tmp_path / "out")
    assert_holds_its_height(summary, 0.35)  # its offset may drift too
    saved = json.dumps(yaml.safe_load((tmp_path / "out/learned/a.yaml").read_text()))
    assert "height_scale" in saved and "height_offset" not in saved


@sampled(("fluid", "density"), [("water", 1000), ("seawater", 1027)])
def test_a_pressure_under_water_gives_the_depth(tmp_path, command, fluid, density):
    flyer = Flyer(tmp_path, level=-20.0).with_pressure(lambda z: 99_500 - density * 9.81 * z, 200)
    assert_holds_its_height(flyer.fly(command, {"message": "FluidPressure", "fluid": fluid}), 0.1)


@pytest.mark.parametrize(
    ("surface", "unit", "cure"), [(0, 1, {"surface_pressure": 0}), (101_325, 100, {"unit": 100})]
)
@sampled("level", [-2.0, -8.0, -20.0])
def test_a_gauge_pressure_or_one_in_millibars_does_not_mislead(
    tmp_path, command, level, surface, unit, cure
):
    flyer = Flyer(tmp_path, level=level)
    flyer.with_pressure(lambda z: (surface - 1027 * 9.81 * z) / unit, 200 / unit)
    depth = {"message": "FluidPressure", "fluid": "seawater"}
    summary = flyer.fly(command, depth)
    assert summary["position_rmse"] < 0.7 and summary["coverage95"] >= 0.9
    assert next(iter(cure)) in warnings_of(summary)
    assert_holds_its_height(flyer.fly(command, depth | cure), 0.1)


def test_a_pressure_in_hectopascals_is_refused(tmp_path, command):
    summary = Flyer(tmp_path).with_pressure(lambda z: 1013.0, 0.01)
    assert "check its unit" in warnings_of(summary.fly(command, {"message": "FluidPressure"}))


def test_only_the_z_of_a_pose_is_used(tmp_path, command):
    def read(time):
        pose = uncertain(matrix(50, 60, flyer.sensor(time)[2, 3] + flyer.rng.normal() * 0.03), 1e-3)
        return make(messages.POSE_WITH_COVARIANCE, header=header(time, "map"), pose=pose)

    flyer = Flyer(tmp_path)
    flyer.stream("height", 5, read)
    assert_holds_its_height(
        flyer.fly(command, {"message": "PoseWithCovarianceStamped", "calibrate": False})
    )


def test_a_height_does_not_confirm_a_position():
    """After a lone fix has jumped, the bound covers both poses until something else places it."""
    inputs = {"odom": {"type": "odometry"}, "fix": {"type": "pose"}, "z": {"type": "height"}}
    bench = Bench(pose_space="spatial", inputs=inputs)
    rng = np.random.default_rng(0)

    def read(jump):
        def each_step(bench):
            pose = bench.truth + bench.vector(0, jump) + 0.02 * rng.normal(size=6)
            bench.give("fix", bench.fix(pose=pose))
            bench.give("z", bench.observation("", [0.05 * rng.normal()]))

        return each_step

    bench.run(8, read(0.0)).run(14, read(8.0))
    assert "recovered" in bench.causes("estimator") and bench.nees < 12.6


def test_a_height_needs_a_spatial_team():
    with pytest.raises(SettingsError, match="pose_space: spatial"):
        settings_from({"robot_name": "a", "inputs": {"z": {"type": "height"}}})


def test_a_height_from_plain_python():
    inputs = {"z": {"type": "height", "noise": 0.05, "calibrate": False}}
    start = {"initial_pose": [0, 0, 0], "initial_noise": 1.0}
    robot = Robot({"robot_name": "a", "pose_space": "spatial", "inputs": inputs, **start})
    for time in np.arange(1, 50) / 10:
        robot.observe("z", time, [1.5])
        robot.step(time)
    assert robot.fused.pose[2] == pytest.approx(1.5, abs=0.05)


def test_a_users_own_kind_of_that_name_comes_first():
    class Own(Kind):
        absolute = True

        def angular(self, space):
            return np.zeros(1, bool)

        def predict(self, space, relative):
            return relative[:, 1:2, -1]

    register_kind("height", Own())
    bench = Bench(inputs={"z": {"type": "height"}}, initial_noise=1.0, is_ideal=True)
    bench.run(3, lambda bench: bench.give("z", bench.observation("", [0.7])))
    assert bench.estimate.pose[1] == pytest.approx(0.7, abs=0.1)


@pytest.mark.long
def test_simulated_heights_tighten_a_team_of_drones(tmp_path, command):
    scenario = yaml.safe_load(shared("config/scenarios/drones.yaml").read_text()) | {"duration": 15}
    bounds = []
    for sensors in {}, {"z": {"type": "height", "noise": 0.03}}:
        file = tmp_path / "drones.yaml"
        file.write_text(json.dumps(scenario | {"sensors": scenario["sensors"] | sensors}))
        summary = json.loads(command("simulate", file, "--method", "oci", "--json")[1])
        assert summary["coverage95"] >= 0.9
        bounds.append(summary["position_bound"])
    assert bounds[1] < 0.95 * bounds[0]


def example(name):
    return yaml.safe_load(shared(f"config/examples/{name}.yaml").read_text())["/**"][
        "ros__parameters"
    ]


@pytest.mark.long
def test_the_px4_example_starts_from_what_mavros_publishes(tmp_path, command):
    given = example("px4_mavros")
    flyer = Flyer(tmp_path, mounting=[0, 0, -0.1, *DOWN[3:]], odometry=False)
    flyer.with_imu("mavros/imu/data", (1.0, 3.5e-4)).with_ranges(given["landmarks"])
    flyer.with_range_finder(topic="mavros/hrlv_ez4_pub")
    flyer.with_pressure(lambda z: 96_000 - 11.4 * z, 3.0, "mavros/imu/static_pressure")
    summary = flyer.replay(command, {}, initial_pose=[], **given)
    assert summary["position_rmse"] < 0.3 and summary["coverage95"] >= 0.9
    assert len(summary["robots"]["a"]["fused"]) == 4 and summary["scored_ticks"] > 50


@pytest.mark.long
def test_the_dvl_example_follows_what_the_driver_publishes(tmp_path, command):
    on_base = matrix(0, 0, -0.1, np.pi, 0, 0)

    def dvl(time):
        velocity, rates = flyer.twist_at(time)
        velocity = (velocity + np.cross(rates, (0, 0, -0.1))) * (1, -1, -1)
        message = flyer.odometry(time, flyer.true(time // 0.2 * 0.2) @ on_base, child="")
        message.header.frame_id = "dvl_link"
        twist = message.twist.twist
        twist.linear = vector(velocity + 0.01 * flyer.rng.normal(size=3))
        twist.angular = vector((0,) * 3)
        message.twist.covariance = np.diag([1e-4] * 3 + [0.0] * 3).ravel()
        return message

    flyer = Flyer(tmp_path, level=-1.0, mounting=[0] * 6, odometry=False)
    flyer.stream("waterlinked_dvl_driver/odom", 10, dvl).with_imu("imu/data", (0.02, 0.02))
    flyer.with_pressure(lambda z: 101_000 - 1025 * 9.81 * z, 200, "pressure")
    given = example("dvl_depth") | {"initial_pose": [0, 0, -1, *TILT]}
    summary = flyer.replay(command, {}, **given)
    assert warnings_of(summary) == "/a/waterlinked_dvl_driver/odom: the frames are empty"
    assert summary["position_rmse"] < 0.3 and summary["coverage95"] >= 0.9


def starter(flyer, command, tmp_path):
    assert command("replay", flyer.save(), "--out", tmp_path)[0] == 0
    file = tmp_path / "team.yaml"
    return file, load_team(file).robots["a"]


def test_the_starter_file_notices_flight_and_heights(tmp_path, command):
    flyer = Flyer(tmp_path).with_range_finder().with_range_finder(topic="sonar")
    flyer.with_pressure(lambda z: 96_000 - 11.4 * z, 3.0, "baro")
    for _, topic, message in flyer.rows:
        if topic == "/a/sonar":
            message.header.frame_id = "sonar"
    flyer.with_static(("base_link", "lidar", matrix(*DOWN)), ("base_link", "sonar", matrix(1)))
    flyer.stream("clock", 1, lambda t: make(messages.CLOCK, clock=header(t, "").stamp))
    file, settings = starter(flyer, command, tmp_path)
    heights = {name for name, each in settings.inputs.items() if each.type == "height"}
    assert settings.pose_space == "spatial" and heights == {"height", "baro"}
    text = file.read_text()
    assert "Not assigned: '/a/sonar'" in text and "'/a/clock'" in text
    summary = json.loads(command("replay", flyer.save(), "--team", file, "--json")[1])
    assert summary["coverage95"] >= 0.9 and summary["robots"]["a"]["fused"]["/a/height"] > 50


@pytest.mark.parametrize("rate", [1, 1.7, 10])
def test_the_starter_file_allows_for_slow_odometry(tmp_path, command, rate):
    rover = Rover(tmp_path, turn_error=0.0)
    file, settings = starter(rover.stream("odom", rate, rover.odometry), command, tmp_path)
    summary = json.loads(command("replay", rover.save(), "--team", file, "--json")[1])
    assert settings.pose_space == "planar" and not warnings_of(summary)
