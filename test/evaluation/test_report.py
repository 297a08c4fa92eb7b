"""Can a user trust it, and if not, what is wrong? `--withhold`, the verdict and the page."""

import ast
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from markupsafe import escape

from oci_fusion.estimator.health import GATED
from oci_fusion.evaluation.methods.names import ABOUT
from oci_fusion.evaluation.reporting.cures import cure_for, markdown_table
from oci_fusion.evaluation.reporting.html_page import html_page
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.reporting.plots import COLOURS, ROBOTS
from oci_fusion.evaluation.reporting.verdict import BAD, GOOD, UNSURE, verdict
from oci_fusion.evaluation.runs import timeline
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.evaluation.runs.offline import METHODS
from oci_fusion.settings.resources import PACKAGE
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.marks import sampled

LOOP = {"waypoints": [[0, 0], [4, 0], [4, 4]]}
LONE = {"odometry_rate": 4, "robots": {"a": LOOP}, "sensors": {"fix": {"type": "position"}}}
UNCHECKED = {
    "self_check": False,
    "recovery_ticks": 0,
    "inputs": {name: {"calibrate": False} for name in ("odom", "fix")},
}
NOISY = {"faults": {"f": {"input": "odom", "noise": 6}}, "parameters": UNCHECKED}
COVERED = NOISY | {"parameters": UNCHECKED | {"recovery_ticks": 6}}


@pytest.fixture
def replay(tmp_path, command):
    def run(content, *options):
        bag, team = Simulation(scenario_from(LONE | content), 0).save(tmp_path)
        return command("replay", bag, "--team", team, *options)

    return run


@sampled(("changes", "grade"), [({}, GOOD), (NOISY, BAD)])
def test_withholding_agrees_with_the_truth(replay, tmp_path, changes, grade):
    options = "--withhold", "fix", "--withhold-for", 2, "--out", tmp_path / "out"
    code, output, _ = replay({"duration": 120} | changes, *options)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    trials = summary["withheld"]
    assert code == 0 and trials["verdict"] in output and 20 < trials["trials"] <= 25
    assert trials["grade"] == verdict(summary).grade == grade
    assert trials["share"] == pytest.approx(summary["coverage95"], abs=0.2)
    assert summary["robots"]["a"]["fused"]["fix"] < 0.62 * 240
    assert "With an input withheld" in (tmp_path / "out/report.html").read_text()


@pytest.mark.long
def test_withholding_tests_the_bound_that_covers_a_doubt(replay):
    options = "--withhold", "fix", "--withhold-for", 2, "--json"
    summary = json.loads(replay({"duration": 120} | COVERED, *options)[1])
    assert summary["coverage95"] > 0.8
    assert summary["withheld"]["share"] == pytest.approx(summary["coverage95"], abs=0.2)


@pytest.mark.long
def test_a_gap_does_not_hide_an_input_that_states_too_little_noise(replay, tmp_path):
    content = {
        "duration": 130,
        "odometry_noise": [0.1, 0.02],
        "parameters": {"self_check": False},
        "sensors": {"fix": {"type": "position", "noise": 0.01}},
        "faults": {"f": {"input": "fix", "noise": 6}},
    }
    options = "--withhold", "fix", "--withhold-for", 5, "--json", "--out", tmp_path / "out"
    summary = json.loads(replay(content, *options)[1])
    assert summary["coverage95"] < 0.8 and summary["withheld"]["share"] >= 0.9
    assert (
        summary["withheld"]["grade"] != GOOD
        and "between the gaps" in summary["withheld"]["verdict"]
    )


def test_a_short_recording_gets_no_verdict(replay, tmp_path):
    output = replay({"duration": 5}, "--withhold", "fix", "--json", "--out", tmp_path / "out")[1]
    assert json.loads(output)["withheld"]["grade"] == UNSURE


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--withhold", "fiz"], "nearest: fix"),
        (["--withhold", "odom"], "is odometry"),
        (["--withhold", "fix", "--live"], "--live"),
        (["--withhold-for", "3"], "needs --withhold"),
    ],
)
def test_what_cannot_be_withheld_is_named(replay, options, words):
    code, _, errors = replay({"duration": 1}, *options)
    assert code == 2 and words in errors


