"""Ground that is not level: a mast that leans, and a table below a range finder."""

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.recordings.records import make
from support.bench import Bench, with_fixes
from support.geometry import matrix
from support.rover import quaternion, vector

MAST = 1.5
SLOPE = matrix(0, 0, 0, 0.15, 0, 0)  # the robot drives along the hillside


def on_a_hillside(orientation, variance=1e-4, **options):
    """Returns a robot whose fixes are those of the top of its mast."""
    inputs = {
        "fix": {"type": "position", "mounting": [0, 0, MAST, 0, 0, 0]},
        "imu": {"type": "imu", **options},
    }
    bench = Bench(inputs=inputs, initial_noise=[3, 0.05])

    def sense(bench):
        imu = make(
            messages.IMU_MESSAGE,
            header=bench.header(),
            orientation=quaternion(orientation),
            orientation_covariance=variance * np.eye(3).ravel(),
            angular_velocity=vector((0, 0, 0)),
            angular_velocity_covariance=1e-4 * np.eye(3).ravel(),
            linear_acceleration=vector((0, 0, 9.8)),
            linear_acceleration_covariance=np.zeros(9),
        )
        bench.give("imu", imu)
        bench.give("fix", bench.fix(0.02, np.add(bench.truth, (0, MAST * SLOPE[1, 2], 0))))

    return bench.run(6, sense)


@pytest.mark.parametrize("heading", [0.0, 2.0])
def test_a_planar_robot_tilts_its_mast_by_its_imu(heading):
    estimate = on_a_hillside(matrix(0, 0, 0, 0, 0, heading) @ SLOPE).estimate
    assert abs(estimate.pose[1]) < 0.01 and estimate.covariance[1, 1] < 0.06**2


@pytest.mark.parametrize(
    ("orientation", "given"),
    [
        (SLOPE, {"use_tilt": False}),
        (SLOPE, {"variance": -1.0}),
        (np.eye(4), {"variance": 0.0}),
        (matrix(0, 0, 0, 1.57, 0, 0), {}),
    ],
    ids=["not used", "not measured", "never set", "on its side"],
)
def test_without_a_tilt_the_bound_covers_the_lean(orientation, given):
    estimate = on_a_hillside(orientation, **given).estimate
    assert 0.15 < abs(estimate.pose[1]) < 1.96 * estimate.covariance[1, 1] ** 0.5 < 0.4


def flown(height, ground, has_fixes=False):
    """Returns a drone with a range finder, which starts 2 m up."""
    down = {
        "type": "height",
        "message": "Range",
        "noise": 0.03,
        "mounting": [0, 0, 0, 0, 1.5708, 0],
    }
    bench = Bench(pose_space="spatial", inputs={"z": down}, initial_pose=[0, 0, 2])
    bench.truth[2] = 2.0
    rng = np.random.default_rng(0)
    start = bench.now

    def sense(bench):
        time = (bench.now - start) / 1e9
        bench.velocity[2] = (height(time + 0.05) - height(time)) / 0.05
        distance = bench.truth[2] - ground(time) + 0.03 * rng.normal()
        fields = {"radiation_type": 1, "field_of_view": 0.0, "min_range": 0.1, "max_range": 90.0}
        beam = make(messages.RANGE, header=bench.header(), range=distance, variance=0.0, **fields)
        bench.give("z", beam)
        if has_fixes:
            with_fixes(bench)

    return bench.run(12, sense)


@pytest.mark.parametrize("top", [0.75, -0.4])
def test_a_step_in_the_ground_is_no_descent(top):
    """Its odometry is too poor to tell."""
    bench = flown(lambda _: 0.0, lambda time: top * (time > 4.2))
    assert bench.estimate.pose[2] == pytest.approx(2, abs=0.1) and not bench.causes("odom") - {
        "zero covariance"
    }
    assert bench.estimator.output.learned["z.height_offset"][0] == pytest.approx([-top], abs=0.1)
    assert "outside the gate" not in bench.causes("z")


def test_a_brisk_climb_is_no_step_in_the_ground():
    bench = flown(lambda time: 0.6 * (1 - np.cos(3 * time)), lambda _: 0.0)
    assert bench.estimator.output.learned["z.height_offset"][1] < 0.2


def test_a_ground_far_below_the_datum_is_learned_and_named():
    bench = flown(lambda _: 0.0, lambda _: -48.0, has_fixes=True)
    assert bench.estimate.pose[2] == pytest.approx(2, abs=0.2)
    assert "is at z = -4" in bench.health.details["z", "leans to one side"]
