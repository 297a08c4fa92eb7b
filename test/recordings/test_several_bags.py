"""One bag for each robot, and the truth from a file. One merged bag gives the expected result."""

import json
import tracemalloc

import numpy as np
import pytest
import yaml
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation

from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.conversion.messages import stamp_of
from oci_fusion.recordings.records import make, typestore
from oci_fusion.recordings.team import load_team, team_from
from oci_fusion.recordings.team_recording import TeamRecording
from oci_fusion.recordings.truth_files import read_truth
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import FileError
from support.bench import START, Bench
from support.geometry import matrix
from support.marks import sampled
from support.rover import Rover, header, stamp, transforms, uncertain, warnings_of

ANTENNAS = {"a": matrix(0.5), "b": matrix(-0.4, 0.3)}
INPUTS = {
    "odom": {"type": "odometry", "topic": "/odom", "noise": 0.05},
    "fix": {"type": "position", "topic": "/fix", "message": "Odometry"},
}


def rover(folder, name, namespace="", late=0.0, seconds=8):
    """Both robots use the same topics and frames, but have their antennas in other places."""
    (folder / name).mkdir(parents=True)
    robot = Rover(folder / name, seconds, turn=0.1 if name == "a" else -0.2)
    robot.rows = []

    def odometry(time):
        message = robot.odometry(time)
        message.header = header(time + late, "odom")
        return message

    def fix(time):
        message = robot.odometry(time, child="antenna")
        message.pose = uncertain(robot.noisy(robot.true(time) @ ANTENNAS[name]), 0.02**2)
        message.header = header(time + late, "map")
        return message

    def truth(time):
        return robot.stamped(time + late, "map", robot.true(time))

    edge = "base_link", "antenna", ANTENNAS[name]
    robot.stream("/tf_static", 0, lambda time: transforms(time + late, edge), late)
    for topic, rate, build in (("odom", 10, odometry), ("fix", 2, fix), ("truth", 4, truth)):
        robot.stream(f"{namespace}/{topic}", rate, build, late)
    return robot


def team_file(folder, inputs=INPUTS, **robots):
    content = {"parameters": {"initial_pose": [0, 0, 0], "inputs": inputs}, "robots": robots}
    file = folder / "mine.yaml"
    file.write_text(json.dumps(content))
    return file


def replayed(command, *arguments):
    code, output, errors = command("replay", *arguments, "--json")
    assert code == 0, errors
    return json.loads(output)


def errors_in(summary):
    return {name: each["position_rmse"] for name, each in summary["robots"].items()}


def in_namespace(namespace=""):
    return {name: each | {"topic": f"{namespace}{name}"} for name, each in INPUTS.items()}


@pytest.fixture
def merged(tmp_path, command):
    """The errors from one bag, where each robot has its topics and its tf in its namespace."""
    a, b = (rover(tmp_path / "merged", name, f"/{name}") for name in "ab")
    a.rows = [
        (time, f"/{name}{topic}" if topic == "/tf_static" else topic, message)
        for name, robot in (("a", a), ("b", b))
        for time, topic, message in robot.rows
    ]
    entry = {"truth": "truth", "parameters": {"tf_topic": "tf"}}
    file = team_file(a.folder, in_namespace(), a=entry, b=entry)
    errors = errors_in(replayed(command, a.save(), "--team", file))
    assert max(errors.values()) < 0.05
    return pytest.approx(errors, abs=1e-6)


def own_bags(folder, late=0.0, inputs=INPUTS, **more):
    rover(folder, "a").save()
    rover(folder, "b", late=late).save()
    a, b = ({"bag": f"{name}/bag", "truth": "/truth"} for name in "ab")
    return team_file(folder, inputs, a=a, b=b | more)


