"""A robot goes on from its saved state, by way of the file's format."""

import json

import numpy as np
import pytest

from oci_fusion.conversion.state_format import StateError, state_from_values, state_to_values
from support.marks import sampled
from support.world import Mover, Sense, World, assert_honest

FIX = {"fix": Sense("pose")}


def saved_values(world):
    estimator = world.estimators["a"]
    return json.loads(
        json.dumps(state_to_values(estimator.settings, estimator.output.state_to_save))
    )


def restart(world, stop=2.0, odometry_runs_on=True, as_at_first=True):
    """The robot moves on through the stop, and nothing that it outputs until then is scored."""
    values = saved_values(world)
    world.run(stop)
    felt = world._felt["a"]
    world.start("a", as_at_first)
    world._felt["a"] = felt if odometry_runs_on else np.eye(4)
    world._pending.clear()
    world.rows.clear()
    estimator = world.estimators["a"]
    estimator.resume(state_from_values(estimator.settings, values), world.now)
    return world


def parking(time):
    return (0.6, 0.1) if time < 12 else (0, 0)


@sampled("space", ["planar", "spatial"])
def test_after_a_short_stop_the_odometry_carries_the_saved_pose_on(space):
    worlds = [restart(World({"a": Mover()}, seed, space).run(8), 4).run(1) for seed in range(10)]
    assert_honest(worlds, least=0.1)
    assert all(world.last("a").bound < 2 and not world.causes("a") for world in worlds)


@pytest.mark.parametrize(("stop", "runs_on"), [(2, False), (61, True)])
def test_otherwise_the_initial_pose_is_published_and_the_saved_one_is_covered(stop, runs_on):
    world = World({"a": Mover(speed=parking, noise=(0.01, 0.005))}).run(14)
    restart(world, stop, runs_on).run(4)
    assert all(row.covered and row.error > 5 for row in world.rows)
    assert "in doubt" in world.causes("a")
    assert all(row.covered for row in restart(world, 2, False).run(2).rows)  # and once more


def test_measurements_decide_between_the_two():
    for carried_back in (False, True):
        world = World({"a": Mover(speed=parking, senses=FIX)})
        start = world.true["a"]
        restart(world.run(14), 2, odometry_runs_on=False)
        if carried_back:
            world.true["a"] = start
        world.run(4)
        assert all(row.nees < 8 for row in world.rows) and world.last("a").bound < 0.2
        assert ("recovered" in world.causes("a")) != carried_back


def test_a_robot_that_is_back_on_its_mark_has_no_doubt():
    world = restart(World({"a": Mover(speed=(0, 0))}).run(5), 2, odometry_runs_on=False).run(2)
    assert world.last("a").bound < 0.2


def test_an_initial_pose_that_the_user_has_changed_is_taken_alone():
    world = restart(World({"a": Mover()}).run(20), as_at_first=False).run(1)
    assert world.last("a").bound < 0.2 and world.last("a").covered


@pytest.mark.parametrize("noise", [(0.03, 0.02), None], ids=["wheels", "no odometry"])
def test_with_no_initial_pose_the_saved_one_is_taken_with_the_motion_since(noise):
    until = {"fix": Sense("pose", when=lambda time, *_: time < 8)}
    world = World({"a": Mover(guess=None, senses=until, noise=noise)}).run(8)
    restart(world, 3, odometry_runs_on=False).run(1)
    assert world.rows and all(row.covered and row.bound < 6 for row in world.rows)


def test_a_frame_of_its_own_goes_on_only_with_the_odometry():
    for runs_on in (True, False):
        world = World({"a": Mover(guess=None)}, own_origin=True).run(8)
        frame = world.estimators["a"].output.frame
        restart(world, 2, runs_on).run(2)
        assert (world.estimators["a"].output.frame == frame) == runs_on
        assert all(row.nees < 5 for row in world.rows) and world.rows


def test_what_was_calibrated_is_kept_unless_the_inputs_have_changed():
    mover = Mover(speed=(1, 0.1), senses=FIX, wheels=lambda _, step: step * (1.08, 1, 1))
    world = World({"a": mover}, defaults=True).run(20)
    before = world.robots["a"].learned["odom.speed_scale"]
    values = saved_values(world)
    after = restart(world, 0).run(0.25).robots["a"].learned["odom.speed_scale"]
    assert before[0] > 0.05 and after[0] == pytest.approx(before[0], abs=0.005)
    assert before[1] <= after[1] < 0.03
    mover.noise = 0.05, 0.02
    other = World({"a": mover}, defaults=True).estimators["a"].settings
    assert state_from_values(other, values).calibration is None


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("version", 2, "its version is 2, not 1"),
        ("robot_name", "b", "its robot_name is 'b'"),
        ("map_frame", "world", "its map_frame"),
        ("datum", [48.0, 11.0, 0.0], "its datum"),
        ("pose", [1.0, float("nan"), 0.0], "pose must hold 3 finite numbers"),
        ("covariance", (-np.eye(3)).tolist(), "not positive definite"),
        ("stamp", "noon", "no time in nanoseconds"),
        ("frame", {}, "it lacks 'robot'"),
        ("alternatives", 7, "it is damaged"),
    ],
)
def test_a_state_that_cannot_be_used_is_refused_by_its_cause(key, value, words):
    world = World({"a": Mover()}).run(1)
    with pytest.raises(StateError, match=words):
        state_from_values(world.estimators["a"].settings, saved_values(world) | {key: value})
