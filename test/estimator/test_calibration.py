"""Sensor errors are learned with no truth, and what was learned can be kept."""

import json

import numpy as np
import pytest

from benchmarks import plaza
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate, simulate_many
from oci_fusion.recordings.team import load_team, team_text
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.marks import sampled
from support.uwb import uwb
from support.world import Mover, Sense, drawn_runs

SQUARES = {
    "a": {"waypoints": [[0, 0], [4, 0], [4, 4], [0, 4]], "speed": 1.0},
    "b": {"waypoints": [[6, 1], [9, 3], [6, 6]], "speed": 1.0},
    "c": {"waypoints": [[12, 1], [15, 3], [12, 6]], "speed": 1.0},
}
MARKS = {"m": [2, 7], "n": [-3, -1], "o": [8, -3]}


def content(kind, errors, space="planar", robots="a", duration=20, **source):
    lift = [1] if space == "spatial" else []
    routes = {
        r: {**SQUARES[r], "waypoints": [p + lift for p in SQUARES[r]["waypoints"]]} for r in robots
    }
    marks = {name: at + [3 * i] * len(lift) for i, (name, at) in enumerate(MARKS.items())}
    inputs = {"sensor": {"calibrate": True, **source}}
    return {
        "duration": duration,
        "odometry_rate": 4,
        "odometry_noise": [0.02, 0.01],
        "parameters": {"pose_space": space, "landmarks": marks, "inputs": inputs},
        "robots": routes,
        "sensors": {
            "fix": {"type": "pose", "robots": ["a"], "noise": [0.05, 0.02]},
            "sensor": {
                "type": kind,
                "noise": [0.05, 0.01][: 2 - (kind == "range")],
                "errors": errors,
            },
        },
    }


def run(given, method="oci", seed=0):
    return summarise([simulate(scenario_from(given), [method], seed)])


@sampled("space", ["planar", "spatial"])
@sampled(
    ("kind", "errors"),
    [
        ("range", {"scale": 0.07}),
        ("bearing", {"bearing_offset": 0.04}),
        ("range_bearing", {"range_scale": 0.08, "range_offset": -0.3, "bearing_offset": 0.03}),
        ("relative_position", {"scale": -0.05, "mounting_angle": 0.03}),
        ("relative_pose", {"scale": 0.05, "mounting_angle": -0.03}),
    ],
)
def test_a_sensors_errors_are_learned(kind, errors, space):
    summary = run(content(kind, errors, space, duration=12, noise_time=0))
    for name, true in errors.items():
        value, deviation = summary["robots"]["a"]["learned"][f"sensor.{name}"].values()
        assert max(deviation) < 0.4 * abs(true)
        assert (abs(np.array(value) - true) < 3.5 * np.array(deviation) + 0.1 * abs(true)).all()
    assert summary["coverage95"] > 0.8


@pytest.mark.parametrize("method", ["oci", "central", "sci"])
def test_every_method_learns_the_wheels(method):
    given = content("bearing", {}, calibrate=False)
    given["odometry_errors"] = {"speed_scale": 0.08, "turn_offset": 0.01}
    given["parameters"]["inputs"]["odom"] = {"calibrate": True}
    learned = run(given, method)["robots"]["a"]["learned"]["odom.speed_scale"]
    assert learned["value"][0] == pytest.approx(0.08 / 1.08, abs=0.015)


def test_a_parked_robot_does_not_learn_its_noise_as_a_scale():
    given = content("bearing", {}, calibrate=False, duration=40)
    given["robots"]["a"] = {"waypoints": [[0, 0]]}
    given["parameters"]["inputs"]["odom"] = {"calibrate": True}
    assert abs(run(given)["robots"]["a"]["learned"]["odom.speed_scale"]["value"][0]) < 0.03


@sampled("reach", [100, 8])
def test_a_state_that_nothing_observes_stays_at_its_prior(reach):
    given = content("range_bearing", {}, robots="abc", calibrate=False)
    given["radio"] = {"range": reach}
    given["parameters"]["inputs"]["idle"] = {"type": "bearing", "calibrate": True}
    for robot in run(given)["robots"].values():
        value, deviation = robot["learned"]["idle.bearing_offset"].values()
        assert abs(value[0]) < 1e-6 and deviation[0] == pytest.approx(0.02, rel=0.02)


@pytest.mark.long
def test_a_wandering_fix_keeps_its_bound_honest():
    given = content("position", {"wander": 3.0}, duration=15)
    del given["sensors"]["fix"]
    given["sensors"]["sensor"]["noise"] = 0.2
    nees = {}
    for calibrate in (True, False):
        given["parameters"]["inputs"]["sensor"] = {"calibrate": calibrate, "gate": 1}
        scenario = scenario_from(given)
        nees[calibrate] = summarise([simulate(scenario, ["oci"], s) for s in range(10)])["anees"]
    assert nees[True] < 1.3 and nees[False] > 10


