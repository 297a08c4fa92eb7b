"""Robots that start at their own origins, with every pose judged in the frame that it names."""

import numpy as np
import pytest

from oci_fusion import Robot
from oci_fusion.estimator.relocalisation.relative_start import tied_to_reference, with_augmented
from oci_fusion.estimator.report import Belief, Name
from oci_fusion.evaluation.runs.monte_carlo import simulate
from support.bench import Bench
from support.geometry import between
from support.marks import sampled
from support.merging import chain, random_run, ticks_a_hop
from support.problems import excess
from support.world import BEGIN, Mover, Sense, World, always, assert_honest, never


def explorers(names, kind="relative_pose", seed=0, turn=0.3, without_odometry="", **parameters):
    """Returns robots that circle in turns to the left and right, and see all the others."""
    places = np.random.default_rng(seed).uniform(-4, 4, (len(names), 2))
    movers = {}
    for index, name in enumerate(names):
        peers = Sense(kind, targets=tuple(names.replace(name, "")), every=1)
        senses = {"peers": peers, "fix": Sense("pose", every=1, when=never)}
        speed = 0.6, turn * (-1) ** index * (1 + 0.3 * index)
        wheels = None if name in without_odometry else (0.02, 0.01)
        movers[name] = Mover(places[index], speed, None, senses, wheels)
    usual = {"own_origin": True, "report_repeats": 2, "initial_independent": False}
    return World(movers, seed, rate=4, **usual | parameters)


def nees_of(team, name):
    return [row.nees for row in team.rows if row.robot == name]


def assert_no_wrong_merge(team):
    """Judges one run, so a wrong merge fails it and an unlucky draw does not."""
    for name in team.movers:
        nees = nees_of(team, name)
        assert len(nees) > 10 and max(nees) < 8 and np.mean(nees) < 3, name


def merges(team, name):
    return team.estimators[name].output.merges


def within(*groups):
    return lambda a, b, _: any(a in group and b in group for group in groups)


def test_a_robot_alone_has_a_pose_at_once_in_its_own_frame():
    team = explorers("a").run(0.5)
    assert team.frames == {"a": "a/map"} and not team.robots["a"].warnings
    assert_no_wrong_merge(team.run(5))


@sampled("kind", ["relative_pose", "range_bearing", "range"])
@sampled("observer", "bc")
def test_a_whole_group_follows_whichever_side_has_seen_the_other(kind, observer):
    pairs = within("ab", "cd")
    team = explorers("abcd", kind, seed=1).run(16 if kind == "range" else 5, pairs, pairs)
    assert team.frames == {"a": "a/map", "b": "a/map", "c": "c/map", "d": "c/map"}

    def sees(a, b, time):
        return pairs(a, b, time) or (a == observer and {a, b} == {"b", "c"})

    team.run(16 if kind == "range" else 6, sees, within("ab", "cd", "bc"))
    assert set(team.frames.values()) == {"a/map"} and merges(team, "d")[-1].through == "c"
    assert_no_wrong_merge(team)


@pytest.mark.long
def test_the_bounds_of_a_pair_with_ranges_hold_over_many_draws():
    teams = [explorers("ab", "range", seed).run(16) for seed in range(16)]
    assert_honest(teams)


@pytest.mark.long
def test_the_bounds_hold_over_many_draws_just_after_a_merge():
    """Each frame has drifted first, so that the anchor's error is most of the new one."""
    nees = []
    for seed in range(16):
        team = explorers("abc", "range_bearing", seed).run(4, within("bc"), within("bc"))
        team.run(5, within("ab", "bc"), within("ab", "bc"))
        assert set(team.frames.values()) == {"a/map"}
        nees += nees_of(team, "b")[-12:] + nees_of(team, "c")[-12:]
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
    team = explorers("abc").run(5, line, line)
    team.movers["c"].senses["fix"].when = always
    team.run(5, lambda a, b, time: not b or line(a, b, time), line)
    assert set(team.frames.values()) == {"map"}
    assert [merges(team, name)[-1].through for name in "abc"] == ["b", "c", ""]
    assert_no_wrong_merge(team)


def test_three_groups_that_meet_at_once_end_in_one_frame_on_a_poor_radio():
    groups = within("ad", "be", "cf")
    rng = np.random.default_rng(0)
    team = explorers("abcdef").run(4, groups, groups)
    assert len(set(team.frames.values())) == 3
    team.run(8, always, lambda a, b, _: a + b not in ("ab", "ba", "ca") and rng.random() > 0.4)
    assert set(team.frames.values()) == {"a/map"}
    assert_no_wrong_merge(team)


def test_a_robot_that_only_listens_can_merge():
    team = explorers("ab").run(4, hears=lambda a, b, _: a == "b")
    assert team.frames["b"] == "a/map"
    assert_no_wrong_merge(team)


def test_a_robot_that_was_cut_off_during_the_merge_follows_later_without_seeing_anyone():
    team = explorers("abc").run(4, within("bc"), within("bc"))
    team.run(6, within("ab"), within("ab"))
    assert team.frames == {"a": "a/map", "b": "a/map", "c": "b/map"}
    assert team.run(2, within("ab")).frames["c"] == "a/map"
    assert_no_wrong_merge(team)


def test_a_frame_outlives_its_first_robot_whose_new_origin_is_another_frame():
    team = explorers("abc").run(4)
    del team.robots["a"]
    assert team.run(4).frames == {"b": "a/map", "c": "a/map"}
    team.start("a")
    assert team.run(3, never).frames == {"a": "a/map", "b": "a/map_1000", "c": "a/map_1000"}
    assert set(team.run(4).frames.values()) == {"a/map_1000"}
    assert_no_wrong_merge(team)