@pytest.fixture(scope="module")
def troubled():
    content = {
        "duration": 30,
        "odometry_rate": 8,
        "robots": {"a": LOOP, "b": {"waypoints": [[0, 7], [4, 7], [4, 9]]}},
        "sensors": {"fix": {"type": "pose", "noise": [0.05, 0.02], "rate": 4}},
        "radio": {"outages": [3, 5]},
        "faults": {
            "slip": {"input": "odom", "robots": ["a"], "offset": [0.8, 0, 0], "during": [10, 15]},
            "stale": {"input": "fix", "robots": ["b"], "frozen": True, "during": [20, 25]},
        },
    }
    return simulate(scenario_from(content), ["oci"], 0)


def test_the_timeline_shows_each_fault_when_it_happened(troubled):
    a, b = (each.timeline for each in troubled.methods["oci"].values())
    slipping = np.flatnonzero(a.inputs["odom"][:, timeline.DISTRUST] > 2) / 2
    assert 10 <= slipping.min() < 13 and (b.inputs["odom"][:, timeline.DISTRUST] == 1).all()
    refused = np.flatnonzero(b.inputs["fix"][:, timeline.REFUSED]) / 2
    assert len(refused) > 3 and refused.min() >= 20 and refused.max() < 26
    assert (np.flatnonzero(a.flags & timeline.LINK_LOST) / 2).tolist() == [3, 3.5, 4, 4.5, 5]
    assert np.mean(b.inputs["fix"][1:40, timeline.RESIDUAL] < 1) > 0.85
    assert np.median(b.inputs["fix"][1:40, timeline.RESIDUAL]) == pytest.approx(0.55, abs=0.12)


def test_the_page_gives_the_verdict_then_the_faults_with_their_cures(troubled):
    page = re.sub(r'src="data:[^"]*"', "", html_page("t", [troubled], summarise([troubled])))
    parts = 'class="card verdict', "What is wrong", "the wheels slip", "Inputs over time", "Scores"
    places = [page.index(each) for each in parts]
    assert places == sorted(places) and escape(ABOUT["oci"]) in page
    card = next(each for each in page.split('<div class="card') if "odom: slip" in each)
    start, end = map(float, re.search(r"<b>a</b>, from (\S+) s to (\S+) s", card).groups())
    assert 10 < start < 14 < end < 18 and card.count("If it recurs") == 1


def test_without_truth_the_verdict_says_how_to_get_one(troubled):
    assert "--withhold" in summarise([replace(troubled, truth={}, live_truth={})])["verdict"]


def test_every_method_is_explained_and_has_a_colour_of_its_own():
    assert set(METHODS) == set(ABOUT) == set(COLOURS)
    assert len({*COLOURS.values(), *ROBOTS}) == len(COLOURS) + len(ROBOTS)


def test_everything_that_can_be_said_has_a_cure_in_the_guide():
    said = {GATED}
    places = {"note": 1, "note_once": 1, "Said": 1, "warn": 0, "RefusedError": 0, "NotYetError": 0}
    for path in PACKAGE.rglob("*.py"):
        for call in (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Call)):
            name = getattr(call.func, "attr", getattr(call.func, "id", ""))
            for cause in call.args[places.get(name, 99) :][:1]:
                cause = cause.values[0] if isinstance(cause, ast.JoinedStr) else cause
                said |= {cause.value} if isinstance(cause, ast.Constant) else set()
    assert len(said) > 70 and not [each for each in said if not cure_for(each)]
    guide = (PACKAGE.parent / "docs/warnings.md").read_text()
    assert guide.endswith(markdown_table()), "run `make docs`"
