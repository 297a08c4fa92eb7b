"""CSV logs give what a bag with the same values gives."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest

from oci_fusion.recordings.bags import writing_bag
from oci_fusion.recordings.logs import Logs
from oci_fusion.recordings.team import load_team, team_from, team_text
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import FileError
from support.logs import simulation_of, write_example, write_logs
from support.marks import sampled

EXAMPLE = shared("config/examples/logs")
RANGES = "time,target,range,range_std\n0,post,2.5,0.2\n0.25,7,3,\n"


def replayed(command, *arguments):
    code, output, errors = command("replay", *arguments, "--json")
    assert code == 0, errors
    return json.loads(output)


def scores(summary):
    return [
        m[key] for m in summary["methods"].values() for key in ("position_rmse", "position_bound")
    ]


def saved(folder, content):
    (folder / "logs.yaml").write_text(team_text(content))
    return folder / "logs.yaml"


@sampled("name", ["demo", "drones", "uwb", "faults", "people"])
def test_logs_give_what_a_bag_gives(tmp_path, command, name):
    simulation = simulation_of(name, duration=6)
    bag, team = simulation.save(tmp_path)
    logs = saved(tmp_path, write_logs(simulation, tmp_path))
    methods = "--method", "oci,central"
    expected = scores(replayed(command, bag, "--team", team, *methods))
    assert scores(replayed(command, "--team", logs, *methods)) == pytest.approx(expected, rel=1e-4)


def test_other_robots_may_have_a_bag(tmp_path, command):
    simulation = simulation_of("demo", duration=4)
    content = write_logs(simulation, tmp_path)
    expected = scores(replayed(command, "--team", saved(tmp_path, content)))
    with writing_bag(tmp_path / "bag") as bag:
        for record in simulation.records():
            if record.topic.startswith(("/robot1", "/robot2")):
                bag.write(record)
    for robot in "robot1", "robot2":
        del content["robots"][robot]["logs"]
    mixed = replayed(command, tmp_path / "bag", "--team", saved(tmp_path, content))
    assert scores(mixed) == pytest.approx(expected, rel=1e-4)


def test_the_example_is_the_simulators_and_gives_a_page(tmp_path, command):
    write_example(tmp_path / "new")
    for file in (tmp_path / "new").rglob("*.csv"):
        shipped = EXAMPLE / file.relative_to(tmp_path / "new")
        columns = {"delimiter": ",", "skip_header": 1}
        new, old = (np.genfromtxt(each, **columns) for each in (file, shipped))
        np.testing.assert_allclose(new, old, atol=1e-3)
    summary = replayed(command, "--team", EXAMPLE / "team.yaml", "--out", tmp_path / "out")
    assert summary["position_rmse"] < 0.25 and summary["coverage95"] > 0.9
    assert not summary["warnings"] and (tmp_path / "out/report.html").exists()


@pytest.mark.long
def test_logs_can_be_withheld_mapped_and_played_to_live_nodes(tmp_path, command):
    simulation = simulation_of("anchors", duration=45)
    team = saved(tmp_path, write_logs(simulation, tmp_path))
    sensor = next(iter(simulation.team.common.sensors))
    assert "withheld" in replayed(command, "--team", team, "--withhold", sensor)
    assert command("map", "--team", team, "--out", tmp_path / "maps/new.yaml")[0] == 0
    mapped = load_team(tmp_path / "maps/new.yaml")
    assert all(each.path.is_dir() for each in mapped.bags.values()) and mapped.common.landmarks
    offline, live = (
        replayed(command, "--team", EXAMPLE / "team.yaml", *more) for more in ([], ["--live"])
    )
    assert live["position_rmse"] == pytest.approx(offline["position_rmse"], abs=0.02)


def records_of(folder, text, encoding="utf-8", **source):
    (folder / "uwb.csv").write_text(text, encoding, newline="")
    settings = settings_from({"robot_name": "a", "inputs.uwb": {"type": "range", **source}})
    return Logs(folder, settings).records(["/a/uwb"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        RANGES,
        RANGES.replace("\n", "\r\n\r\n").replace(",", ", "),
        RANGES.replace("range_std", "Range Std") + "# the end\n",
        RANGES.replace(",", ";").replace(".", ","),
        "Ranges of Monday\n\n" + RANGES.replace(",", "\t").replace("time", "Time") + "\t\t\n",
        '#range_std,"target","time","range",rssi\n0.2,"post",0,2.5,-70\n,7,.25,3\n',
    ],
)
def test_a_file_is_read_as_people_save_it(tmp_path, text, encoding):
    first, second = records_of(tmp_path, text, encoding)
    assert (first.time, second.time) == (1, 250_000_000)
    assert [(e.message.target, *e.message.values) for e in (first, second)] == [
        ("post", 2.5),
        ("7", 3.0),
    ]
    assert first.message.covariance == pytest.approx([0.04]) and not second.message.covariance.size


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (",3,", ",far,", "uwb.csv, line 3, column range: expected a finite number, got 'far'"),
        (",3,", ",nan,", "line 3, column range"),
        (",3,", "", "line 3, column range"),
        ("post", "", "line 2, column target"),
        ("0.2\n", "-1\n", "line 2, column range_std"),
        ("\n0,", "\n1,", "line 3, column time: the rows must be sorted"),
        ("0.25", "1700000000000", "line 3, column time: expected seconds"),
        ("0.25", "nan", "line 3, column time"),
        ("0.25", "#DIV/0!", "line 3, column time"),
        ("2.5,0.2", "2,5,0,2", "line 2: it has 6 cells, but the header has 4"),
        ("range,", "distance,", "no column range"),
        ("range_std", "range", "'range' is given twice"),
        ("time", "stamp", "needs a header"),
        ("post", "x" * 70_000, "line 2 has over"),
    ],
    ids=lambda each: each[:20],
)
def test_a_bad_row_is_named(tmp_path, old, new, said):
    with pytest.raises(FileError, match=said):
        records_of(tmp_path, RANGES.replace(old, new, 1))


def test_a_missing_file_is_named_and_an_unknown_column_is_said(tmp_path, command):
    shutil.copytree(EXAMPLE, tmp_path / "logs")
    fix = tmp_path / "logs/robot1/fix.csv"
    fix.write_text(fix.read_text().replace("x_std", "x_sd"))
    warnings = replayed(command, "--team", tmp_path / "logs/team.yaml")["warnings"]
    assert any("fix.csv: these columns are ignored: x_sd" in each for each in warnings)
    fix.rename(fix.with_name("fixes.csv"))
    code, _, errors = command("replay", "--team", tmp_path / "logs/team.yaml")
    assert code == 2 and "has no fix.csv for the input fix" in errors


def test_settings_for_a_drivers_message_keep_their_meaning():
    inputs = {
        "wheels": {"type": "odometry", "message": "TwistStamped", "topic": "/cmd"},
        "gps": {"type": "position", "message": "NavSatFix"},
        "baro": {"type": "height", "message": "FluidPressure"},
        "uwb": {"type": "range", "message": "pkg/Frame", "value_field": "nodes[].dis"},
    }
    given = {"inputs": inputs, "pose_space": "spatial", "datum": [50, 8, 0]}
    plain, logged = (
        team_from({"robots": {"a": {"parameters": given, **more}}}) for more in ({}, {"logs": "a"})
    )
    assert logged.parameters == plain.parameters and logged.common.inputs["wheels"].use_twist
    assert [e.noise for e in logged.common.inputs.values()] == [
        e.noise for e in plain.common.inputs.values()
    ]
    np.testing.assert_array_equal(logged.common.augmented.prior, plain.common.augmented.prior)


def test_memory_does_not_grow_with_the_length(tmp_path):
    def peak(rows):
        records = records_of(tmp_path, RANGES + "1,post,2,\n" * rows)
        tracemalloc.start()
        assert sum(1 for _ in records) == rows + 2
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(6000) < 1.5 * peak(2000)
