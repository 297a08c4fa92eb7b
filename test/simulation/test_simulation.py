import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import yaml

from oci_fusion.evaluation.reporting.metrics import errors_of, summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate, simulate_many
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.resources import shared
from oci_fusion.simulation.faults import Faults
from oci_fusion.simulation.scenario import load_scenario, scenario_from
from support.consistency import assert_consistent
from support.watch import shipped

SCENARIOS = sorted(path.stem for path in shared("config/scenarios").glob("*.yaml"))


@pytest.mark.long
@pytest.mark.parametrize("name", SCENARIOS)
def test_each_shipped_scenario_runs_with_honest_bounds(name):
    runs = [simulate(shipped(name, 8).scenario, ["oci", "odometry"], seed) for seed in range(5)]
    summary = summarise(runs)
    if name != "explorers":  # there, odometry's bound is in each robot's own frame
        assert summary["position_bound"] < summary["methods"]["odometry"]["position_bound"]
    expected = {"uwb": "outside the gate", "faults": "c: imu: outvoted"}.get(name, "nothing")
    assert_consistent([summarise([run]) for run in runs], 2 * len(summary["robots"]))
    assert summary["coverage95"] > 0.8
    assert not [each for each in summary["warnings"] if expected not in each]


@pytest.mark.long
@pytest.mark.parametrize("fix", [True, False])
@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_mean_nees_over_many_runs(space, fix):
    content = yaml.safe_load(shared("config/scenarios/demo.yaml").read_text())
    del content["robots"]["robot4"], content["robots"]["robot3"]
    if not fix:
        del content["sensors"]["fix"]
    for height, robot in enumerate(content["robots"].values()):
        robot["waypoints"] = [
            point + ([height] if space == "spatial" else []) for point in robot["waypoints"]
        ]
    content["parameters"]["pose_space"] = space
    scenario = scenario_from({**content, "duration": 5, "odometry_rate": 8})
    assert (
        0.7 < summarise([simulate(scenario, ["oci"], seed) for seed in range(25)])["anees"] < 1.15
    )


@pytest.mark.long
def test_repeats_repair_loss_and_the_radio_has_range_delay_and_outages():
    def heard(radio, **parameters):
        scenario = shipped("demo", 10, radio=radio).scenario
        scenario = replace(scenario, parameters={**scenario.parameters, **parameters})
        return np.mean(
            [r.heard[1:] for r in simulate(scenario, ["oci"], 0).methods["oci"].values()], 0
        )

    assert heard(Radio(loss=0.3)).mean() / 3 == pytest.approx(1 - 0.3**3, abs=0.04)
    assert heard(Radio(loss=0.3), report_repeats=0).mean() / 3 == pytest.approx(0.7, abs=0.08)
    assert heard(Radio(range=1)).max() == heard(Radio(delay=0.45)).max() == 0
    # The tick after the outage is fused before its reports arrive, since none was expected.
    assert heard(Radio(delay=0.1, outages=(3, 5))).tolist() == [3] * 5 + [0] * 5 + [3] * 10


def heard_by(radio, seconds=10):
    results = simulate(shipped("demo", seconds, radio=radio).scenario, ["oci"], 0).methods["oci"]
    return np.array([result.heard[1:] for result in results.values()])


@pytest.mark.long
def test_the_radio_splits_fails_in_bursts_and_loses_packets():
    split = heard_by(Radio(partition=("robot1",), partition_times=(1, 2), cycle=3), 6)
    assert split[0].tolist() == [3, 0, 0, 3, 3, 3] * 2 and split[1:].min() == 2
    bursts = heard_by(Radio(burst_length=2, burst_gap=2), 20)
    assert 0.35 < bursts.mean() / 3 < 0.7 and np.mean(np.diff(bursts) == 0) > 0.45
    assert (
        heard_by(Radio(packet_loss=0.2)).mean() / 3
        > 0.97
        > heard_by(Radio(packet_loss=0.7), 4).mean() / 3
    )


@pytest.mark.long
def test_a_team_file_takes_a_radio_whose_range_follows_the_truth(command, tmp_path):
    radio = Radio(range=7.0, outages=(2.0, 3.0))
    simulation = shipped("demo", 6, radio=radio)
    bag, team = simulation.save(tmp_path)
    plain = json.loads(command("replay", bag, "--team", team, "--json")[1])
    team.write_text(team.read_text() + "radio: {range: 7, outages: [2, 3]}\n")
    poor = json.loads(command("replay", bag, "--team", team, "--json")[1])
    expected = summarise([simulate(simulation.scenario, ["oci"], 1)])["position_bound"]
    assert poor["position_bound"] == pytest.approx(expected, rel=0.02)
    assert poor["position_bound"] > 1.02 * plain["position_bound"]