@sampled("namespace", ["/", ""])
def test_each_bag_keeps_its_own_topics_and_tf(tmp_path, command, merged, namespace):
    file = own_bags(tmp_path, inputs=in_namespace(namespace))
    summary = replayed(command, "--team", file)
    assert errors_in(summary) == merged
    assert not warnings_of(summary)


@pytest.mark.long
def test_bags_on_the_command_line_keep_their_own_tf(tmp_path, command, merged):
    bags = [rover(tmp_path, name, f"/{name}").save() for name in "ab"]
    file = team_file(tmp_path, in_namespace(), a={"truth": "truth"}, b={"truth": "truth"})
    assert errors_in(replayed(command, *bags, "--team", file)) == merged


@pytest.mark.long
def test_the_truth_may_lie_in_a_bag_of_its_own(tmp_path, command, merged):
    (tmp_path / "mocap").mkdir()
    mocap = Rover(tmp_path / "mocap")
    entries = {}
    mocap.rows = []
    for name in "ab":
        robot = rover(tmp_path, name)
        mocap.rows += [(t, f"/vicon/{name}", m) for t, topic, m in robot.rows if topic == "/truth"]
        entries[name] = {"bag": str(robot.save()), "truth": f"/vicon/{name}"}
    file = team_file(tmp_path, **entries)
    assert errors_in(replayed(command, mocap.save(), "--team", file)) == merged


@pytest.mark.long
def test_a_time_offset_moves_the_stamps_too(tmp_path, command, merged):
    file = own_bags(tmp_path, late=3600.25, time_offset=-3600.25)
    assert errors_in(replayed(command, "--team", file)) == merged


def test_bags_that_do_not_overlap_are_refused(tmp_path, command):
    code, _, errors = command("replay", "--team", own_bags(tmp_path, late=3600))
    assert code == 2 and "do not overlap in time" in errors and "3600.000 s" in errors


def test_no_robot_gets_the_topics_of_another(tmp_path, command):
    a = rover(tmp_path, "a")
    b = rover(tmp_path, "b")
    b.rows = [row for row in b.rows if row[1] != "/fix"]
    file = team_file(tmp_path, a={"bag": str(a.save())}, b={"bag": str(b.save())})
    assert f"{b.save()} has no topic /fix" in command("replay", "--team", file)[2]
    file = team_file(tmp_path, a={}, b={})
    assert "robots.b.bag" in command("replay", a.save(), b.save(), "--team", file)[2]
    assert "no bag is given for a" in command("replay", "--team", file)[2]
    file = team_file(tmp_path, a={"bag": str(a.save())}, b={})
    assert "robots.b.bag" in command("replay", a.save(), "--team", file)[2]


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"bag": 3}, "bag must be a path"),
        ({"bag": "none"}, "no such file"),
        ({"time_offset": 2}, "needs `bag`"),
        ({"bag": "x", "time_offset": "soon"}, "number of seconds"),
    ],
)
def test_bad_keys_are_named(tmp_path, command, entry, said):
    code, _, errors = command("replay", "--team", team_file(tmp_path, a=entry))
    assert code == 2 and said in errors


def test_the_starter_file_names_each_robot_after_its_bag(tmp_path, command):
    bags = [rover(tmp_path, name).save() for name in "ab"]
    file = replayed(command, *bags, "--out", tmp_path / "out")["team"]
    robots = yaml.safe_load((tmp_path / "out/team.yaml").read_text())["robots"]
    assert {name: each["bag"] for name, each in robots.items()} == {n: f"../{n}/bag" for n in "ab"}
    assert all(
        each["scored_ticks"] for each in replayed(command, "--team", file)["robots"].values()
    )


def test_the_guides_bags_give_names_and_learned_files_for_a_namespace(tmp_path, command):
    bags = [rover(tmp_path, name).save() for name in "ab"]
    bags = [
        bag.rename(tmp_path / f"{name}_bag") for bag, name in zip(bags, ("ada", "ben"), strict=True)
    ]
    file = replayed(command, *bags, "--out", tmp_path)["team"]
    replayed(command, "--team", file, "--out", tmp_path / "out")
    learned = yaml.safe_load((tmp_path / "out/learned/ada.yaml").read_text())
    given = learned["/**"]["ros__parameters"]
    assert given["robot_name"] == "ada" and given["inputs.odom.topic"] == "odom"


