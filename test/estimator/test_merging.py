"""Robots that start at their own origins, with every pose judged in the frame that it names."""

import numpy as np
import pytest

from benchmarks.merging import chain, random_run, ticks_a_hop
from oci_fusion.estimator.relocalisation.relative_start import tied_to_reference, with_augmented
from oci_fusion.estimator.report import Belief, Name
from oci_fusion.evaluation.runs.monte_carlo import simulate
from support.bench import Bench
from support.explorers import Explorers, always, between, never, plus
from support.problems import excess


def within(*groups):
    return lambda a, b, _: any(a in group and b in group for group in groups)


def test_a_robot_alone_has_a_pose_at_once_in_its_own_frame():
    team = Explorers("a").run(0.5)
    assert team.frames == {"a": "a/map"} and not team.robots["a"].warnings
    team.run(5).assert_honest()


@pytest.mark.parametrize("kind", ["relative_pose", "range_bearing", "range"])
@pytest.mark.parametrize("observer", "bc")
def test_a_whole_group_follows_whichever_side_has_seen_the_other(kind, observer):
    pairs = within("ab", "cd")
    team = Explorers("abcd", kind).run(16 if kind == "range" else 5, pairs, pairs)
    assert team.frames == {"a": "a/map", "b": "a/map", "c": "c/map", "d": "c/map"}

    def sees(a, b, time):
        return pairs(a, b, time) or (a == observer and {a, b} == {"b", "c"})

    team.run(16 if kind == "range" else 6, sees, within("ab", "cd", "bc"))
    assert set(team.frames.values()) == {"a/map"} and team.merges("d")[-1].through == "c"
    team.assert_honest()


def test_the_bounds_hold_over_many_draws_just_after_a_merge():
    """Each frame has drifted first, so that the anchor's error is most of the new one."""
    nees = []
    for seed in range(16):
        team = Explorers("abc", "range_bearing", seed).run(4, within("bc"), within("bc"))
        team.run(5, within("ab", "bc"), within("ab", "bc"))
        assert set(team.frames.values()) == {"a/map"}
        nees += team.nees["b"][-12:] + team.nees["c"][-12:]
    assert 0.2 < np.mean(nees) < 1.2 and np.mean(3 * np.array(nees) < 7.81) > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_the_first_recipe_holds_at_any_correlation(seed):
    bench = Bench(**{"inputs.odom.calibrate": True})
    rng = np.random.default_rng(seed)
    bench.estimator.advance(bench.run(2).now)
    report = bench.estimator.output.outcome.reports[0]
    space = bench.space
    size = len(report.belief.bound)
    relative = np.diag([0.1, 0.2, 0.01])
    augmented = 0.01 * np.eye(size - 3)
    pose = rng.normal(size=3)
    sensors = (report.belief.augmented_names, np.zeros(size - 3))
    start = with_augmented(space, relative, augmented)
    first = tied_to_reference(
        space, Belief.starting(Name("b", 1), pose, start, False, *sensors), report
    )
    # Three errors that are each as large as their bounds allow, and all of the same few draws.
    errors = [
        np.linalg.cholesky(bound) @ np.linalg.qr(rng.normal(size=(size, size)))[0][: len(bound)]
        for bound in (report.belief.bound, relative, augmented)
    ]
    joint = np.vstack(errors)
    assert excess(joint @ joint.T, first.joint_bound) <= 1
    whole = first.transition @ joint
    assert excess(whole @ whole.T, first.bound) <= 1


def test_the_map_outranks_all_and_the_group_follows_one_fix():
    line = within("ab", "bc")
    team = Explorers("abc").run(5, line, line)
    team.run(5, line, line, fixes=lambda name, _: name == "c")
    assert set(team.frames.values()) == {"map"}
    assert [team.merges(name)[-1].through for name in "abc"] == ["b", "c", ""]
    team.assert_honest()


def test_three_groups_that_meet_at_once_end_in_one_frame_on_a_poor_radio():
    groups = within("ad", "be", "cf")
    rng = np.random.default_rng(0)
    team = Explorers("abcdef").run(4, groups, groups)
    assert len(set(team.frames.values())) == 3
    team.run(8, always, lambda a, b, _: a + b not in ("ab", "ba", "ca") and rng.random() > 0.4)
    assert set(team.frames.values()) == {"a/map"}
    team.assert_honest()


