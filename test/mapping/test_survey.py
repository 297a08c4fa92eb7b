"""Landmarks from a recording alone, with noise drawn against the truth."""

import numpy as np
import pytest

from benchmarks import mapping, plaza
from benchmarks.mapping import after_rigid_fit, deviation, inside, misses, rms, without_landmarks
from oci_fusion.mapping.errors import MappingError
from oci_fusion.mapping.survey import survey
from oci_fusion.recordings.team import team_from
from support.geometry import Space, between
from support.marks import sampled
from support.surveyors import ANCHORS, NOISES, Drive, weave
from support.surveys import simulated

PLANAR = Space("planar")


def assert_mapped(found, true=ANCHORS, shape=0.2):
    """All are found, their shape is right, and none is far outside its ellipse."""
    assert found.landmarks.keys() == true.keys(), found.left_out
    assert rms(after_rigid_fit(found, true)) < shape
    assert inside(found, misses(found, true, 2) / 1.5).all() and deviation(found) < 10 * shape


def seen_from(start, pose):
    return PLANAR.vector(between(PLANAR.matrix(start), PLANAR.matrix(pose)))


def straight(time):
    return 0.5, 0.0


@pytest.mark.parametrize("kind", NOISES)
def test_every_kind_serves(kind):
    found = Drive(kind).robot().sees().survey()
    assert_mapped(found)
    assert found.frame == "The frame is that of the start of a." and not found.warnings
    assert found.scale.startswith("The scale is that of odom")
    for name, each in found.landmarks.items():
        assert len(each.values) == 2 + (kind == "relative_pose")
        assert kind != "relative_pose" or abs(seen_from(ANCHORS[name], each.values)[2]) < 0.1


@pytest.mark.long
@pytest.mark.parametrize("kind", ["range", "bearing", "relative_pose"])
def test_the_ellipses_hold_the_truth_and_are_not_much_too_large(kind):
    flags = []
    ratios = []
    for seed in range(36):
        found = Drive(kind, seed=seed, seconds=35).robot().sees().survey(free_network=seed % 2)
        errors = after_rigid_fit(found, ANCHORS) if seed % 2 else misses(found, ANCHORS, 2)
        flags += inside(found, errors).tolist()
        ratios.append(rms(errors) / deviation(found))
    assert len(flags) > 132 and np.mean(flags) >= 0.9 and np.mean(ratios) > 0.25


@pytest.mark.long
@pytest.mark.parametrize("kit", ["tags+spatial", "camera+imu+spatial", "uwb+gnss+spatial"])
def test_spatial_teams_with_sensor_errors_and_outliers(kit):
    simulation = simulated(kit, 1, 40)
    found = survey(team_from(without_landmarks(simulation.team)), simulation.records())
    errors = misses(found, simulation.team.common.landmarks, 3)
    assert len(errors) >= 3 and inside(found, errors / 1.5).all() and rms(errors) < 0.6


def test_the_sensors_errors_are_estimated_and_named():
    drive = Drive().robot(wheels=lambda _, step: step * (1, 1, 1.15))
    found = drive.sees(spoil=lambda *given: 1.07 * given[2]).survey()
    assert_mapped(found)
    said = " ".join(found.warnings)
    assert "sensor.scale is +0.0" in said and "odom.turn_scale is +0.1" in said


def test_the_noise_covers_wheels_whose_scale_is_wrong_unless_they_calibrate():
    drive = Drive("range_bearing").robot(wheels=lambda _, step: step * (1.06, 1, 1)).sees()
    found = drive.survey()
    assert_mapped(found, shape=0.7)
    assert "of error in it" in found.scale and rms(after_rigid_fit(found, ANCHORS)) > 0.3
    drive.robots["a"]["inputs"]["odom"]["calibrate"] = True
    found = drive.survey()
    assert_mapped(found, shape=0.1)
    assert found.scale == "The scale is that of sensor, which is taken as right."


@pytest.mark.long
def test_outliers_a_long_stop_a_gap_and_a_slip_are_withstood():
    rng = np.random.default_rng(1)

    def spoil(time, target, values):
        stray = rng.uniform(1, 20) * (rng.random() < 0.1)
        return values + stray + 0.25 * (target == "p" and 25 < time < 325)  # a reflection there

    drive = Drive(seconds=400).robot(
        speed=lambda time: (0, 0) if 25 < time < 325 else weave(time),
        wheels=lambda time, step: step * (1 + 2 * (335 < time < 338), 1, 1),
    )
    found = drive.sees(when=lambda time, *_: not 350 < time < 380, spoil=spoil).survey()
    assert_mapped(found)
    assert all(e.residuals.outliers / e.residuals.readings > 0.05 for e in found.landmarks.values())


