"""Three robots with slipping wheels in headless Gazebo Classic, each with its own node."""

import copy
import os
import socket
import subprocess
import tempfile
import xml.etree.ElementTree as ET
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml

from oci_fusion.cli.common import print_table
from oci_fusion.conversion.messages import ODOMETRY, make_header, make_odometry
from oci_fusion.evaluation.reporting.metrics import summarise, table_rows
from oci_fusion.evaluation.runs.live import live_team
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.models.spaces import SPACES
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import team_from
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.settings.parameters import flatten
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.resources import shared
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.radio import Channel

FOLDER = shared("config/gazebo")
PLANAR = SPACES["planar"]
ROBOTS = ("robot1", "robot2", "robot3")
RADIUS = 0.08
SEPARATION = 0.36
STEP = 0.05
DURATION = 120
# Its own network has only loopback, so Gazebo can reach neither a master nor a model database.
START = """ip link set lo up && mount -t proc proc "$1/proc" && mount --bind /dev "$1/dev" &&
exec chroot "$1" env HOME="$2" GAZEBO_MODEL_DATABASE_URI= GAZEBO_IP=127.0.0.1 \
GAZEBO_MASTER_URI=http://127.0.0.1:11345 GAZEBO_RESOURCE_PATH=/usr/share/gazebo-11 \
gzserver --seed 1 "$2/world.sdf" """


def classic_world(socket_path):
    """The shipped world with its robots inline, and our plugin in place of modern Gazebo's."""
    root = ET.parse(FOLDER / "world.sdf").getroot()
    world = root.find("world")
    robot = ET.parse(FOLDER / "oci_robot/model.sdf").find("model")
    for element in [*world.findall("plugin"), *world.findall("include")]:
        world.remove(element)
        if element.tag == "include":
            model = copy.deepcopy(robot)
            world.append(model)
            model.set("name", element.findtext("name"))
            model.append(element.find("pose"))
            base = model.find("link")
            for sensor in base.findall("sensor"):
                base.remove(sensor)
    world.find("physics/max_step_size").text = "0.002"  # no node reads this simulator's clock
    ET.SubElement(world.find("physics"), "real_time_update_rate").text = "0"
    plugin = ET.SubElement(world, "plugin", name="lockstep", filename="/opt/lockstep.so")
    ET.SubElement(plugin, "socket").text = socket_path
    return ET.tostring(root, encoding="unicode")


@contextmanager
def gazebo(root):
    with (
        tempfile.TemporaryDirectory(dir=root / "tmp") as folder,
        socket.socket(socket.AF_UNIX) as server,
    ):
        inside = f"/tmp/{Path(folder).name}"
        Path(folder, "world.sdf").write_text(classic_world(f"{inside}/socket"))
        server.bind(f"{folder}/socket")
        server.listen()
        server.settimeout(120)
        process = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", START, "sh", root, inside]
        )
        try:
            with server.accept()[0] as link:
                yield link
        finally:
            process.kill()
            process.wait()


def drive(link):
    """The robots weave round circles. Odometry comes from the angles of their wheel joints."""
    odometry = PLANAR.matrix(np.zeros((3, 3)))
    last = None
    for step in range(round(DURATION / STEP) + 1):
        state = np.frombuffer(link.recv(3 * 5 * 8, socket.MSG_WAITALL)).reshape(3, 5)
        left, right = RADIUS * (state[:, 3:] - (state if last is None else last)[:, 3:]).T
        twists = np.column_stack(((left + right) / 2, np.zeros(3), (right - left) / SEPARATION))
        odometry = odometry @ PLANAR.exp(twists)
        last = state
        stamp = SECOND + round(step * STEP * SECOND)
        for robot, truth, pose, twist in zip(
            ROBOTS, state[:, :3], PLANAR.vector(odometry), twists, strict=True
        ):
            for topic, frame, value in (("ground_truth", "map", truth), ("odom", "odom", pose)):
                header = make_header(make, stamp, frame)
                message = make_odometry(
                    make, PLANAR, header, "base_link", (value, None), (twist / STEP, None)
                )
                yield Record(stamp, f"/{robot}/{topic}", ODOMETRY, message)
        speed = 0.4 + 0.15 * np.sin(step * STEP * np.array([0.5, 0.7, 0.9]))
        turn = np.array([-0.3, -0.3, -0.3]) + 0.3 * np.sin(step * STEP * np.array([1.1, 0.8, 1.3]))
        link.sendall(
            ((speed[:, None] + np.outer(turn, [-0.5, 0.5]) * SEPARATION) / RADIUS).tobytes()
        )