@pytest.mark.long
def test_monte_carlo_pools_the_same_runs_as_a_loop(command):
    code, output, _ = command(
        "simulate", "demo", "--runs", 3, "--duration", 2, "--method", "oci", "--json"
    )
    runs = [simulate(shipped("demo", 2).scenario, ["oci"], seed) for seed in (1, 2, 3)]
    assert code == 0 and json.loads(output)["anees"] == summarise(runs)["anees"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = set()
        self.sources = []
        self.text = ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_and_tum_files(command, tmp_path):
    name = "../<script>$\\x$&"
    text = shared("config/scenarios/demo.yaml").read_text().replace("robot2", f"'{name}'")
    (tmp_path / "<b>.yaml").write_text(text)
    out = tmp_path / "out"
    assert (
        command(
            "simulate", tmp_path / "<b>.yaml", "--duration", 3, "--method", "all", "--out", out
        )[0]
        == 0
    )
    page = Page((out / "report.html").read_text())
    summary = json.loads((out / "summary.json").read_text())
    assert name in page.text and not page.tags & {"b", "link"}
    assert (out / "report.html").read_text().count("<script") == 1  # the slider's
    assert (out / "report.html").read_text().count("<svg") == 5  # the map, and four plots
    assert len(page.sources) == 6 and all(source.startswith("data:") for source in page.sources)
    assert len(summary["methods"]) == 8 and len(list(out.glob("*.tum"))) == 4

    metrics = pytest.importorskip("evo.core.metrics")
    from evo.core.sync import associate_trajectories
    from evo.tools.file_interface import read_tum_trajectory_file as read

    scenario = load_scenario(tmp_path / "<b>.yaml")
    scenario = replace(scenario, run=replace(scenario.run, duration=3))
    (run,) = simulate_many(scenario, ["oci", "sci"], [scenario.run.seed], keeps_paths=True)
    for folder, method in ((".", "oci"), ("sci", "sci")):
        error = metrics.APE(metrics.PoseRelation.translation_part)
        error.process_data(
            associate_trajectories(
                read(out / "truth/robot3.tum"), read(out / folder / "robot3.tum")
            )
        )
        rmse = error.get_statistic(metrics.StatisticsType.rmse)
        path = run.methods[method]["robot3"].path
        distances = errors_of(run.settings.space, path, run.true_paths["robot3"]).distance
        assert rmse == pytest.approx(np.sqrt(np.mean(distances**2)), abs=1e-8)
        # The summary samples the same output once in each tick.
        ours = summary["methods"][method]["robots"]["robot3"]["live_position_rmse"]
        assert rmse == pytest.approx(ours, rel=0.2)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"input": "imu"}, "no 'imu'"),
        ({"robots": ["robot9"]}, "no 'robot9'"),
        ({"input": "odom", "offset": [1, 2]}, "or the 3 of odom"),
        ({"during": [1]}, "a start and an end"),
    ],
)
def test_a_mistake_in_a_fault_is_named(fault, words):
    with pytest.raises(ValueError, match=f"faults.mine.*{words}"):
        shipped("demo", 1, faults={"mine": fault})


@pytest.mark.long
def test_every_robot_gets_files_of_its_own(tmp_path, command):
    names = ["a", "a.fixed", "ロ" * 63 + "1", "ロ" * 63 + "2"]
    robots = {name: {"waypoints": [[3 * i, 0]]} for i, name in enumerate(names)}
    content = {
        "duration": 1.5,
        "robots": robots,
        "parameters": {"inputs": {"odom": {"calibrate": True}}},
    }
    file = tmp_path / "names.yaml"
    file.write_text(yaml.safe_dump(content))
    assert command("simulate", file, "--method", "odometry", "--out", tmp_path / "out")[0] == 0
    assert len([*tmp_path.glob("out/*.tum")]) == 4 and len([*tmp_path.glob("out/learned/*")]) == 8


def test_a_drift_grows_from_the_start_of_its_fault():
    entries = {"f": {"input": "fix", "drift": [0.5, 0], "during": [10, 20]}}
    faults = Faults(entries, {"fix": 2}, ["a"], [])
    sound = np.ones(2)
    read = [faults.spoiled(("fix", "a", ""), t, sound, lambda *_: sound) for t in (9, 14, 21)]
    assert np.array(read).tolist() == [[1, 1], [3, 1], [1, 1]]


def test_a_dense_spatial_team_is_checked_without_a_failure():
    """Its ticks hold more than 207 values."""
    landmarks = {f"t{i}": [8 * np.cos(i), 8 * np.sin(i), 1] for i in range(3)}
    scenario = {
        "duration": 1.5,
        "parameters": {"pose_space": "spatial", "landmarks": landmarks},
        "robots": {
            f"r{i}": {
                "waypoints": [[2 * i, 0, 1 + i], [2 * i + 1, 3, 2 + i], [2 * i - 1, 5, 1 + i]]
            }
            for i in range(5)
        },
        "sensors": {"cam": {"type": "relative_pose", "noise": [0.05, 0.02]}},
    }
    summary = summarise([simulate(scenario_from(scenario), ["oci"], 0)])
    assert not [each for each in summary["warnings"] if "failed" in each]
