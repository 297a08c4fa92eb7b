"""An odometry message gives the motion twice, and drivers get either wrong."""

import numpy as np
import pytest

from oci_fusion.conversion import messages
from oci_fusion.ros.runtime import make
from support.bench import Bench

SPACES = pytest.mark.parametrize("space", ["planar", "spatial"])
USE_TWIST = pytest.mark.parametrize("use_twist", [False, True])


def turning(space, use_twist, turn=0.3):
    bench = Bench(pose_space=space, inputs={"odom": {"use_twist": use_twist}})
    bench.velocity[-1] = turn
    return bench


def saying(bench, pose=lambda: None, twist=lambda: None):
    def odometry(_):
        in_odom = bench.in_odom if pose() is None else pose()
        rates = bench.velocity if twist() is None else twist()
        parts = (in_odom, None), (rates, None)
        return messages.make_odometry(make, bench.space, bench.header(), "", *parts)

    return odometry


def error_of(bench):
    return np.linalg.norm((bench.estimate.pose - bench.truth)[: bench.space.dimensions])


@SPACES
@pytest.mark.parametrize("turn", [0.3, 0.01])
def test_a_twist_along_the_odometry_frame_is_turned(space, turn):
    bench = turning(space, True, turn)

    def along_odom():
        return bench.space.to_parent(bench.space.matrix(bench.in_odom)) @ bench.velocity

    bench.run(10, odometry=saying(bench, twist=along_odom))
    assert error_of(bench) < 0.07 and bench.causes("odom") == {"twist frame"}


@SPACES
@USE_TWIST
@pytest.mark.parametrize("is_pose_right", [True, False])
def test_a_pose_that_stands_beside_a_twist_that_moves_is_covered(space, use_twist, is_pose_right):
    """Either the wheels have stalled under a commanded twist, or the pose has frozen."""
    bench = turning(space, use_twist).run(2)
    pose = bench.in_odom
    commanded = bench.vector(0.4)
    bench.velocity = commanded * (not is_pose_right)
    bench.run(10, odometry=saying(bench, lambda: pose, lambda: commanded))
    assert bench.nees < 3 and bench.estimate.covariance[0, 0] ** 0.5 < 2 * 4.0
    assert bench.causes("odom") == {"twist disagrees"}
    assert "use_twist" not in bench.health.details["odom", "twist disagrees"]


@USE_TWIST
def test_a_twist_that_lags_and_a_pose_that_comes_in_steps_are_sound(use_twist):
    bench = turning("planar", use_twist)
    twists = [bench.vector()] * 4
    poses = []

    def drive(_):
        twists.append(bench.velocity.copy())
        poses.append(bench.in_odom)
        bench.velocity[0] = 0.75 - 0.75 * np.cos(len(poses) / 20)

    def held():
        return poses[(len(poses) - 1) // 2 * 2] if poses else None

    bench.velocity[0] = 0
    bench.run(15, drive, odometry=saying(bench, held, lambda: twists[-4]))
    assert not bench.causes("odom")


def test_a_loop_closure_beside_a_twist_changes_nothing():
    plain = turning("planar", True).run(6)
    bench = turning("planar", True)
    for jump in (0.2, 3.0, -1.0):
        bench.run(2).in_odom[1] += jump
    assert not bench.causes("odom")
    np.testing.assert_allclose(bench.estimate.covariance, plain.estimate.covariance)


@SPACES
@pytest.mark.parametrize("every", [2, 5])
def test_of_two_publishers_one_is_followed(space, every):
    bench = turning(space, False, 0.05).run(1)

    def pose():
        return bench.in_odom + bench.vector(0.0, 0.25) * (bench.now // 50_000_000 % every == 0)

    poses = []
    bench.run(4, odometry=saying(bench, pose))
    bench.run(
        3, lambda b: poses.append(b.estimator.output.latest.pose), odometry=saying(bench, pose)
    )
    assert "several publishers" in bench.causes("odom")
    assert abs(np.diff(np.array(poses)[:, 1])).max() < 0.1
    assert bench.run(2).estimator.output.latest.stamp == bench.now and bench.nees < 3