def node_parameters(calibrate=True):
    nodes = {
        name: each["ros__parameters"]
        for name, each in yaml.safe_load((FOLDER / "nodes.yaml").read_text()).items()
    }
    robots = {
        r: {"truth": "ground_truth", "parameters": nodes[f"/{r}/fusion_node"]} for r in ROBOTS
    }
    del nodes["/*/fusion_node"]["use_sim_time"]
    nodes["/*/fusion_node"]["inputs"]["odom"]["calibrate"] = calibrate
    return team_from({"parameters": nodes["/*/fusion_node"], "robots": robots}), flatten(
        nodes["/sensor_node"]
    )


@pytest.mark.gazebo
@pytest.mark.parametrize("calibrate", [False, True])
def test_fusion_beats_slipping_odometry(domain, calibrate):
    team, sensors = node_parameters(calibrate)
    records = []
    with (
        NodeProcess(domain, "", sensors, "sensor_node"),
        live_team(team, domain=domain) as playback,
        gazebo(Path(os.environ["GAZEBO_ROOT"]).absolute()) as link,
    ):
        truths = [playback.player.advertise(topic, ODOMETRY) for topic in team.truth.values()]
        assert playback.player.wait_for(lambda: all(p.get_subscription_count() for p in truths), 60)
        for record in drive(link):
            records.append(record)
            playback.play([record])
            if record.topic in team.truth.values():
                playback.player.publish(*record[1:])
        run = playback.finish()
    run.methods |= compare(team, records, ["odometry"], lambda: Channel(team, Radio(), 0)).methods
    fused, alone = (method["robots"] for method in summarise([run])["methods"].values())
    print()
    print_table(table_rows("oci", fused))
    print_table(table_rows("odometry", alone))
    for robot in ROBOTS:
        assert fused[robot]["scored_ticks"] >= 2 * DURATION - 2
        assert fused[robot]["coverage95"] >= 0.9
    for robot in ROBOTS[1:]:
        assert 3 * fused[robot]["position_rmse"] <= alone[robot]["position_rmse"]


def test_the_modern_gazebo_files_agree_with_each_other():
    team, _ = node_parameters()
    world = ET.parse(FOLDER / "world.sdf").find("world")
    joints = {joint.get("name") for joint in ET.parse(FOLDER / "oci_robot/model.sdf").iter("joint")}
    bridge = yaml.safe_load((FOLDER / "bridge.yaml").read_text())
    topics = {each.text for each in world.iter() if each.tag in ("topic", "odom_topic")}
    topics |= {f"/model/{robot}/tf" for robot in ROBOTS}
    assert {each["gz_topic_name"] for each in bridge} > {"/clock", *topics}
    assert {each["ros_topic_name"] for each in bridge} > {
        *team.truth.values(),
        *(f"/{r}/odom" for r in ROBOTS),
    }
    assert [each.findtext("name") for each in world.iter("include")] == list(team.robots)
    for robot in world.iter("include"):
        x, y, *_, yaw = map(float, robot.findtext("pose").split())
        assert team.robots[robot.findtext("name")].initial_pose == (x, y, yaw)
        assert {robot.findtext(f"plugin/{side}_joint") for side in ("left", "right")} == joints