def test_noise_that_is_understated_or_lasts_widens_the_ellipses():
    rng = np.random.default_rng(0)
    errors = dict.fromkeys(ANCHORS, 0.0)

    def lasting(time, target, values):
        errors[target] = 0.8 * errors[target] + 0.6 * rng.normal(0, 0.5)
        return values + errors[target]

    plain, noisy = (
        Drive(seconds=90).robot().sees(spoil=spoil).survey(True) for spoil in (None, lasting)
    )
    assert deviation(noisy) > 2 * deviation(plain) and "times noisier" in " ".join(noisy.warnings)
    assert inside(noisy, after_rigid_fit(noisy, ANCHORS) / 1.2).all()


def test_a_path_goes_on_after_odometry_that_was_lost():
    drive = Drive("range_bearing").robot(wheels=lambda t, step: None if 15 < t < 25 else step)
    drive.robots["a"]["inputs"]["odom"] |= {"timeout": 5.0}
    drive.sees(when=lambda time, target, _: (target != "s" or time > 30) and not 15 < time < 25)
    assert_mapped(drive.survey())


def test_a_loop_is_closed_among_landmarks_that_are_seen_one_by_one():
    angles = np.linspace(0, 2 * np.pi, 14, endpoint=False)
    marks = {f"m{i}": (17 * np.sin(a), 15 - 17 * np.cos(a), 0) for i, a in enumerate(angles)}
    drive = Drive("range_bearing", 115, marks=marks)
    drive.robot(speed=lambda _: (1.0, 1 / 15), wheels=lambda _, s: s * (1, 1, 1.08))
    assert_mapped(drive.sees(when=lambda *given: given[2] < 4).survey(), marks, 0.3)


@pytest.mark.parametrize("kind", ["range", "range_bearing"])
def test_robots_with_origins_of_their_own_make_one_map(kind):
    """Each sees its own landmarks, and they see each other only at the end."""
    drive = Drive(kind, seconds=60).robot().robot("b", lambda t: weave(t + 4), (4, 6, 2))
    for robot, targets in ("a", "pqb"), ("b", "rs"):
        drive.sees(robot, targets, lambda time, target, _: target != "b" or time > 30)
    found = drive.survey(own_origin=True)
    assert_mapped(found, shape=0.5)
    assert np.isfinite(found.paths["b"]).all()


def test_a_robot_that_nothing_ties_to_the_others_is_named():
    drive = Drive("range_bearing", seconds=10).robot().robot("b")
    found = drive.sees("a", "pq").sees("b", "r").survey()
    assert "no robot that is on the map saw it" in found.left_out["r"]
    assert found.warnings[0].startswith("b is on the map for 0 %")


def test_a_first_robot_that_nothing_ties_to_a_landmark_does_not_give_the_frame():
    found = Drive("range_bearing", seconds=10).robot().robot("b").sees("b").survey()
    assert_mapped(found)
    assert found.frame == "The frame is that of the start of b."


def test_absurd_readings_count_as_little_as_missing_ones():
    drive = Drive("range_bearing", 10).robot()
    drive.sees(spoil=lambda time, _, values: values * (1e10 if time in (0, 4) else 1, 1))
    found = drive.survey()
    drive.records = [r for r in drive.records if max(getattr(r.message, "values", [0])) < 1e6]
    places = {name: each.values for name, each in drive.survey().landmarks.items()}
    assert found.landmarks.keys() == ANCHORS.keys() and rms(after_rigid_fit(found, places)) < 0.03


def test_a_robot_without_odometry_maps_tags():
    drive = Drive("relative_pose", seconds=15).robot().sees()
    del drive.robots["a"]["inputs"]["odom"]
    found = drive.survey()
    assert_mapped(found, shape=0.1)
    assert "sensor" in found.scale


START = (3, 1, 2.5)


@pytest.mark.parametrize("since", [0, 35])
def test_fixes_give_the_frame_and_the_scale(since):
    drive = Drive(seconds=60).robot(start=START, wheels=lambda _, step: step * (1.06, 1, 1))
    found = drive.sees(calibrate=True).with_fixes(since=since).survey()
    assert_mapped(found, shape=0.25)
    assert found.frame == "The frame is that of the fixes."
    assert found.scale.startswith("The scale is fixed by the fixes")


