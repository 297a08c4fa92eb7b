"""The verdict is good only if the bound is honest and the result is useful."""

import html
import json

import numpy as np
import pytest
from scipy.signal import lfilter

from oci_fusion import __version__
from oci_fusion.evaluation.reporting.chance import independent_errors, largest_by_chance
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.reporting.verdict import BAD, GOOD, TRUSTED, UNSURE, verdict
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.simulation.scenario import scenario_from
from support.marks import sampled

ROUTES = {
    "a": {"waypoints": [[0, 0], [4, 0], [4, 4]]},
    "b": {"waypoints": [[0, 7], [4, 9], [1, 9]]},
}
SENSORS = {
    "fix": {"type": "pose", "robots": ["a"], "noise": [0.05, 0.02]},
    "camera": {"type": "range_bearing", "noise": [0.05, 0.02]},
}
EXACT_START = {"initial_noise": 1e-3}
SOUND = {"duration": 15, "odometry_rate": 4, "robots": ROUTES, "sensors": SENSORS}


def summary_of(methods=("oci",), **changes):
    return summarise([simulate(scenario_from(SOUND | changes), methods, 0)])


@pytest.fixture(scope="module")
def sound():
    return summary_of(("oci", "odometry"), parameters=EXACT_START)


def test_a_sound_run_is_good_and_says_what_it_gained(sound):
    assert sound["grade"] == GOOD and "beats odometry alone" in sound["verdict"]
    alone = sound["methods"]["odometry"]["position_rmse"]
    assert sound["usefulness"]["odometry_rmse"] == pytest.approx(alone, rel=0.05)


@sampled(
    ("changes", "grade", "words"),
    [
        ({"sensors": {"fix": SENSORS["fix"] | {"outages": [0, 99]}}}, BAD, "No reading was fused"),
        ({"sensors": SENSORS | {"uwb": {"type": "range", "max_range": 1}}}, UNSURE, "of uwb was"),
        ({"radio": {"loss": 1}}, UNSURE, "No neighbour's report"),
        (
            {"sensors": {"fix": {"type": "position", "noise": 30}}, "parameters": EXACT_START},
            UNSURE,
            "no better than odometry",
        ),
    ],
)
def test_an_honest_bound_is_not_enough(changes, grade, words):
    summary = summary_of(**changes)
    assert summary["grade"] == grade and words in summary["verdict"]
    assert TRUSTED not in summary["verdict"]


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"anees": 1.3}, "may be chance"),
        ({"anees": 3.0}, "somewhat too small"),
        ({"position_rmse": 2.0, "position_bound": 22.0}, "says little"),
        ({"usefulness": {"share_in_team": {"a": 1.0, "b": 0.6}}}, "out of the team by b (40%)"),
        ({"usefulness": {"frames": ["a/map", "b/map"]}}, "several frames"),
        ({"usefulness": {"inputs_mostly_refused": ["a's fix"]}}, "a's fix were refused"),
    ],
)
def test_these_figures_are_not_green(sound, figures, words):
    grade, text = verdict(sound | figures)
    assert grade == UNSURE and words in text and TRUSTED not in text


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99])
@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_an_exact_bound_seldom_exceeds_what_chance_allows(correlation, shared):
    rng = np.random.default_rng(0)
    stamps = np.arange(200)
    beyond = []
    for factor in (1.0, 4.0):
        white = rng.normal(size=(300, 3, 1000, 2))
        white = shared * white[:, :1] + (1 - shared) * white
        errors = lfilter([factor * (1 - correlation**2) ** 0.5], [1, -correlation], white, 2)
        runs = errors[:, :, -200:]
        counts = (independent_errors([(stamps, each) for each in run]) for run in runs)
        limits = [*map(largest_by_chance, counts)]
        beyond.append(np.mean(np.square(runs).mean((1, 2, 3)) > limits))
    assert beyond[0] < 0.07 and beyond[1] > 0.9


def test_a_team_with_no_map_is_judged_by_its_relative_poses():
    summary = summary_of(
        sensors={"camera": SENSORS["camera"]}, parameters={"initial_noise": [3, 0.02]}
    )
    assert summary["grade"] == GOOD and summary["position_rmse"] > 1
    assert f"Their error is {summary['relative_position_rmse']:.2g} m" in summary["verdict"]


def test_the_verdict_names_the_faults():
    slip = {"robots": ["a"], "input": "odom", "offset": [0.7, 0, 0], "during": [4, 12]}
    assert "warnings of: slip (a)" in summary_of(faults={"slip": slip})["verdict"]


def test_a_robot_that_never_finds_its_heading_has_no_pose():
    parked = {"robots": {"a": {"waypoints": [[1, 2]]}}, "parameters": {"initial_pose": []}}
    run = simulate(
        scenario_from(SOUND | parked | {"sensors": {"fix": {"type": "position"}}}), ["oci"], 1
    )
    run.truth = run.live_truth = {}
    summary = summarise([run])
    assert summary["robots"]["a"]["ticks"] and summary["grade"] == BAD
    assert "No whole pose was found for a" in summary["verdict"]


def test_the_page_says_how_it_was_made_and_draws_blind_zones(tmp_path, command):
    blind = SENSORS | {"fix": SENSORS["fix"] | {"blind_zones": [1, -50, 3, 50]}}
    file = tmp_path / "<b>.yaml"
    file.write_text(json.dumps(SOUND | {"duration": 3, "sensors": blind}))
    assert command("simulate", file, "--method", "oci", "--seed", 7, "--out", tmp_path)[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert f"oci_fusion {__version__}" in page and "The seed was 7" in page
    assert "<b>.yaml" not in page and "<b>.yaml' --method oci --seed 7" in html.unescape(page)
    assert 'class="blind"' in page and ">no fix<" in page