def test_a_robot_that_only_listens_can_merge():
    team = Explorers("ab").run(4, hears=lambda a, b, _: a == "b")
    assert team.frames["b"] == "a/map"
    team.assert_honest()


def test_a_robot_that_was_cut_off_during_the_merge_follows_later_without_seeing_anyone():
    team = Explorers("abc").run(4, within("bc"), within("bc"))
    team.run(6, within("ab"), within("ab"))
    assert team.frames == {"a": "a/map", "b": "a/map", "c": "b/map"}
    assert team.run(2, within("ab")).frames["c"] == "a/map"
    team.assert_honest()


def test_a_frame_outlives_its_first_robot_whose_new_origin_is_another_frame():
    team = Explorers("abc").run(4)
    del team.robots["a"]
    assert team.run(4).frames == {"b": "a/map", "c": "a/map"}
    team.start("a")
    assert team.run(3, never).frames == {"a": "a/map", "b": "a/map_100", "c": "a/map_100"}
    assert set(team.run(4).frames.values()) == {"a/map_100"}
    team.assert_honest()


def test_ranges_along_straight_paths_leave_a_mirror_image_and_the_robot_says_so():
    team = Explorers("ab", "range", turn=0.0).run(14)
    assert team.frames["b"] == "b/map" and "mirror image" in " ".join(team.robots["b"].warnings)
    team.turns = {"a": 0.4, "b": -0.5}
    assert team.run(14).frames["b"] == "a/map"
    team.assert_honest()


def test_a_second_place_that_fits_as_well_is_not_taken_for_the_first():
    """In this draw it lies eight standard deviations away."""
    assert random_run(4)["worst"] < 4


@pytest.mark.long
def test_a_stray_range_within_the_odometrys_drift_does_not_decide():
    """In this draw it makes a pose that lies on its side fit better than the true one."""
    assert random_run(59)["worst"] < 4


def test_one_stray_reading_merges_nothing_and_does_not_spoil_the_later_ones():
    team = Explorers("ab")
    team.run(6, lambda a, b, time: a == "b" and time == 2, spoil=lambda values, _: values + 2)
    assert team.frames["b"] == "b/map"
    assert team.run(4).frames["b"] == "a/map"
    team.assert_honest()


@pytest.mark.parametrize("gliders", ["a", "b", "ab"])
def test_robots_without_odometry_merge(gliders):
    team = Explorers("ab", gliders=gliders).run(8)
    assert set(team.frames.values()) == {"b/map" if gliders == "a" else "a/map"}
    team.assert_honest()


def test_the_robots_own_frame_does_not_jump():
    team = Explorers("ab")
    path = []
    for _ in range(16):
        robot = team.run(0.25).robots["b"]
        path += [between(robot.origin, robot.estimate.pose)] if robot.estimate else []
    assert team.frames["b"] == "a/map"
    assert np.linalg.norm(np.diff(path, axis=0)[:, :2], axis=1).max() < 0.3
    starts = [team.origins[name, 100 * 10**9] for name in "ab"]
    assert np.allclose(plus(starts[0], robot.origin)[:2], starts[1][:2], atol=0.25)


def test_four_merges_in_a_row_do_not_compound_into_the_calibration():
    team = Explorers("abcde", **{"inputs.odom.calibrate": True})
    deviations = []
    for group in "de", "cde", "bcde", "abcde":
        team.run(8, within(group), within(group))
        deviations += [*team.robots["e"].learned["odom.speed_scale"][1]]
    assert len(team.merges("e")) == 4 and deviations[-1] < deviations[0] < 0.1
    team.assert_honest()


def test_robots_that_were_given_one_pose_are_told_of_own_origin():
    team = Explorers("ab", own_origin=False, initial_pose=[0, 0, 0], initial_noise=[0.05]).run(3)
    assert "own_origin" in " ".join(team.robots["a"].warnings)


@pytest.mark.parametrize("seed", [3, 7, 15, pytest.param(79, marks=pytest.mark.long)])
def test_spatial_teams_merge(seed):
    figures = random_run(seed)
    assert "spatial" in figures["case"] and figures["after"] < 35
    assert figures["worst"] < 4 and figures["anees"] < 2


def test_a_merge_crosses_a_chain_in_a_few_ticks_a_hop():
    run = simulate(chain(6, 16, 8), ["oci"], 0)
    assert {each.frame for each in run.methods["oci"].values()} == {"map"}
    assert ticks_a_hop(run) <= 3