def test_a_topic_that_a_team_shares_stays_absolute_in_a_learned_file():
    inputs = {"odom.topic": "/a/odom", "odom.type": "odometry"}
    inputs |= {"fix.topic": "/mocap/a", "fix.type": "pose"}
    entry = {"bag": "a", "parameters": {"inputs": inputs, "tf_topic": "/a/tf"}}
    given = team_from({"robots": {"a": entry}}).parameters_to_run("a")
    topics = [value for key, value in given.items() if key.endswith("topic")]
    assert topics == ["odom", "/mocap/a", "tf"]


@sampled(("second", "names"), [("a", ["husky"]), ("b", ["one", "two"])])
def test_one_namespace_in_two_bags_is_one_robot_only_if_it_was_overheard(
    tmp_path, command, second, names
):
    robots = ("one", "a"), ("two", second)
    bags = [rover(tmp_path / place, name, "/husky", seconds=12).save() for place, name in robots]
    bags = [bag.rename(bag.parent.parent / "bag") for bag in bags]
    replayed(command, *bags, "--out", tmp_path)
    assert list(load_team(tmp_path / "team.yaml").robots) == names


@pytest.mark.long
def test_an_input_can_be_withheld(tmp_path, command):
    assert "withheld" in replayed(command, "--team", own_bags(tmp_path), "--withhold", "fix")


@pytest.mark.long
def test_live_nodes_get_their_own_bags(tmp_path, command, merged):
    errors = errors_in(replayed(command, "--team", own_bags(tmp_path), "--live"))
    assert errors == pytest.approx(merged.expected, abs=0.02)


@pytest.mark.long
def test_a_mapped_team_file_still_finds_its_bags(tmp_path, command):
    def ranging(robot):
        def build(time):
            distance = np.linalg.norm(robot.true(time)[:2, 3] - (4, 2))
            fields = {"radiation_type": 1, "field_of_view": 1.0, "min_range": 0.0, "variance": 0.0}
            fields |= {"max_range": 99.0, "range": distance + robot.rng.normal() * 0.02}
            return make("sensor_msgs/msg/Range", header=header(time, "base_link"), **fields)

        return robot.stream("/uwb", 2, build).save()

    for name in "ab":
        ranging(rover(tmp_path, name, seconds=25))
    uwb = {"type": "range", "message": "Range", "target": "post", "topic": "/uwb", "noise": 0.02}
    file = team_file(tmp_path, INPUTS | {"uwb": uwb}, a={"bag": "a/bag"}, b={"bag": "b/bag"})
    out = tmp_path / "maps/new.yaml"
    assert command("map", "--team", file, "--out", out)[0] == 0
    team = TeamRecording(load_team(out)).team
    assert team.common.landmarks["post"][:2] == pytest.approx((4, 2), abs=0.05)


