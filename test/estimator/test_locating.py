"""Starting, being carried, being told something false, and losing odometry, with drawn noise."""

from itertools import product

import numpy as np
import pytest

from support.bench import Bench, assign, with_fixes
from support.marks import sampled
from support.world import Mover, Sense, World, assert_honest, drawn_runs

BOTH_SPACES = sampled("space", ["planar", "spatial"])
MARKS = {"p": (9, 0, 3), "q": (-4, 8, 0), "r": (-5, -7, 4), "s": (3, 9, -3)}
FIX = {"fix": Sense("pose")}


def sees(*targets, kind="relative_pose", **options):
    return {"camera": Sense(kind, targets=targets, **options)}


def lost(senses, **options):
    return Mover(guess=None, senses=senses, **options)


STARTS = {
    "poses": (2.5, {"a": lost(FIX)}),
    "biased poses": (
        2.5,
        {"a": lost({"fix": Sense("pose", every=1, bias=0.9, options={"max_per_tick": 4})})},
    ),
    "plain gnss": (12, {"a": lost({"gnss": Sense("position", (1, 1))}, speed=(1.5, 0))}),
    "landmarks": (2.5, {"a": lost(sees("p", "q", "r", kind="range_bearing"))}),
    "ranges": (6, {"a": lost(sees(*MARKS, kind="range"), speed=(1, 0.1))}),
    "seen": (3, {"a": lost({}), "b": Mover((5, 0), senses=FIX | sees("a"))}),
    "seeing": (3, {"a": lost(sees("b")), "b": Mover((5, 0), senses=FIX)}),
}


@pytest.mark.long
@BOTH_SPACES
@pytest.mark.parametrize("case", STARTS)
def test_a_robot_starts_from_whatever_determines_its_pose(case, space):
    seconds, movers = STARTS[case]
    count = {"ranges": 30, "plain gnss": 12, "biased poses": 100}.get(case, 20)  # one bias a run
    worlds = drawn_runs(count, seconds, movers, space=space, landmarks=MARKS)
    assert_honest(worlds)
    assert all(world.estimators["a"].output.takes_part for world in worlds)


def test_one_range_or_one_landmark_gives_no_heading():
    for kind in ("range", "range_bearing"):
        worlds = drawn_runs(4, 4, {"a": lost(sees("p", kind=kind))}, landmarks=MARKS)
        assert not any(world.estimators["a"].output.takes_part for world in worlds)
        assert all(
            row.heading > 1.8 and row.error < 2.5 * row.bound for w in worlds for row in w.rows
        )


@pytest.mark.long
def test_a_spatial_start_finds_its_tilt_or_says_what_it_assumed():
    tilted = {"a": lost(sees("p", "q", "r", kind="relative_position"), tilt=2.5)}
    worlds = drawn_runs(8, 2.5, tilted, space="spatial", landmarks=MARKS)
    assert_honest(worlds)
    assert not any(
        world.causes("a") or not world.estimators["a"].output.takes_part for world in worlds
    )
    straight = {"a": lost({"gnss": Sense("position")}, speed=(1, 0))}
    assert World(straight, space="spatial").run(4).causes("a") == {"assumed level"}


@pytest.mark.long
@pytest.mark.parametrize(("kind", "until"), [("pose", 0.3), ("position", 3), ("pose", 1)])
def test_false_first_fixes_do_not_decide_the_start(kind, until):
    null = Sense(kind, spoil=lambda time, values, _: values * (time > until))
    worlds = drawn_runs(5, 11, {"a": lost({"fix": null}, at=(4e5, 5e6), speed=(1, 0.1))})
    assert_honest(worlds, 0 if until < 0.5 else 7)
    assert all(world.last("a").error < 0.3 > world.last("a").heading for world in worlds)


@pytest.mark.long
@BOTH_SPACES
def test_a_guess_without_a_heading_is_not_linearised_at(space):
    noise = {
        "initial_noise": [1] * (2 + (space == "spatial"))
        + [0.05] * 2 * (space == "spatial")
        + [2.0]
    }
    movers = {
        "a": Mover(
            guess=(1, 0.05),
            senses={"gnss": Sense("position")},
            options=noise,
            carried=(0.125, 0, 0, 3),
        )
    }
    worlds = drawn_runs(8, 7, movers, space=space)
    assert_honest(worlds, 0.5)
    assert all(world.last("a").heading < 0.3 for world in worlds)


CARRIED = (2.0, 4, -3, 1.5)
RECOVERIES = {
    "gnss": {"a": Mover(speed=(1, 0.1), carried=CARRIED, senses={"gnss": Sense("position")})},
    "landmarks": {"a": Mover(carried=CARRIED, senses=sees("p", "q", "r", kind="range_bearing"))},
    "an anchored neighbour": {
        "a": Mover(carried=CARRIED),
        "b": Mover((9, 0), senses=FIX | sees("a")),
    },
    "two neighbours": {
        "a": Mover(carried=CARRIED, senses=sees("b", "c")),
        "b": Mover((9, 0)),
        "c": Mover((0, 9)),
    },
    "with its neighbour": {
        "a": Mover(carried=(2.0, 4, -3, 0), senses=FIX | sees("b")),
        "b": Mover((9, 0), carried=(2.0, 4, -3, 0)),
    },
}