@pytest.mark.long
@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_raw_uwb_beats_odometry_with_an_honest_bound(space):
    summary = summarise(list(simulate_many(uwb(space, 20), ["oci", "odometry"], range(2))))
    assert summary["anees"] < 1.3 and summary["coverage95"] > 0.9
    assert summary["position_rmse"] < summary["methods"]["odometry"]["position_rmse"]


@pytest.mark.long
def test_plaza_2_with_raw_ranges(recordings):
    summary = plaza.replay(recordings / "Plaza2.mat", calibrate=True)
    assert summary["position_rmse"] <= 0.5 and summary["coverage95"] >= 0.9


@pytest.mark.long
@pytest.mark.parametrize(
    ("scale", "checked", "cause"),
    [
        (0.3, False, "steadily gated"),
        (0.3, True, "It may be a scale"),
        (0.012, True, "It may be a scale"),
    ],
)
def test_an_input_that_needs_calibration_is_told_so(scale, checked, cause):
    given = content("range", {"scale": scale}, calibrate=False, self_check=checked)
    given["parameters"]["landmark_noise"] = 0
    warnings = run(given)["warnings"]
    assert any(cause in each and "calibrate" in each for each in warnings)
    assert not run(content("range", {}, calibrate=False))["warnings"]


def test_what_was_learned_is_shown_and_loads_again(tmp_path, command):
    scenario = scenario_from(content("range_bearing", {"range_scale": 0.08}))
    bag, team = Simulation(scenario, 0).save(tmp_path)
    assert command("replay", bag, "--team", team, "--out", tmp_path / "out")[0] == 0
    assert 'alt="Calibration"' in (tmp_path / "out/report.html").read_text()
    for name, states in (("a.yaml", 12), ("a.fixed.yaml", 3)):  # the fix's bias is no use later
        saved = read_yaml(tmp_path / "out/learned" / name)["/**"]["ros__parameters"]
        assert len(settings_from(saved).augmented.start) == states
        saved["initial_pose"] = load_team(team).parameters["a"]["initial_pose"]
        again = {"robots": {"a": {"truth": "ground_truth", "parameters": saved}}}
        (tmp_path / "again.yaml").write_text(team_text(again))
        summary = json.loads(command("replay", bag, "--team", tmp_path / "again.yaml", "--json")[1])
        assert not summary["warnings"] and summary["robots"]["a"]["fused"]["sensor"] > 115


@pytest.mark.parametrize(
    ("errors", "complaint"),
    [
        ({"scal": {}}, r"errors.scal \(nearest: scale\)"),
        ({"scale": {"prior": [1, 2]}}, "needs 1 values"),
        ({"scale": {"prior": -1}}, "prior must be between"),
    ],
)
def test_a_bad_error_is_named(errors, complaint):
    inputs = {"odom": {"type": "odometry"}, "uwb": {"type": "range", "errors": errors}}
    with pytest.raises(SettingsError, match=complaint):
        settings_from({"robot_name": "a", "inputs": inputs})


@pytest.mark.long
def test_a_wandering_fix_still_gives_a_heading():
    given = content("position", {"wander": 3.0}, duration=45)
    del given["sensors"]["fix"]
    given["parameters"]["inputs"]["sensor"]["errors"] = {"wander": {"prior": 3.0}}
    given["robots"]["a"] = {"waypoints": [[0, 0], [60, 60]], "speed": 1.0, "loop": False}
    given["parameters"]["initial_pose"] = []
    for seed in range(2):
        track = simulate(scenario_from(given), ["oci"], seed).methods["oci"]["a"].track
        deviation = np.sqrt(track.covariances[-1, 2, 2])
        assert deviation < 0.25 and abs(track.poses[-1, 2] - np.pi / 4) < 3 * deviation


@pytest.mark.long
def test_a_scale_that_nothing_measures_is_not_learned_from_the_noise():
    """With one tag and calibrating wheels, the whole path could be larger or smaller."""
    tag = Sense("relative_pose", (0.05, 0.03), ("p",), every=2, options={"calibrate": True})
    mover = Mover(senses={"tag": tag}, noise=(0.02, 0.01), options={"inputs.odom.calibrate": True})
    worlds = drawn_runs(6, 60, {"a": mover}, landmarks={"p": (6, 0.5)})
    scales = [world.estimators["a"].output.learned["tag.scale"] for world in worlds]
    assert abs(np.mean([value / deviation for value, deviation in scales])) < 1


@pytest.mark.long
def test_a_team_with_no_map_does_not_learn_a_common_scale_from_the_noise():
    movers = {
        name: Mover(
            (0, 10 * i),
            (0.5 + 0.2 * i, 0),
            yaw=0.0,
            noise=(0.02, 0.01),
            senses={"seen": Sense("relative_pose", (0.05, 0.03), (*"abc".replace(name, ""),))},
        )
        for i, name in enumerate("abc")
    }
    worlds = drawn_runs(3, 60, movers, defaults=True, initial_independent=False)
    scales = [world.robots["a"].learned["seen.scale"] for world in worlds]
    assert max(abs(value / deviation) for value, deviation in scales) < 1.5