@pytest.mark.long
def test_ranges_along_straight_paths_leave_a_mirror_image_and_the_robot_says_so():
    team = explorers("ab", "range", turn=0.0).run(14)
    assert team.frames["b"] == "b/map" and "mirror image" in " ".join(team.robots["b"].warnings)
    team.movers["a"].speed = 0.6, 0.4
    team.movers["b"].speed = 0.6, -0.5
    assert team.run(14).frames["b"] == "a/map"
    assert_no_wrong_merge(team)


@pytest.mark.long
def test_a_second_place_that_fits_as_well_is_not_taken_for_the_first():
    """In this draw it lies eight standard deviations away."""
    assert random_run(4)["worst"] < 4


@pytest.mark.long
def test_a_stray_range_within_the_odometrys_drift_does_not_decide():
    """In this draw it makes a pose that lies on its side fit better than the true one."""
    assert random_run(59)["worst"] < 4


def test_one_stray_reading_merges_nothing_and_does_not_spoil_the_later_ones():
    team = explorers("ab")
    team.movers["b"].senses["peers"].spoil = lambda time, values, _: values + 2 * (time == 2)
    team.run(6, lambda a, b, time: a == "b" and time == 2)
    assert team.frames["b"] == "b/map"
    assert team.run(4).frames["b"] == "a/map"
    assert_no_wrong_merge(team)


@pytest.mark.parametrize("without_odometry", ["a", "b", "ab"])
def test_robots_without_odometry_merge(without_odometry):
    team = explorers("ab", without_odometry=without_odometry).run(8)
    assert set(team.frames.values()) == {"b/map" if without_odometry == "a" else "a/map"}
    assert_no_wrong_merge(team)


def test_the_robots_own_frame_does_not_jump():
    team = explorers("ab")
    matrix = team.space.matrix
    path = []
    for _ in range(16):
        robot = team.run(0.25).robots["b"]
        if robot.estimate:
            path.append(between(matrix(robot.origin), matrix(robot.estimate.pose))[:2, 3])
    assert team.frames["b"] == "a/map"
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() < 0.3
    starts = team.truths[BEGIN]
    assert np.allclose(robot.origin[:2], between(starts["a"], starts["b"])[:2, 3], atol=0.25)


@pytest.mark.long
@pytest.mark.parametrize("self_check", [True, False])
def test_four_merges_in_a_row_do_not_compound_into_the_calibration(self_check):
    """At the last merge all headings are rough, and undamped relinearisation would diverge."""
    team = explorers("abcde", self_check=self_check, **{"inputs.odom.calibrate": True})
    deviations = []
    for group in "de", "cde", "bcde", "abcde":
        team.run(8, within(group), within(group))
        deviations += [*team.robots["e"].learned["odom.speed_scale"][1]]
    assert len(merges(team, "e")) == 4 and deviations[-1] < deviations[0] < 0.1
    assert max(row.bound for row in team.rows) < 10
    assert_no_wrong_merge(team)


def test_robots_that_were_given_one_pose_are_told_of_own_origin():
    team = explorers("ab", own_origin=False, initial_pose=[0, 0, 0], initial_noise=[0.05]).run(3)
    assert "own_origin" in " ".join(team.robots["a"].warnings)


@pytest.mark.long
@pytest.mark.parametrize("seed", [3, 7, 15, 79])
def test_spatial_teams_merge(seed):
    figures = random_run(seed)
    assert "spatial" in figures["case"] and figures["after"] < 35
    assert figures["worst"] < 4 and figures["anees"] < 2


@pytest.mark.long
def test_a_merge_crosses_a_chain_in_a_few_ticks_a_hop():
    run = simulate(chain(6, 16, 8), ["oci"], 0)
    assert {each.frame for each in run.methods["oci"].values()} == {"map"}
    assert ticks_a_hop(run) <= 3


def test_arrays_of_antennas_merge_on_one_round_of_ranges_a_second():
    """Without odometry, no round can be tied to the one before."""
    angles = np.radians(60 * np.arange(6))
    arms = 0.32 * np.exp(1j * angles)
    mountings = [[each.real, each.imag, 0.0] for each in arms.tolist()]
    ids = {f"i{j}": {"target": "a", "mounting": each} for j, each in enumerate(mountings)}
    uwb = {"type": "range", "calibrate": False, "max_per_tick": 6, "ids": ids}
    inputs = {f"uwb{i}": uwb | {"mounting": each} for i, each in enumerate(mountings)}
    common = {"own_origin": True, "period": 1.0, "typical_speed": 0.5}
    a = Robot({"robot_name": "a", "inputs": {"uwb": {"type": "range"}}, **common})
    b = Robot({"robot_name": "b", "inputs": inputs, **common})
    rng = np.random.default_rng(0)
    for step in range(1, 81):
        time = step / 10
        for i, j in np.ndindex(6, 6) if step % 10 == 9 else ():
            distance = abs(3 + 2j + arms[i] * 1j - arms[j]) + 0.1 * rng.normal()
            b.observe(f"uwb{i}", time - 1e-3 * j, distance, f"i{j}")
        for sender, receiver in (a, b), (b, a):
            for packet in sender.step(time):
                receiver.receive(packet, time)
    assert b.estimate.frame == "a/map"
    assert np.hypot(*b.neighbors["a"].pose[:2]) == pytest.approx(abs(3 + 2j), abs=0.2)