@pytest.mark.long
@BOTH_SPACES
@pytest.mark.parametrize("case", RECOVERIES)
def test_a_carried_robot_recovers_and_nobody_else_moves(case, space):
    movers = RECOVERIES[case]
    worlds = drawn_runs(
        25 if case == "landmarks" else 12,
        12 if "with" in case else 8,
        movers,
        space=space,
        landmarks=MARKS,
    )
    assert_honest(worlds, 11 if "with" in case else 6)
    for world, (name, mover) in product(worlds, movers.items()):
        assert ("recovered" in world.causes(name)) == bool(mover.carried)


def test_a_compass_that_agrees_does_not_keep_a_robot_lost():
    def sense(bench):
        bench.give("gnss", bench.fix())
        bench.give(
            "fix", assign(assign(bench.fix(), "pose.covariance.0", -1.0), "pose.covariance.7", -1.0)
        )

    bench = Bench(inputs={"gnss": {"type": "position"}}).run(2, sense)
    bench.truth[1] += 5
    assert bench.run(5, sense).causes("estimator") == {"recovered"} and bench.nees < 1


def during(start, end, change):
    return lambda time, values, rng: change(values, rng) if start < time < end else values


FALSEHOODS = {
    "two rare phantoms": (
        sees("p", kind="relative_pose", every=64, spoil=lambda _, v, __: v + 3),
        set(),
    ),
    "a steady phantom": (
        sees("p", kind="relative_position", spoil=lambda _, v, __: v * 0.3),
        {"disagreement"},
    ),
    "a wall": (sees("p", kind="range", spoil=during(2, 99, lambda v, _: v + 2)), {"disagreement"}),
    "scatter": (
        {"fix": Sense("pose", spoil=during(2, 99, lambda v, rng: v + 9 * rng.random(len(v))))},
        {"disagreement"},
    ),
    "far away": (
        {
            "fix": Sense(
                "pose", spoil=during(2, 99, lambda v, _: v + 900 * (np.arange(len(v)) == 0))
            )
        },
        {"implausible"},
    ),
    "one of two": (
        FIX
        | {
            "other": Sense(
                "pose", spoil=during(2, 99, lambda v, _: v + 5 * (np.arange(len(v)) == 0))
            )
        },
        set(),
    ),
}


@BOTH_SPACES
@sampled("case", FALSEHOODS)
def test_false_readings_move_nobody(case, space):
    senses, said = FALSEHOODS[case]
    movers = {"a": Mover(speed=(0, 0), senses=senses, noise=(0.01, 0.003), guess=(0.05, 0.01))}
    world = World(movers, space=space, landmarks=MARKS).run(16 if "rare" in case else 8)
    assert world.causes("a") - {"assumed level"} == said  # by a search that came to nothing
    assert case != "one of two" or "leans" in world.causes("a", "other")
    assert max(row.error for row in world.rows) < 0.4
    # The bound covers a lone source's disagreement, since the robot may have been moved.
    largest = {"a steady phantom": 13, "a wall": 4, "scatter": 22}.get(case, 0.4)
    assert world.last("a").bound < largest


def test_two_robots_that_disagree_both_say_so_and_stay():
    movers = {"a": Mover(senses=sees("b")), "b": Mover((9, 0), carried=CARRIED)}
    world = World(movers).run(7)
    assert world.causes("a") == world.causes("b") == {"disagreement"}
    assert world.last("a").error < 0.6 and world.last("b").error > 3


@pytest.mark.long
@BOTH_SPACES
def test_the_poses_on_both_sides_of_a_silence_bridge_it(space):
    movers = {"a": Mover(speed=lambda t: (0, 0) if 1 < t < 7 else (0.5, 0.1), silent=(1.2, 7))}
    worlds = drawn_runs(25, 9, movers, space=space)
    assert_honest(worlds)
    assert_honest(worlds, 7.5, 0.6)
    assert max(row.heading for row in worlds[0].rows) == pytest.approx(np.pi / np.sqrt(3))
    assert all(world.last("a").bound < 0.5 for world in worlds)


def test_a_heading_that_was_lost_is_found_again():
    bench = Bench(inputs={"odom": {"use_twist": True}, "fix": {"type": "position"}}).run(
        2, with_fixes
    )
    bench.velocity[:] = 0, 0, 1
    bench.run(3, with_fixes, odometry=False).velocity[:] = 1, 0, 0
    assert "heading unknown" in bench.estimator.output.waiting_for
    assert max(bench.run(0.05, with_fixes).nees for _ in range(100)) < 6
    assert bench.estimator.output.takes_part and bench.estimate.covariance[2, 2] < 0.01


@pytest.mark.long
def test_a_start_from_positions_on_a_jacobian_is_honest():
    gnss = {"gnss": Sense("position", (0.3, 0.3))}
    movers = {"a": lost(gnss, speed=(1, 0.1), tilt=0.55, noise=(0.02, 0.01))}
    worlds = drawn_runs(16, 16, movers, space="spatial")
    assert_honest(worlds)
    assert all(world.spoke["a"][0] < 12 for world in worlds)
