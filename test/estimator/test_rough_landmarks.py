"""Landmarks that are listed some decimetres off, with noise drawn against the truth."""

import copy

import numpy as np
import pytest

from oci_fusion.estimator.health import GATED
from oci_fusion.evaluation.reporting.metrics import errors_of
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.parameters import described_values, settings_from
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.faulty_teams import team
from support.marks import sampled


def paced(kit, deviation, seconds=15, fault=None, together=False, seed=0, **parameters):
    """Robot a's errors and warnings. The landmarks are off, all alike if `together`."""
    content = team(kit, seed, seconds)
    rng = np.random.default_rng(seed)
    content["faults"] = {"only": fault} if fault else {}
    listed = copy.deepcopy(content)
    for name, place in content["parameters"]["landmarks"].items():
        off = np.ones(len(place)) if together else rng.normal(size=len(place))
        listed["parameters"]["landmarks"][name] = (place + deviation * off).tolist()
    listed["parameters"] |= {"landmark_noise": [deviation, 0]} | parameters
    true, told = (Simulation(scenario_from(each), seed) for each in (content, listed))
    run = compare(told.team, true.records(), ["oci"], true.channel)
    result = run.methods["oci"]["a"]
    said = {each.cause: each.latest for each in result.faults if each.cause != GATED}
    return errors_of(run.settings.space, result.track, run.truth["a"]), said


@sampled("kit", ["uwb", "tags", "peers+camera", "uwb+spatial"])
def test_the_bound_covers_them_and_nothing_is_blamed(kit):
    errors, said = paced(kit, 0.4)
    widest = 1.7 if "spatial" in kit else 1.3  # ranges magnify the anchors' errors in height
    assert errors.covered.mean() > 0.9 and errors.bound[-1] < widest and not said


def test_listed_as_exact_they_break_the_bound_and_the_warning_names_the_cure():
    errors, said = paced("tags+ideal", 0.4, landmark_noise=0)
    assert errors.covered.mean() < 0.5
    assert any("landmark_noise" in each and "oci-fusion map" in each for each in said.values())


@pytest.mark.parametrize("kit", ["uwb", "camera"])
def test_a_start_is_no_surer_than_landmarks_that_are_all_off_one_way(kit):
    errors, _ = paced(kit, 0.4, 10, together=True, initial_pose=[])
    assert len(errors.covered) > 15 and errors.covered.all() and errors.distance[-1] > 0.3


@sampled(
    ("fault", "cause"),
    [
        ({"input": "odom", "offset": [0.7, 0, 0], "during": [10, 18]}, "slip"),
        ({"input": "uwb", "noise": 8}, "noisier than stated"),
        ({"input": "uwb", "offset": 3, "targets": ["m1"]}, "leans on m1"),
    ],
)
def test_the_self_check_still_finds_a_fault(fault, cause):
    errors, said = paced("uwb+ideal", 0.3, 22, fault, seed=2)
    assert cause in said and "recovered" not in said and errors.covered.mean() > 0.9


def test_one_landmark_may_have_its_own_noise():
    given = {"robot_name": "a", "landmarks": {"p": [1, 2], "q": [3, 4], "r.1": [5, 6]}}
    given |= {"landmark_noise": [0.5, 0.1], "landmark_noises": {"q": 0, "r.1": [0.1, 0.2, 0.3]}}
    settings = settings_from(given)
    assert settings.landmark_deviations == {"p": (0.5, 0.5, 0.1), "r.1": (0.1, 0.2, 0.3)}
    assert ("landmark_noises.q", (0.0,)) in [each[:2] for each in described_values(settings)]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"landmark_noise": -1}, "landmark_noise must be between"),
        ({"landmark_noise": [1, 1, 1, 1]}, "landmark_noise needs 3 values"),
        ({"landmark_noises": 0.3}, "for all, set landmark_noise"),
        ({"landmark_noises": {"pp": 0.3}}, r"landmark_noises.pp: no landmark .*nearest: p"),
        ({"landmark_noises": {"p": -0.3}}, "landmark_noises.p must be between"),
        ({"landmark_noises": {"p": "far"}}, "landmark_noises.p must be a finite number"),
    ],
)
def test_a_bad_noise_is_refused_by_name(given, words):
    with pytest.raises(SettingsError, match=words):
        settings_from({"robot_name": "a", "landmarks": {"p": [1, 2]}, **given})