@pytest.mark.long
def test_memory_does_not_grow_with_the_length_of_the_bags(tmp_path):
    def peak(seconds):
        folder = tmp_path / str(seconds)
        entries = {n: {"bag": str(rover(folder, n, seconds=seconds).save())} for n in "ab"}
        recording = TeamRecording(load_team(team_file(folder, **entries)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in recording.records()) == recording.total
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(900) < 1.5 * peak(300)


def truth_lines(robot, is_euroc, times):
    for time in times:
        pose = robot.true(time)
        when = stamp(time)
        x, y, z, w = Rotation.from_matrix(pose[:3, :3]).as_quat()
        if is_euroc:
            yield ",".join(map(str, (when, *pose[:3, 3], w, x, y, z, *[0] * 9)))
        else:
            yield " ".join(
                map(str, (f"{when // 10**9}.{when % 10**9:09}", *pose[:3, 3], x, y, z, w))
            )


@sampled("is_euroc", [False, True])
def test_the_truth_may_be_a_file_that_is_longer_than_the_bag(tmp_path, command, is_euroc):
    robot = rover(tmp_path, "a")
    lines = truth_lines(robot, is_euroc, np.arange(-100, 100, 0.25))
    (tmp_path / "truth.txt").write_text("\n".join(["# time, pose", *lines]))
    results = [
        replayed(command, robot.save(), "--team", team_file(tmp_path, a={"truth": truth}))
        for truth in ("/truth", "truth.txt")
    ]
    for key in "position_rmse", "anees", "scored_ticks":
        assert results[1]["robots"]["a"][key] == pytest.approx(results[0]["robots"]["a"][key])


def test_a_truth_file_of_another_time_is_refused(tmp_path, command):
    robot = rover(tmp_path, "a")
    (tmp_path / "truth.txt").write_text("\n".join(truth_lines(robot, False, [100, 101])))
    file = team_file(tmp_path, a={"truth": "truth.txt"})
    assert "does not overlap in time" in command("replay", robot.save(), "--team", file)[2]


@pytest.mark.parametrize("separator", [", ", ";", "\t", '","'])
def test_a_euroc_file_may_come_from_a_spreadsheet(tmp_path, separator):
    row = separator.join(map(str, (1700000000000000001, 1, 2, 3, 0.8, 0, 0, 0.6, 0, 0, 0)))
    file = tmp_path / "truth.csv"
    file.write_text(f"#time\r\n{row}\r\n,,,\r\n", "utf-16")
    assert list(read_truth(file)) == [(1700000000000000001, [1, 2, 3], [0, 0, 0.6, 0.8])]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "holds no pose"),
        ("1 0 0 0 0 0 0 1\n2 0 0 0 0 0 0", "line 2: expected"),
        ("1 0 0 0 0 0 0 1\n0.5 0 0 0 0 0 0 1", "line 2: the time is earlier"),
        ("1 0 0 0 0 0 0 2", "length 2"),
        ("1700000000000000000 0 0 0 0 0 0 1", "out of range"),
        ("nan 0 0 0 0 0 0 1", "out of range"),
        ("1" * 9000, "too long"),
    ],
)
def test_a_bad_truth_file_is_refused_by_line(tmp_path, text, said):
    file = tmp_path / "truth.tum"
    file.write_text(text)
    with pytest.raises(FileError, match=said):
        list(read_truth(file))


@pytest.mark.parametrize(("late", "found"), [(3600.25, -3600.25), (0.02, 0.0)])
def test_the_reports_in_the_bags_give_their_time_offsets(tmp_path, late, found):
    """Each bag holds the same reports, at its own robot's times."""
    speaker = Bench()
    sent = [((speaker.now - START) / SECOND, each) for _ in range(60) for each in speaker.step()]
    sent = [
        (time, typestore().deserialize_cdr(serialize_message(each), PIECE_TYPE))
        for time, each in sent
    ]
    bags = {}
    for name, shift in ("a", 0.0), ("b", late):
        robot = rover(tmp_path, name, late=shift)
        robot.store = typestore()
        for time, piece in sent:
            robot.stream("/a/oci_report/compact3", 0, lambda _, piece=piece: piece, time + shift)
        bags[name] = {"bag": str(robot.save())}
    recording = TeamRecording(load_team(team_file(tmp_path, **bags)))
    firsts = {}
    for record in recording.records():
        if record.topic.endswith("odom"):
            firsts.setdefault(record.topic, stamp_of(record.message))
    assert np.diff([*firsts.values()])[0] / SECOND == pytest.approx(late + found, abs=1e-3)
    assert any("time_offset of -3600.250" in each for each in recording.warnings) == bool(found)
