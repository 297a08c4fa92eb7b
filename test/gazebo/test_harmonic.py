"""The shipped worlds in headless Gazebo Harmonic, with real nodes. Nothing keeps them in step,
so runs differ. The errors are worked out here, with no code of the package."""

import copy
import os
import signal
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from scipy.spatial.transform import Rotation, Slerp
from scipy.stats import chi2

from oci_fusion.conversion.messages import CLOCK, ODOMETRY, POSE_WITH_COVARIANCE, TRANSFORMS
from oci_fusion.ros.player import Player
from oci_fusion.ros.runtime import make
from oci_fusion.settings.resources import executable, shared

pytestmark = pytest.mark.gazebo
FOLDER = shared("config/gazebo")
ROBOTS = ("robot1", "robot2", "robot3")
TWIST = "geometry_msgs/msg/Twist"
PLANAR = [0, 1, 5]
SPATIAL = [0, 1, 2, 3, 4, 5]
DURATION = 60


def bridge_program():
    with suppress(PackageNotFoundError):
        return [f"{get_package_prefix('ros_gz_bridge')}/lib/ros_gz_bridge/parameter_bridge"]
    return [sys.executable, Path(__file__).with_name("relay.py")]


@contextmanager
def running(command, **environment):
    process = subprocess.Popen(command, env=os.environ | environment, start_new_session=True)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def seconds(stamp):
    return stamp.sec + stamp.nanosec * 1e-9


def matrix_of(position, orientation):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_quat([getattr(orientation, a) for a in "xyzw"]).as_matrix()
    pose[:3, 3] = position.x, position.y, position.z
    return pose


class Run:
    """What was published in one simulation, by topic."""

    def __init__(self, domain, folder, files, robots, command, topics=()):
        world, bridge, nodes = (FOLDER / name for name in files)
        self.heard = defaultdict(list)
        self.now = 0.0
        root = Path(os.environ["GAZEBO_ROOT"]).absolute()
        common = {"ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": str(folder), "HOME": str(folder)}
        common |= {"GZ_IP": "127.0.0.1", "GZ_PARTITION": f"oci{domain}", "GAZEBO_ROOT": str(root)}
        with ExitStack() as stack:
            player = stack.enter_context(Player(domain))
            for topic, kind in (*topics, *self._usual_topics(robots)):
                player.listen(topic, kind, self.heard[topic].append)
            player.listen("/clock", CLOCK, lambda each: setattr(self, "now", seconds(each.clock)))
            commands = [[*bridge_program(), "--ros-args", "-p", f"config_file:={bridge}"]]
            print(f"\nThe bridge is {commands[0][-4]}.")
            for name in (name for name in yaml.safe_load(nodes.read_text()) if "*" not in name):
                space, _, program = name.rpartition("/")
                arguments = "--ros-args", "-r", f"__ns:={space or '/'}", "--params-file", nodes
                commands.append([sys.executable, executable(program), *arguments])
            processes = [stack.enter_context(running(each, **common)) for each in commands]
            outputs = [f"/{robot}/pose/fused" for robot in robots]
            assert player.wait_for(lambda: all(map(player.node.count_publishers, outputs)), 120)
            path = f"{root}/harmonic/bin:{os.environ['PATH']}"
            gazebo = ["gz", "sim", "-r", "-s", world]
            gazebo = running(gazebo, **common, PATH=path, GZ_SIM_RESOURCE_PATH=str(FOLDER))
            processes.append(stack.enter_context(gazebo))
            self._drive(player, robots, command)
            assert all(each.poll() is None for each in processes)

    def _usual_topics(self, robots):
        for robot in robots:
            yield f"/{robot}/pose/fused", POSE_WITH_COVARIANCE
            yield from ((f"/{robot}/{name}", ODOMETRY) for name in ("ground_truth", "odom"))

    def _drive(self, player, robots, command):
        while (last := self.now) < DURATION:
            assert player.wait_for(lambda: self.now >= last + 0.1, 120), "Gazebo's clock stands"
            for index, robot in enumerate(robots):
                twist = make(TWIST)
                twist.linear.x, twist.linear.z, twist.angular.z = command(index, self.now)
                player.advertise(f"/{robot}/cmd_vel", TWIST).publish(twist)

    def poses(self, messages):
        times = np.array([seconds(each.header.stamp) for each in messages])
        poses = (each.pose.pose for each in messages)
        return times, np.array([matrix_of(each.position, each.orientation) for each in poses])

    def true(self, robot, times):
        known, poses = self.poses(self.heard[f"/{robot}/ground_truth"])
        times = np.clip(times, known[0], known[-1])
        found = np.tile(np.eye(4), (len(times), 1, 1))
        found[:, :3, :3] = Slerp(known, Rotation.from_matrix(poses[:, :3, :3]))(times).as_matrix()
        found[:, :3, 3] = np.transpose([np.interp(times, known, e) for e in poses[:, :3, 3].T])
        return found

    def errors(self, robot, messages, origin):
        """`origin` is the true pose of the messages' frame."""
        times, poses = self.poses(messages)
        true = np.linalg.inv(origin) @ self.true(robot, times)
        turns = Rotation.from_matrix(true[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1))
        return np.hstack((true[:, :3, 3] - poses[:, :3, 3], turns.as_rotvec()))

    def start_of(self, robot):
        return self.true(robot, [0.0])[0]

    def score(self, robot, axes=PLANAR, frame="map"):
        """The position's RMSE, the coverage of the 95 % ellipsoid, and the number of poses."""
        fused = [e for e in self.heard[f"/{robot}/pose/fused"] if e.header.frame_id == frame]
        origin = np.eye(4) if frame == "map" else self.start_of(frame.partition("/")[0])
        errors = self.errors(robot, fused, origin)[:, axes]
        bounds = np.array([e.pose.covariance.reshape(6, 6)[np.ix_(axes, axes)] for e in fused])
        nees = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(bounds), errors)
        coverage = np.mean(nees <= chi2.ppf(0.95, len(axes)))
        return rms(errors[:, np.less(axes, 3)]), coverage, len(fused)

    def drift(self, robot):
        return rms(self.errors(robot, self.heard[f"/{robot}/odom"], self.start_of(robot))[:, :2])