def test_an_initial_pose_or_else_the_start_gives_the_frame():
    drive = Drive("range_bearing", seconds=15).robot(start=START).sees()
    assert_mapped(drive.survey(), {n: seen_from(START, p) for n, p in ANCHORS.items()})
    found = drive.survey(initial_pose=START)
    assert_mapped(found)
    assert found.frame == "The frame is that of the initial pose of a."


def test_listed_landmarks_give_the_frame_and_move_only_within_their_noise():
    listed = {"p": ANCHORS["p"][:2], "q": ANCHORS["q"][:2], "r": (7.6, 10.4)}
    drive = Drive("range_bearing").robot(start=START).sees()
    found = drive.survey(landmarks=listed, landmark_noises={"r": 0.5})
    assert found.landmarks["p"].moved < 1e-3 and 0.6 < found.landmarks["r"].moved < 0.85
    assert not any(found.landmarks["p"].noise) and 0 < found.landmarks["r"].noise[0] < 0.1
    assert rms(misses(found, ANCHORS, 2)) < 0.05 and found.landmarks["s"].moved is None
    assert found.frame == "The frame is that of the listed landmarks." and not found.warnings
    assert "listed landmarks do not fit" in " ".join(drive.survey(landmarks=listed).warnings)


def test_one_listed_anchor_leaves_the_turn_to_the_start():
    found = Drive().robot(start=START).sees().survey(landmarks={"p": ANCHORS["p"][:2]})
    assert rms(after_rigid_fit(found, ANCHORS)) < 0.2 and found.landmarks["p"].moved < 1e-3
    assert found.frame == "The frame is that of the listed landmarks and the start of a."
    assert deviation(found) < 1


def test_anchors_above_a_planar_team_get_their_heights():
    drive = Drive(
        seconds=70, marks={"p": (-3, 0, 0), "q": (4, 0, 0), "r": (3, 7, 0), "s": (-2, 6, 0)}
    )
    found = drive.robot().sees(rise=2.5, mounting=[0, 0, 0.5, 0, 0, 0]).survey()
    assert_mapped(found, drive.marks)
    assert [each.values[2] for each in found.landmarks.values()] == pytest.approx([3] * 4, abs=0.5)
    assert "above the radios" in " ".join(found.warnings)


@sampled("seed", range(3))
def test_a_straight_drive_leaves_the_mirror_images_open_however_the_odometry_bends_it(seed):
    drive = Drive(seed=seed).robot(speed=straight, start=(-8, 2, 0))
    with pytest.raises(MappingError, match=r"(?s)'p': its mirror image fits as well; drive a bend"):
        drive.sees().survey()


@pytest.mark.long
def test_a_flat_path_leaves_an_anchors_height_open():
    simulation = simulated("uwb+spatial", 0, 30)
    for route in simulation.scenario.routes.values():
        object.__setattr__(route, "waypoints", [(*each[:2], 2.0) for each in route.waypoints])
    simulation = type(simulation)(simulation.scenario, 0)
    with pytest.raises(MappingError, match="its height is open under so flat a path"):
        survey(team_from(without_landmarks(simulation.team)), simulation.records())


def test_a_tag_seen_once_and_one_that_moves_are_left_out():
    drive = Drive("relative_pose", seconds=20).robot().robot("cart", straight, (0, 3, 0))
    drive.sees("a", [*"pqr", "cart"], lambda time, target, _: target != "r" or time == 5)
    del drive.robots["cart"]
    found = drive.survey()
    assert "too rarely" in found.left_out["r"] and "stands still" in found.left_out["cart"]
    assert_mapped(found, {name: ANCHORS[name] for name in "pq"})


@pytest.mark.long
def test_plaza_2(recordings):
    team, records = plaza.load(recordings / "Plaza2.mat", True)
    found = survey(team_from(without_landmarks(team, "initial_pose")), records)
    assert len(found.landmarks) == 4 and rms(after_rigid_fit(found, team.common.landmarks)) < 0.15


@pytest.mark.long
def test_mrclam_with_no_initial_pose(recordings):
    with mapping.raw_mrclam(recordings / "MRCLAM_Dataset6") as (team, bag):
        unlisted = team_from(without_landmarks(team, "initial_pose"))
        found = survey(unlisted, bag.records(list(team.input_types())))
    assert len(found.landmarks) == 15 and rms(after_rigid_fit(found, team.common.landmarks)) < 0.1
