"""Bounds on poses against the truth, with all noise and every initial error drawn."""

from itertools import product

import numpy as np
import pytest

from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.motion.steps import Sample
from oci_fusion.estimator.stated_noise import read_covariance
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import SECOND
from support.ideal import ideal
from support.world import BEGIN, Mover, Sense, World, assert_honest, drawn_runs

pytestmark = pytest.mark.long

BOTH_SPACES = pytest.mark.parametrize("space", ["planar", "spatial"])
PARKED = (0.0, 0.0)
GNSS = {"gnss": Sense("position", (0.1, 0.1))}
FIX = {"fix": Sense("pose")}


def sees(*targets, kind="range_bearing"):
    return {"camera": Sense(kind, targets=targets)}


HEADINGS = {
    "parked with fixes": {"a": Mover(speed=PARKED, guess=(0.5, 0.26), senses=GNSS)},
    "moving from a rough guess": {"a": Mover(guess=(5, 0.1), senses=GNSS)},
    "parked and seen": {
        "a": Mover(senses=FIX | sees("b", kind="relative_position")),
        "b": Mover((6, 0), PARKED, (2, 0.2)),
    },
    "no fix": {"a": Mover(senses=sees("b")), "b": Mover((6, 0), senses=sees("a"))},
    "no fix, one parked": {
        "a": Mover(senses=sees("b", "c")),
        "b": Mover((6, 0), senses=sees("a")),
        "c": Mover((0, 6), PARKED, (1, 0.2)),
    },
    "a parked anchor": {
        "a": Mover(speed=PARKED, guess=(0.5, 0.2), senses=GNSS),
        "b": Mover((6, 0), senses=sees("a", "c")),
        "c": Mover((0, 6), senses=sees("a")),
    },
}


@pytest.mark.parametrize(
    ("space", "central"), [("planar", False), ("spatial", False), ("planar", True)]
)
@pytest.mark.parametrize("case", HEADINGS)
def test_no_heading_is_invented(case, space, central):
    count = 100
    assert_honest(drawn_runs(count, 1.375, HEADINGS[case], space=space, central=central), 0.5, 0.6)


def test_a_team_without_a_fix_learns_nothing_of_its_heading():
    """At best it averages what its two robots knew at the start."""
    rough = {"guess": (3.0, 0.2), "noise": (0.2, 0.001)}
    movers = {"a": Mover(senses=sees("b"), **rough), "b": Mover((6, 0), senses=sees("a"), **rough)}
    least = (2 / 0.2**2 + 2 * 3**2 / 3.0**2) ** -0.5
    for central in (False, True):
        assert World(movers, central=central).run(30).last("a").heading > 0.95 * least


@BOTH_SPACES
def test_a_large_correction_is_relinearised(space):
    movers = {"a": Mover(guess=(1.5, 0.2), senses=sees("p", "q", "r"))}
    marks = {"p": (6, 0), "q": (-3, 5), "r": (-2, -6)}
    assert_honest(drawn_runs(150, 1.25, movers, space=space, landmarks=marks), 0.5, 0.6)


@BOTH_SPACES
def test_a_fast_robot_spreads_its_turns_along_its_path(space):
    movers = {"a": Mover(speed=(6, 0), guess=(1e-3, 1e-4), noise=(0.02, 0.02))}
    assert_honest(drawn_runs(150, 1.125, movers, space=space), 0.3, 0.85)


@BOTH_SPACES
def test_late_readings_are_used_and_help_the_team(space):
    late = {
        "fix": Sense("pose", delay=(0.3, 2.0)),
        "tags": Sense("range_bearing", targets=("p",), delay=(1, 1)),
    }
    movers = {"a": Mover(senses=late), "b": Mover((6, 0), senses=sees("a", kind="relative_pose"))}
    worlds = drawn_runs(12, 8, movers, space=space, landmarks={"p": (0, 9)})
    assert_honest(worlds, 2, 0.4)
    alone = World({"b": Mover()}, space=space).run(8).last("b")
    assert np.mean([world.last("b").bound for world in worlds]) < 0.7 * alone.bound
    assert all(world.estimators["a"].health.fused["fix"] >= 11 for world in worlds)


def test_a_precise_late_fix_does_not_hide_the_odometry_since():
    movers = {
        "a": Mover(noise=(0.1, 0.05), senses={"fix": Sense("pose", (0.01, 0.01), delay=(1.5, 1.5))})
    }
    assert_honest(drawn_runs(20, 8, movers), 3, 0.4)


def test_a_narrow_gate_keeps_its_coverage():
    fix = {"fix": Sense("pose", options={"gate": 0.95})}
    worlds = drawn_runs(8, 100, {"a": Mover(noise=(0.15, 0.06), senses=fix)})
    assert_honest(worlds)
    assert np.mean([row.covered for world in worlds for row in world.rows]) > 0.925


