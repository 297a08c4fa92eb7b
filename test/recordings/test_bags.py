"""Recordings in every container give the same result; damaged ones give what they can."""

import hashlib
import json
import shutil
import sqlite3
import struct
from contextlib import closing

import pytest
import yaml
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.convert import convert
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from oci_fusion.conversion.messages import CLOCK, TRANSFORMS, make_time
from oci_fusion.recordings.bags import Bag, writing_bag
from oci_fusion.recordings.records import Record, make, typestore
from oci_fusion.recordings.storage import ZSTD_MAGIC
from oci_fusion.settings.resources import shared
from support.husky import withheld_fixes
from support.marks import sampled
from support.watch import shipped

MCAP = rosbag2.StoragePlugin.MCAP
SQLITE = rosbag2.StoragePlugin.SQLITE3
MODES = rosbag2.CompressionMode
QOS = """{history: keep_last, depth: 1, reliability: reliable, durability: transient_local,
deadline: {sec: 0, nsec: 0}, lifespan: {sec: 0, nsec: 0}, liveliness: automatic,
liveliness_lease_duration: {sec: 0, nsec: 0}, avoid_ros_namespace_conventions: false}"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    simulation = shipped("demo", 4)
    return (*simulation.save(tmp_path_factory.mktemp("source")), list(simulation.records()))


@pytest.fixture
def replay(command, source):
    def run(bag, *options, team=source[1]):
        code, output, errors = command("replay", bag, "--team", team, "--json", *options)
        assert code == 0, errors
        return json.loads(output)

    return run


def write(path, records, storage=SQLITE, mode=None):
    writer = rosbag2.Writer(path, version=9, storage_plugin=storage)
    if mode is not None:
        writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    foreign = get_typestore(Stores.EMPTY)
    foreign.register(get_types_from_msg("uint8[] data", "vendor/msg/Blob"))
    with writer:
        connections = {r.topic: r.kind for r in records}
        connections = {
            t: writer.add_connection(t, k, typestore=typestore()) for t, k in connections.items()
        }
        blob = writer.add_connection("/blob", "vendor/msg/Blob", typestore=foreign)
        for index, each in enumerate(records):
            writer.write(
                connections[each.topic],
                each.time,
                typestore().serialize_cdr(each.message, each.kind),
            )
            if index % 20 == 0:  # bulk, so that the containers close several chunks
                writer.write(blob, each.time, bytes(100_000))
    return path


def split(path, records):
    halves = records[: len(records) // 2], records[len(records) // 2 :]
    first, second = (
        write(path / name, half) for name, half in zip(("bag", "more"), halves, strict=True)
    )
    shutil.move(second / "more.db3", first / "bag_1.db3")
    metadata = yaml.safe_load((first / "metadata.yaml").read_text())
    metadata["rosbag2_bagfile_information"]["relative_file_paths"].append("bag_1.db3")
    (first / "metadata.yaml").write_text(yaml.safe_dump(metadata))
    return first


def ros1(path, records, compression=None):
    with writing_bag(path / "two") as bag:
        for each in records:
            bag.write(each)
    convert(
        [path / "two"],
        path / "one.bag",
        "sqlite3",
        8,
        compression,
        "file",
        None,
        None,
        (),
        (),
        (),
        (),
    )
    assert rosbag1.Reader(path / "one.bag")
    return path / "one.bag"


def on_simulated_time(path, records):
    """The simulator ran at a third of real time, and the recorder used the wall clock."""
    clocks = [
        Record(t, "/clock", CLOCK, make(CLOCK, clock=make_time(make, t)))
        for t in {r.time for r in records}
    ]
    merged = sorted(clocks + records, key=lambda each: each.time)
    return write(path / "bag", [r._replace(time=3 * r.time + i) for i, r in enumerate(merged)])


def with_edited_qos(path, records):
    file = write(path / "bag", records) / "metadata.yaml"
    metadata = yaml.safe_load(file.read_text())
    profile = yaml.safe_load(QOS)
    for each in metadata["rosbag2_bagfile_information"]["topics_with_message_count"]:
        each["topic_metadata"]["offered_qos_profiles"] = [profile]
    file.write_text(yaml.safe_dump(metadata))
    return file.parent


def without_metadata(bag):
    (bag / "metadata.yaml").unlink()
    return bag


def overlapping(path, records):
    """One file for each topic, as when the recorders of several robots share a folder."""
    for index, topic in enumerate(dict.fromkeys(each.topic for each in records)):
        raw_mcap(path / f"{index}.mcap", [each for each in records if each.topic == topic])
    return path


def raw_mcap(file, records, **options):
    """With a topic whose definition has an unknown encoding, as Jazzy writes for an action."""
    with file.open("wb") as stream:
        writer = McapWriter(stream, **options)
        channels = {}
        writer.start("ros2")
        writer.register_channel("/feedback", "cdr", writer.register_schema("a/B", "unknown", b""))
        for time, topic, kind, message in records:
            if topic not in channels:
                schema = writer.register_schema(kind, "ros2msg", b"")
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            data = bytes(typestore().serialize_cdr(message, kind))
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
    return file


def by_topic(records):
    return sorted(records, key=lambda each: "odom" not in each.topic)


def after_a_power_cut(path, records):
    """The second half is in SQLite's write-ahead log."""
    with closing(sqlite3.connect(write(path / "bag", records) / "bag.db3")) as database:
        middle = [records[len(records) // 2].time]
        late = database.execute("SELECT * FROM messages WHERE timestamp > ?", middle).fetchall()
        database.execute("DELETE FROM messages WHERE timestamp > ?", middle)
        database.executescript("PRAGMA journal_mode=WAL; PRAGMA wal_autocheckpoint=0")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        database.commit()
        return without_metadata(shutil.copytree(path / "bag", path / "cut"))


def packed_and_unpacked(path, records):
    bag = write(path / "bag", records, SQLITE, MODES.FILE)
    shutil.copy(write(path / "plain", records) / "plain.db3", bag / "bag.db3")
    return bag


CONTAINERS = {
    "edited qos": with_edited_qos,
    "no metadata": lambda path, records: without_metadata(write(path / "bag", records, MCAP)),
    "hash in the path": lambda path, records: write(path / "bag", records).rename(path / "run#2?"),
    "overlapping files": overlapping,
    "unknown encoding": lambda path, records: raw_mcap(path / "a.mcap", records),
    "no index, out of order": lambda path, records: raw_mcap(
        path / "a.mcap", by_topic(records), use_chunking=False
    ),
    "one file of zstd messages": lambda path, records: (
        write(path / "bag", records, SQLITE, MODES.MESSAGE) / "bag.db3"
    ),
    "write-ahead log": after_a_power_cut,
    "packed and unpacked": packed_and_unpacked,
    "sqlite3": lambda path, records: write(path / "bag", records),
    "mcap": lambda path, records: write(path / "bag", records, MCAP),
    "bare mcap": lambda path, records: next(write(path / "bag", records, MCAP).glob("*.mcap")),
    "zstd file": lambda path, records: write(path / "bag", records, SQLITE, MODES.FILE),
    "zstd messages": lambda path, records: write(path / "bag", records, SQLITE, MODES.MESSAGE),
    "zstd chunks": lambda path, records: write(path / "bag", records, MCAP, MODES.STORAGE),
    "split": split,
    "ros1": ros1,
    "ros1 lz4": lambda path, records: ros1(path, records, "lz4"),
    "simulated time": on_simulated_time,
    "other clock": lambda path, records: write(
        path / "bag", [r._replace(time=r.time + 10**15) for r in records]
    ),
}


@pytest.fixture(scope="module")
def expected():
    return {}


@sampled("container", CONTAINERS, quick=2)
def test_every_container_gives_the_same_result(container, source, replay, tmp_path, expected):
    if not expected:
        expected.update(replay(source[0]))
    bag = CONTAINERS[container](tmp_path, source[2])
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    summary = replay(bag)
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    assert (summary["position_rmse"], summary["scored_ticks"]) == (expected["position_rmse"], 36)
    assert not any(word in each for each in summary["warnings"] for word in ("damaged", "metadata"))


def test_messages_that_an_index_lists_are_not_lost_in_silence(source, replay, tmp_path):
    bag = write(tmp_path / "bag", source[2])
    with closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        database.execute("DELETE FROM messages WHERE id > 500")
    assert any("lists messages that the files lack" in each for each in replay(bag)["warnings"])
    file = raw_mcap(tmp_path / "a.mcap", source[2], chunk_size=20_000)
    data = bytearray(file.read_bytes())
    start = data.index(ZSTD_MAGIC, len(data) // 2)
    data[start : start + 4] = b"junk"
    file.write_bytes(data)
    assert any("messages in a.mcap could be read" in each for each in replay(file)["warnings"])


IDL = """{line}
IDL: acme/msg/Uwb
#include "acme/msg/Anchor.idl"
module acme {{ module msg {{ struct Uwb {{ acme::msg::Anchor anchor; }}; }}; }};
{line}
IDL: acme/msg/Anchor
module acme {{ module msg {{ struct Anchor {{ double range; }}; }}; }};
""".format(line="=" * 80)


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_definition_in_idl_with_includes_is_read(tmp_path, is_cut):
    with (file := tmp_path / "a.mcap").open("wb") as stream:
        writer = McapWriter(stream)
        writer.start("ros2")
        schema = writer.register_schema("acme/msg/Uwb", "ros2idl", IDL.encode())
        data = b"\0\1\0\0" + struct.pack("<d", 2.5)
        writer.add_message(writer.register_channel("/uwb", "cdr", schema), 1, data, 1)
        writer.finish()
    file.write_bytes(file.read_bytes()[: -40 if is_cut else None])
    assert [each.message.anchor.range for each in Bag(file).decoded(["/uwb"])] == [2.5]


def test_static_transforms_in_our_bags_are_latched(tmp_path):
    with writing_bag(tmp_path / "bag") as bag:
        for topic in "/tf", "/a/tf_static":
            bag.write(Record(1, topic, TRANSFORMS, make(TRANSFORMS, transforms=[])))
    with rosbag2.Reader(tmp_path / "bag") as reader:
        offered = [each.ext.offered_qos_profiles[0].durability.name for each in reader.connections]
    assert offered == ["VOLATILE", "TRANSIENT_LOCAL"]


@pytest.mark.parametrize(
    "container", ["sqlite3", "mcap", "zstd file", "zstd messages", "zstd chunks", "ros1"]
)
def test_a_truncated_bag_gives_what_could_be_read(container, source, replay, tmp_path):
    bag = CONTAINERS[container](tmp_path, source[2])
    file = bag if bag.is_file() else max(bag.iterdir(), key=lambda each: each.stat().st_size)
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    if container == "mcap":
        (bag / "metadata.yaml").unlink()  # as a recorder that is killed leaves it
    summary = replay(bag)
    assert 8 <= summary["scored_ticks"] < 36
    assert any("truncated" in warning for warning in summary["warnings"])


def test_a_leap_in_time_is_not_caught_up(source, replay, tmp_path):
    last = source[2][-1]
    summary = replay(write(tmp_path / "bag", [*source[2], last._replace(time=last.time + 10**17)]))
    assert 32 <= summary["scored_ticks"] <= 36
    assert any("ticks skipped" in warning for warning in summary["warnings"])


def test_without_a_team_file_one_is_written_that_replays(source, command, replay, tmp_path):
    (tmp_path / "team.yaml").write_text("mine")
    code, output, _ = command("replay", source[0], "--out", tmp_path)
    assert (
        code == 0 and "/robot3/camera" in output and (tmp_path / "team.yaml").read_text() == "mine"
    )
    assert replay(source[0], team=tmp_path / "team-2.yaml")["position_rmse"] < 0.15


def test_a_missing_topic_gets_the_nearest_names(source, command, tmp_path):
    team = tmp_path / "team.yaml"
    team.write_text("robots: {robot2: {parameters: {inputs: {odometry: {type: odometry}}}}}")
    code, _, errors = command("replay", source[0], "--team", team)
    assert code == 2 and "no topic /robot2/odometry (nearest: /robot2/odom," in errors


def test_what_is_no_bag_is_named(command, tmp_path):
    (tmp_path / "junk.mcap").write_bytes(b"junk" * 100)
    for name, message in (("junk.mcap", "no readable message"), ("absent", "no such file")):
        code, _, errors = command("replay", tmp_path / name)
        assert code == 2 and message in errors and name in errors


def test_outputs_never_overwrite_an_input_or_stay_half_written(
    source, command, tmp_path, monkeypatch
):
    def content():
        return {
            p: hashlib.sha1(p.read_bytes()).digest() for p in tmp_path.rglob("*") if p.is_file()
        }

    def interrupt(*arguments):
        raise KeyboardInterrupt

    bag = shutil.copytree(source[0], tmp_path / "bag")
    team = shutil.copy(source[1], tmp_path / "summary.json")
    before = content()
    monkeypatch.setattr("oci_fusion.evaluation.reporting.export.html_page", lambda *_: "")
    for options in (["--team", source[1], "--bag"], ["--team", team]):
        code, _, errors = command("replay", bag, "--out", tmp_path, *options)
        assert code == 2 and "is an input" in errors
    monkeypatch.setattr("oci_fusion.evaluation.reporting.export.html_page", interrupt)
    options = "--team", source[1], "--out", tmp_path / "new", "--bag"
    assert command("replay", source[0], *options)[0] == 130
    assert content() == before


@pytest.mark.long
def test_the_untidy_uwb_recording(recordings, replay):
    summary = replay(
        recordings / "tiers_4_turtlebots", team=shared("config/examples/tiers_team.yaml")
    )
    assert summary["robots"]["turtle01"]["fused"]["/uwb/tof/n_7/n_5/distance"] > 25
    assert summary["position_rmse"] < 0.12 and summary["coverage95"] > 0.9
    for fault in (
        "48.2 days",
        "stamps are 0",
        "depthai",
        "share the frame",
        "never changes",
    ):
        assert any(fault in warning for warning in summary["warnings"]), fault
    assert Bag(recordings / "tiers_4_turtlebots").counts["/turtle01/odom"] == 0


@pytest.mark.long
def test_a_husky_bridges_gaps_in_its_gnss(recordings):
    trials = withheld_fixes(recordings / "husky/husky.bag", True, [10])
    assert trials["trials"] == 9 and trials["share"] >= 0.88 and trials["rms_miss"] < 5
