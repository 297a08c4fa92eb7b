import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import yaml

from oci_fusion.evaluation.metrics import summarise
from oci_fusion.evaluation.monte_carlo import simulate
from oci_fusion.settings.resources import shared
from oci_fusion.simulation.radio import Radio
from oci_fusion.simulation.scenario import scenario_from
from support.watch import shipped

SCENARIOS = sorted(path.stem for path in shared("config/scenarios").glob("*.yaml"))


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_shipped_scenario_runs_with_honest_bounds(name):
    summary = summarise([simulate(shipped(name, 8).scenario, ["oci", "odometry"], 0)])
    assert summary["position_bound"] < summary["methods"]["odometry"]["position_bound"]
    assert summary["coverage95"] > 0.8 and not summary["warnings"]


@pytest.mark.parametrize("fix", [True, False])
@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_mean_nees_over_fifty_runs(space, fix):
    """Short runs; benchmarks/consistency.py has long ones."""
    content = yaml.safe_load(shared("config/scenarios/demo.yaml").read_text())
    del content["robots"]["robot4"], content["robots"]["robot3"]
    if not fix:
        del content["sensors"]["fix"]
    for height, robot in enumerate(content["robots"].values()):
        robot["waypoints"] = [
            point + [height] * (space == "spatial") for point in robot["waypoints"]
        ]
    content["parameters"]["pose_space"] = space
    scenario = scenario_from({**content, "duration": 5, "odometry_rate": 8})
    assert (
        0.7 < summarise([simulate(scenario, ["oci"], seed) for seed in range(50)])["anees"] < 1.15
    )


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


def test_monte_carlo_pools_the_same_runs_as_a_loop(command):
    code, output, _ = command(
        "simulate", "demo", "--runs", 3, "--duration", 2, "--method", "oci", "--json"
    )
    runs = [simulate(shipped("demo", 2).scenario, ["oci"], seed) for seed in (1, 2, 3)]
    assert code == 0 and json.loads(output)["anees"] == summarise(runs)["anees"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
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
    page, summary = (
        Page((out / "report.html").read_text()),
        json.loads((out / "summary.json").read_text()),
    )
    assert name in page.text and not page.tags & {"script", "b", "link"}
    assert len(page.sources) == 5 and all(source.startswith("data:") for source in page.sources)
    assert len(summary["methods"]) == 6 and len(list(out.glob("*.tum"))) == 4

    metrics = pytest.importorskip("evo.core.metrics")
    from evo.core.sync import associate_trajectories
    from evo.tools.file_interface import read_tum_trajectory_file as read

    for folder, method in ((".", "oci"), ("sci", "sci")):
        error = metrics.APE(metrics.PoseRelation.translation_part)
        error.process_data(
            associate_trajectories(
                read(out / "truth/robot3.tum"), read(out / folder / "robot3.tum")
            )
        )
        ours = summary["methods"][method]["robots"]["robot3"]["position_rmse"]
        assert error.get_statistic(metrics.StatisticsType.rmse) == pytest.approx(ours, abs=1e-8)
