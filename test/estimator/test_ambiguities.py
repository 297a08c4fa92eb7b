"""Ranges that fit several places, for robots without odometry. Scored against the truth."""

import numpy as np

from support.marks import sampled
from support.world import Mover, Sense, World

PLACES = {"a": (0, 0), "b": (0, 2.5), "c": (0.5, -2.2)}
TARGETS = {"a": ("b", "c"), "b": ("c",), "c": ("b",)}


def flown(seed, placed, seconds=25):
    """Three robots range to each other, and those that are `placed` have fixes."""
    rng = np.random.default_rng(seed)

    def mover(name):
        speed = rng.uniform(0.3, 0.6)
        turn = rng.choice([-1, 1]) * rng.uniform(0.15, 0.4)
        phase = rng.uniform(0, 6)
        senses = {"fix": Sense("position", (0.2, 0))} if name in placed else {}
        senses["uwb"] = Sense("range", (0.15, 0), targets=TARGETS[name], every=2)

        def drive(time):
            return speed, turn * (1 + np.sin(time / 3 + phase))

        return Mover(PLACES[name], drive, noise=None, senses=senses)

    return World({name: mover(name) for name in PLACES}, seed, typical_speed=0.4).run(seconds)


def rows_of(world, name):
    return [row for row in world.rows if row.robot == name]


@sampled("seed", [4, 2, 6])
def test_robots_that_may_have_circled_the_only_placed_one_cover_the_ring(seed):
    world = flown(seed, "a")
    assert all(np.mean([row.covered for row in rows_of(world, name)]) > 0.9 for name in "bc")
    apart = np.linalg.norm((world.true["b"] - world.true["a"])[:2, -1])
    assert world.last("b").bound < 2 * apart + 1 and world.last("a").bound < 0.5
    assert "in doubt" in world.causes("b")


@sampled("seed", [4, 6])
def test_a_robot_that_may_have_crossed_the_line_of_two_placed_ones_covers_both_sides(seed):
    world = flown(seed, "ac", 40)
    assert np.mean([row.covered for row in rows_of(world, "b")]) > 0.9
