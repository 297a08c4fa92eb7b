"""The other methods are competent, get the same radio, and the live output is scored."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.teams import grid
from oci_fusion.evaluation.methods import kalman
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.settings.radio import Radio


def figures(scenario, methods, key="position_bound"):
    summary = summarise([simulate(scenario, methods, 0)])
    return [summary["methods"][method][key] for method in methods]


def mid_tick(count):
    scenario = grid(count, 3, 100.0, 4)
    scenario.sensors["camera"]["rate"] = 2.7
    del scenario.sensors["fix"]
    return scenario


def test_the_central_filter_gives_the_same_in_batches(monkeypatch):
    (whole,) = figures(mid_tick(6), ["central"], "anees")
    monkeypatch.setattr(kalman, "BATCH", 7)
    assert figures(mid_tick(6), ["central"], "anees") == pytest.approx([whole], 1e-8)


def test_pairwise_updates_are_exact_for_two_robots_and_not_for_more():
    assert np.divide(*figures(mid_tick(2), ["rdl", "central"])) == pytest.approx(1, abs=0.003)
    assert np.divide(*figures(mid_tick(5), ["rdl", "central"])) < 0.9  # it claims the impossible


@pytest.mark.parametrize("radio", [Radio(loss=1), Radio(packet_loss=1), Radio(delay=5)])
def test_without_a_radio_pairwise_updates_gain_nothing(radio):
    scenario = replace(mid_tick(2), radio=radio)
    assert np.divide(*figures(scenario, ["rdl", "odometry"])) == pytest.approx(1, abs=1e-6)


def test_the_live_output_is_scored_and_is_the_less_certain():
    summary = summarise([simulate(grid(3, 3, 100.0, 20), ["oci"], 0)])
    assert summary["live_scored_ticks"] >= 115 and summary["live_coverage95"] > 0.9
    assert summary["live_position_bound"] > 1.03 * summary["position_bound"]


def test_pairwise_updates_invent_no_heading_unless_run_as_published():
    scenario = mid_tick(2)
    scenario.parameters.update(initial_noise=[2, 0.3], self_check=False)
    run = simulate(scenario, ["rdl", "central", "rdl-published"], 0)
    ours, central, published = (
        each["r0_0"].track.covariances[-1, 2, 2] for each in run.methods.values()
    )
    assert ours == pytest.approx(central, rel=0.1) and published < 0.5 * central


def test_every_method_that_talks_pays_for_its_own_bytes():
    ours, *rivals, alone = figures(
        mid_tick(4), ["oci", "sci", "rdl", "central", "odometry"], "bytes_per_second"
    )
    assert alone == 0 and all(300 < each < ours for each in rivals)


def test_split_ci_gets_its_best_criterion_unless_the_team_names_one():
    def bound(**given):
        scenario = mid_tick(3)
        scenario.parameters.update(given)
        return figures(scenario, ["sci"])

    assert bound() == bound(criterion="trace") < bound(criterion="relative")