def odometry_alone(draw_samples, until, **inputs):
    """The mean NEES of the live pose. The truth ends where `draw_samples` says."""
    given = {"robot_name": "a", "initial_pose": [0, 0], "initial_noise": 1e-6, "inputs": inputs}
    settings = settings_from(ideal(given))
    rng = np.random.default_rng(0)
    total = 0.0
    for _ in range(200):
        estimator = Estimator(settings, 0)
        samples, truth = draw_samples(rng)
        for name, (time, *sample) in product(inputs, samples):
            estimator.add_odometry(name, Sample(BEGIN + round(time * SECOND), *sample), BEGIN)
        _, pose, bound = estimator.output.at(BEGIN + round(until * SECOND))
        total += (truth - pose) @ np.linalg.solve(bound, truth - pose) / 3
    return total / 200


STATED = read_covariance(0.01 * np.eye(3))
UNSTATED = read_covariance(np.zeros((3, 3)))
BIASED = {"type": "odometry", "correlated_fraction": 1.0, "noise_floor": 1e-6}


def test_two_odometries_may_share_their_bias():
    def draw(rng):
        return [(0, np.zeros(3), STATED), (0.4, -0.04 * rng.normal(size=3), STATED)], np.zeros(3)

    assert 0.7 < odometry_alone(draw, 0.4, wheels=BIASED, visual=BIASED) < 1.3


def test_motion_that_was_not_measured_may_follow_the_bias():
    def draw(rng):
        error = rng.normal(size=3)
        return [(0, np.zeros(3), STATED), (0.11, -0.011 * error, STATED)], 0.015 * 0.7 * error

    assert (
        0.7
        < odometry_alone(draw, 0.125, odom={**BIASED, "max_speed": 0.7, "max_turn_rate": 0.7})
        < 1.3
    )


def test_a_correlated_fraction_never_shrinks_the_live_bound():
    def draw(rng):
        felt = 0.05 * np.sqrt(0.2) * rng.normal(size=3)
        return [(0, np.zeros(3), UNSTATED), (0.2, felt, UNSTATED)], np.zeros(3)

    assert 0.7 < odometry_alone(draw, 0.2, odom={**BIASED, "correlated_fraction": 0.9}) < 1.3


@pytest.mark.parametrize("central", [False, True])
def test_relinearising_does_not_reveal_a_turn_that_all_share(central):
    """The robots lose each other's places between rare readings, but never their headings."""
    rare = {"guess": (3.0, 0.4), "noise": (0.3, 0.001)}
    senses = {"camera": Sense("range_bearing", targets=("b",), every=24)}
    world = World({"a": Mover(senses=senses, **rare), "b": Mover((12, 0), **rare)}, central=central)
    assert world.run(40).last("a").heading > 0.9 * (2 / 0.4**2 + 2 * 6**2 / 3.0**2) ** -0.5


def ring_of_three(kind="relative_pose", **options):
    places = [(0, 0), (6, 0), (0, 6)]
    names = "abca"
    return {
        name: Mover(at, senses=sees(target, kind=kind), **options)
        for name, target, at in zip(names, names[1:], places, strict=False)
    }


RELATIVE = {
    "metres unsure": ring_of_three(guess=(3, 0.05)),
    "rough headings": ring_of_three("range_bearing", noise=(0.02, 0.12)),
    "ranges": ring_of_three("range"),
    "biased": {
        "a": Mover(senses={"camera": Sense("relative_pose", targets=("b",), bias=0.5)}),
        "b": Mover((6, 0), guess=(1, 0.1)),
    },
}


@BOTH_SPACES
@pytest.mark.parametrize("case", RELATIVE)
def test_relative_poses_are_honest(case, space):
    worlds = drawn_runs(32, 4, RELATIVE[case], space=space, relative=True, self_check=False)
    assert_honest(worlds, 0, 0.3, ["relative"])
    if case == "metres unsure":  # and a does not see c
        bounds = [row.bound for world in worlds for row in world.rows if row.output == "relative"]
        assert len(bounds) == 32 * 7 * 6 and np.median(bounds) < 0.25


def test_a_relative_bound_covers_the_arc_of_a_heading_error():
    movers = {"a": Mover(noise=(0.01, 0.2)), "b": Mover((8, 0), senses=sees("a"))}
    worlds = drawn_runs(40, 1.75, movers, relative=True, self_check=False)
    assert_honest(worlds, 0, 0.3, ["relative"])


def test_rough_turns_do_not_make_the_gate_refuse_sound_readings():
    worlds = drawn_runs(4, 20, ring_of_three("range_bearing", noise=(0.01, 0.25)), self_check=False)
    health = [each.health for world in worlds for each in world.estimators.values()]
    refused = sum(each.faults["camera", "outside the gate"] for each in health)
    assert refused < 0.01 * sum(each.fused["camera"] for each in health)
    assert not any(world.causes(name) for world in worlds for name in "abc")


@pytest.mark.parametrize(("space", "count"), [("planar", 24), ("spatial", 12)])
def test_ranges_to_a_single_beacon_do_not_reveal_the_turn_about_it(space, count):
    def weaving(time):
        return 0.5, 0.2 + 0.3 * np.sin(time / 5)

    senses = {"uwb": Sense("range", (0.05, 0.05), ("p",))}
    movers = {"a": Mover(speed=weaving, noise=(0.1, 0.03), senses=senses)}
    assert_honest(drawn_runs(count, 40, movers, space=space, landmarks={"p": (3, 0, 1)}), 10, 0.5)
