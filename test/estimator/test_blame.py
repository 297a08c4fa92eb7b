"""When two sources disagree, the sound one is not convicted. Scored against the truth."""

import numpy as np
import pytest

from oci_fusion.estimator.health import GATED
from oci_fusion.evaluation.reporting.metrics import accuracy, summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from oci_fusion.simulation.simulator import Simulation
from support import do_no_harm
from support.bench import Bench
from support.faulty_teams import KINDS, Kind, team, trial
from support.marks import sampled
from support.world import Mover, Sense, World


def sources(run):
    return {each.source for each in run.said + run.others_blamed}


@pytest.mark.long
@pytest.mark.parametrize("kit", ["fix+uwb+ideal", "fix+gnss+ideal", "fix+uwb+spatial+ideal"])
def test_a_localiser_that_drifts_is_named_and_the_other_source_is_not(kit):
    drift = [0.03] + [0.0] * (5 if "spatial" in kit else 2)
    run = trial(Kind({"input": "fix", "drift": drift, "during": [5, 99]}, kit, 15), kit, 0, 50)
    figures = accuracy([run.errors])
    assert (
        sources(run) == {"fix"} and figures["position_rmse"] < 0.15 and figures["coverage95"] > 0.85
    )


def test_a_neighbour_whose_map_is_off_drags_nobody_and_names_its_own_fix():
    def seeing(*others, **more):
        return {"seen": Sense("relative_pose", targets=others), **more}

    shifted = Sense(
        "pose", spoil=lambda time, values, _: values + np.array([2.0, 0, 0]) * (time > 3)
    )
    movers = {
        "a": Mover(senses=seeing("b", "c", fix=Sense("pose", (0.3, 0.1)))),
        "b": Mover((2, 4), senses=seeing("a", "c")),
        "c": Mover((5, -2), senses=seeing("a", "b", fix=shifted)),
    }
    world = World(movers).run(20)
    assert all(world.last(name).error < 0.3 for name in "abc")
    assert "leans" in world.causes("c", "fix") and "leans" not in world.causes("a", "fix")


@pytest.mark.long
def test_a_fix_whose_error_lasts_is_covered_and_costs_neither_the_wheels_nor_the_heading():
    rng = np.random.default_rng(0)
    alike = np.exp(-0.05 / 10)
    errors = [np.zeros(2)]
    for _ in range(1700):
        errors.append(alike * errors[-1] + 1.5 * np.sqrt(1 - alike**2) * rng.normal(size=2))

    def lasting(time, values, _):
        return values + errors[round(time / 0.05)]

    gnss = Sense("position", (0.2, 0.2), spoil=lasting)
    world = World({"a": Mover(senses={"gnss": gnss})}, defaults=True).run(80)
    assert "wanders" in world.causes("a", "gnss") and not world.causes("a", "odom")
    assert world.estimators["a"].output.takes_part
    assert np.mean([row.covered for row in world.rows if row.time > 20]) > 0.85


def test_ranges_in_coarse_steps_are_not_stale():
    marks = {"p": [9, 0], "q": [-4, 8], "r": [-5, -7]}
    rng = np.random.default_rng(0)

    def stepped(bench):
        for name, place in marks.items():
            distance = np.linalg.norm(place - bench.truth[:2]) + 0.01 * rng.normal()
            bench.give("uwb", bench.observation(name, [round(distance, 1)]))

    bench = Bench(landmarks=marks, inputs={"uwb": {"type": "range", "noise": 0.05}})
    bench.velocity[:] = 0.15, 0, 0.05
    assert "stale" not in bench.run(40, stepped).causes("uwb") and bench.nees < 3


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_wheels_that_overstate_turns_leave_the_heading_to_the_gyro(seed):
    skid = {"input": "odom", "scale": [1, 1, 1.4]}
    simulation = Simulation(
        scenario_from(team("gnss+imu", seed, 40) | {"faults": {"f": skid}}), seed
    )
    run = compare(simulation.team, simulation.records(), ["oci"], simulation.channel)
    result = run.methods["oci"]["a"]
    truth = run.truth["a"]
    headings = np.interp(result.track.stamps, truth.stamps, np.unwrap(np.array(truth.poses)[:, 2]))
    assert abs(np.angle(np.exp(1j * (np.array(result.track.poses)[:, 2] - headings)))).max() < 0.15
    assert {each.source for each in result.faults if each.cause != GATED} == {"odom"}


@pytest.mark.long
def test_two_inputs_that_nothing_tells_apart_are_both_named_and_both_covered():
    """So large an offset is likelier in a gyro, which is named alone once the turn rate changes.
    By chance the evidence favours the wheels for a while in one run."""
    runs = [trial(Kind({"input": "imu", "offset": 0.1}, "", 0), "imu", s, 50) for s in range(6)]
    disputes = [run.said[0] for run in runs if run.said[0].source != "imu"]
    assert len(disputes) >= 3
    for said in disputes:
        assert said.cause == "odometry in dispute" and "imu and odom" in said.latest
    assert sum("odom" in sources(run) for run in runs) <= 1
    assert sum(run.errors.covered.mean() <= 0.9 for run in runs) <= 1


@pytest.mark.long
def test_with_one_reading_a_tick_a_noisy_fix_is_not_taken_for_noisy_wheels():
    runs = [trial(Kind({"input": "fix", "noise": 8}, "", 30), "fix+ideal", s, 40) for s in range(8)]
    assert all(run.named and sources(run) == {"fix"} for run in runs)


@pytest.mark.long
def test_it_does_no_harm_with_random_sources_and_faults():
    runs = [do_no_harm.run(seed) for seed in range(2000, 2008)]
    ratios = [run.ratio for run in runs]
    assert max(ratios) < 1.1 and np.mean(ratios) < 0.8
    assert all(run.named or not run.sound_named for run in runs)


@sampled("seed", range(6))
def test_a_robot_that_is_pushed_round_a_bend_goes_on_following_its_fix(seed):
    run = trial(KINDS["pushed"], "gnss", seed, 36)
    assert run.errors.distance.max() < 1.5 and "gnss" not in sources(run)


@pytest.mark.long
def test_an_old_doubt_about_a_neighbours_jump_does_not_delay_the_remedy_for_a_blocked_range():
    """In the shipped scenario, robot b never learns whether a's slip was a jump."""
    content = read_yaml(find_scenario("faults")) | {"duration": 65}
    summary = summarise([simulate(scenario_from(content), ["oci"], 0)])
    assert any("b: uwb: leans on north" in each for each in summary["warnings"])
