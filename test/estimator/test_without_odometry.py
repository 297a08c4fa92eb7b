"""Robots without odometry, against the truth with noise drawn."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import miluv, plaza
from oci_fusion.evaluation.reporting.metrics import errors_of, summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.models.headings import UNKNOWN_ANGLE
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.survey import starter_team
from oci_fusion.recordings.team import load_team
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.bench import Bench, last_report, with_fixes
from support.marks import sampled
from support.without_odometry import lone


def scored(scenario, seed=0, robot="a"):
    run = simulate(scenario, ["oci"], seed)
    result = run.methods["oci"][robot]
    said = {fault.cause for fault in result.faults} - {"outside the gate"}
    return errors_of(scenario.space, result.track, run.truth[robot]), result.track, said


def people(duration, **changes):
    return scenario_from(read_yaml(find_scenario("people")) | {"duration": duration} | changes)


def without_odometry(**parameters):
    bench = Bench()
    given = {"robot_name": "a", "initial_pose": [0, 0], "inputs": {"fix": {"type": "position"}}}
    bench.use(settings_from(given | parameters))
    return bench


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_a_tag_starts_by_itself_and_says_that_it_has_no_heading(space):
    errors, track, said = scored(lone("uwb", space, 20, initial_pose=[]))
    assert len(errors.stamps) > 36 and errors.covered.mean() > 0.9
    assert errors.distance[6:].max() < 0.5 and errors.bound[6:].max() < 0.4
    assert track.covariances[-1, -1, -1] == pytest.approx(UNKNOWN_ANGLE)
    assert said == {"heading unknown"}


@sampled(
    ("kit", "space"),
    [("uwb", "planar"), ("camera", "planar"), ("tags", "spatial"), ("camera+imu", "spatial")],
)
def test_the_bound_grows_without_readings_and_the_robot_is_found_again(kit, space):
    errors, track, _ = scored(lone(kit, space, 28, gap=[8, 20]))
    assert errors.covered.mean() > 0.88 and 8 < errors.bound[39] < 25
    assert errors.distance[46:].max() < 0.4 and errors.bound[46:].max() < 0.3
    assert (track.covariances[-1, -1, -1] < 0.01) == (kit != "uwb")


@sampled("kit", ["uwb", "gnss", "camera"])
@sampled("speed", [0.1, 10])
def test_a_wrong_typical_speed_does_no_harm_and_too_little_is_said(kit, speed):
    errors, _, said = scored(lone(kit, "planar", 25, typical_speed=speed))
    assert errors.covered[10:].mean() > 0.85 and errors.distance[10:].max() < 0.8
    assert said - {"heading unknown"} == ({"faster than typical_speed"} if speed < 1 else set())


@pytest.mark.long
def test_a_gyro_keeps_the_heading_through_a_gap_unless_it_is_inverted():
    scenario = lone("camera+imu", "planar", 30, gap=[20, 30])
    assert scored(scenario)[1].covariances[-1, -1, -1] < 0.05**2
    errors, _, said = scored(replace(scenario, faults={"f": {"input": "imu", "scale": -1}}))
    assert "outvoted" in said and errors.covered[20:].mean() > 0.85


def test_an_antenna_off_the_base_is_covered_and_invents_no_heading():
    bench = without_odometry(inputs={"fix": {"type": "position", "mounting": [0.5, 0, 0]}})
    bench.velocity[2] = 0.4
    rng = np.random.default_rng(0)
    space = bench.space

    def read(bench):
        antenna = space.vector(space.matrix(bench.truth) @ space.exp(bench.vector(0.5)))
        bench.give("fix", bench.fix(pose=antenna + 0.05 * rng.normal(size=3)))

    for _ in range(10):
        assert bench.run(2, read, odometry=False).nees < 9
    assert bench.estimate.covariance[2, 2] == pytest.approx(UNKNOWN_ANGLE)


@pytest.mark.long
def test_people_among_robots_gain_from_the_team_on_a_poor_radio():
    runs = [simulate(people(20, radio={"loss": 0.2}), ["oci", "central"], seed) for seed in (0, 1)]
    ours, central = summarise(runs)["methods"].values()
    for name, figures in ours["robots"].items():
        assert figures["coverage95"] >= 0.85 and figures["live_coverage95"] >= 0.85, name
        assert figures["position_rmse"] < 2 * central["robots"][name]["position_rmse"], name


@sampled("method", ["oci", "central"])
def test_a_velocity_in_the_map_does_not_reveal_the_turn_of_a_team(method):
    sensors = {"camera": {"type": "range_bearing", "noise": [0.02, 0.003], "rate": 4}}
    scenario = people(15, sensors=sensors, odometry_noise=[0.3, 1e-3])
    scenario.parameters.update(initial_noise=[3, 0.1], landmarks={}, self_check=False)
    scenario.landmarks.clear()
    track = simulate(scenario, [method], 0).methods[method]["cart"].track
    assert track.covariances[-1, 2, 2] > 0.97 * track.covariances[10, 2, 2]  # once all have met


def test_its_report_says_how_it_moves():
    assert last_report(without_odometry().run(1.6, odometry=False)).uses_constant_velocity


@pytest.mark.parametrize("step", [-0.5, 90.0])
def test_it_keeps_its_pose_when_the_clock_steps(step):
    bench = without_odometry().run(5, with_fixes, odometry=False)
    bench.now += round(step * 1e9)
    bench.estimator.clock_has_stepped(round(step * 1e9))
    assert bench.run(0.2, odometry=False).nees < 9 and bench.estimate.covariance[0, 0] < 1
    assert bench.run(3, with_fixes, odometry=False).estimator.output.takes_part


def test_empty_inputs_still_mean_the_usual_ones():
    assert settings_from({"robot_name": "a"}).leading_odometry == "odom"


def test_the_starter_team_has_the_robots_without_odometry(tmp_path):
    bag, _ = Simulation(people(2), 0).save(tmp_path)
    (tmp_path / "drafted.yaml").write_text(starter_team(Bag(bag)))
    robots = load_team(tmp_path / "drafted.yaml").robots
    assert [name for name, each in robots.items() if each.uses_constant_velocity] == [
        "picker",
        "visitor",
    ]
    assert set(robots["picker"].inputs) == {"uwb", "anchors"}


@pytest.mark.long
def test_plaza_2_without_its_odometry(recordings):
    changes = {"without_odometry": "mower", "typical_speed": 2}
    summary = plaza.replay(recordings / "Plaza2.mat", True, changes)
    assert summary["position_rmse"] < 1.1 and summary["coverage95"] >= 0.9


@pytest.mark.long
def test_a_robot_with_no_heading_has_its_neighbours_along_the_axes_of_the_map():
    run = simulate(people(15), ["oci"], 0)
    picker, cart = (run.methods["oci"][name] for name in ("picker", "cart"))
    assert (
        len(picker.relative["cart", False].stamps) > 24 and ("picker", False) not in cart.relative
    )
    figures = summarise([run])["robots"]["picker"]
    assert figures["relative_position_rmse"] < 0.8 and figures["relative_coverage95"] > 0.9


@pytest.mark.long
def test_real_drones_stay_in_the_team(recordings):
    summary = miluv.replay(recordings / "miluv", ["oci"])
    assert summary["position_rmse"] < 1.05 and summary["coverage95"] >= 0.9
    assert not [each for each in summary["warnings"] if "out of the team" in each]