def rms(errors):
    return np.sqrt(np.mean(np.sum(errors**2, axis=1)))


def weave(index, time):
    speed = 0.4 + 0.15 * np.sin(time * (0.5, 0.7, 0.9)[index])
    return float(speed), 0.0, float(0.3 * np.sin(time * (1.1, 0.8, 1.3)[index]) - 0.3)


def require_better_than_wheels(run, ratio, frame="map", poses=2 * DURATION - 10):
    scores = {robot: (*run.score(robot, frame=frame), run.drift(robot)) for robot in ROBOTS}
    for robot, (error, coverage, count, drift) in scores.items():
        print(f"{robot}: {error:.3f} m, coverage {coverage:.2f} of {count}; wheels {drift:.2f} m")
    for error, coverage, count, drift in scores.values():
        assert count >= poses and coverage >= 0.9 and ratio * error <= drift


def test_one_robot_with_a_fix_carries_the_team_and_tf_is_whole(domain, tmp_path):
    files = "world.sdf", "bridge.yaml", "nodes.yaml"
    run = Run(domain, tmp_path, files, ROBOTS, weave, [("/tf", TRANSFORMS)])
    require_better_than_wheels(run, 4)
    edges = {
        (e.header.frame_id, e.child_frame_id): e for m in run.heard["/tf"] for e in m.transforms
    }
    for robot in ROBOTS:
        odom = f"{robot}/odom"
        base = f"{robot}/base_link"
        assert run.heard[f"/{robot}/ground_truth"][0].child_frame_id == base
        chain = edges["map", odom], edges[odom, base]
        first, second = (matrix_of(e.transform.translation, e.transform.rotation) for e in chain)
        true = run.true(robot, [seconds(chain[1].header.stamp)])[0]
        assert np.linalg.norm((first @ second - true)[:2, 3]) < 0.3


def test_gazebos_own_gyro_and_gnss(domain, tmp_path):
    run = Run(domain, tmp_path, ("world.sdf", "bridge.yaml", "gnss.yaml"), ROBOTS, weave)
    require_better_than_wheels(run, 2.5)


def test_robots_with_no_map_agree_on_one_frame(domain, tmp_path):
    run = Run(domain, tmp_path, ("world.sdf", "bridge.yaml", "own_origin.yaml"), ROBOTS, weave)
    (frame,) = {run.heard[f"/{robot}/pose/fused"][-1].header.frame_id for robot in ROBOTS}
    require_better_than_wheels(run, 2, frame, DURATION)


def test_a_quadcopter_holds_its_height_with_a_barometer(domain, tmp_path):
    def fly(_, time):
        return 0.8 * (time > 8), float(0.6 * (time < 8) + 0.4 * np.sin(0.4 * time)), 0.25

    # For comparison, a second node takes the same sensors but for the barometer.
    nodes = yaml.safe_load((FOLDER / "drone.yaml").read_text())
    given = copy.deepcopy(nodes["/drone/fusion_node"]["ros__parameters"])
    given["inputs"] = {k: given["inputs"][k] | {"topic": f"/drone/{k}"} for k in ("imu", "gnss")}
    nodes["/control/fusion_node"] = {"ros__parameters": given | {"publish_tf": False}}
    file = tmp_path / "nodes.yaml"
    file.write_text(yaml.safe_dump(nodes))
    files = ("drone.sdf", "drone_bridge.yaml", file)
    control = "/control/pose/fused"
    run = Run(domain, tmp_path, files, ["drone"], fly, [(control, POSE_WITH_COVARIANCE)])
    without = rms(run.errors("drone", run.heard[control], np.eye(4))[:, 2:3])
    error, coverage, count = run.score("drone", SPATIAL)
    height = run.score("drone", [2])
    print(f"drone: {error:.3f} m, coverage {coverage:.2f} of {count}")
    print(f"height: {height[0]:.3f} m, coverage {height[1]:.2f}; no barometer {without:.3f} m")
    assert np.ptp(run.true("drone", range(DURATION))[:, 2, 3]) > 3 and count >= 2 * DURATION - 10
    assert coverage >= 0.9 and height[1] >= 0.9 and 1.3 * height[0] < without
