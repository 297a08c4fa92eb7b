"""One judge decides large disagreements, and no robot misleads meanwhile."""

import numpy as np
import pytest

from benchmarks.incidents import INCIDENTS, draw
from benchmarks.missions import Flight
from oci_fusion.estimator.fault_detection.inflation import INPUTS
from support.marks import sampled
from support.world import Mover, Sense, World, never

FIX = {"fix": Sense("pose")}
MARKS = {"p": (9, 0, 3), "q": (-4, 8, 0), "r": (-5, -7, 4), "s": (3, 9, -3)}


def sees(*targets, kind="relative_pose", **options):
    return {"seen": Sense(kind, targets=targets, **options)}


def shifted(start, end, *offset):
    return lambda time, values, _: values + np.array(offset) * (start < time < end)


def misled(world, since):
    """Each robot that is grossly outside its bound after that time."""
    return {row.robot for row in world.rows if row.nees > 8 and row.time > since}


def chain(first, names="abcd"):
    """Each robot sees only the one before it, and the first has these senses."""
    senses = [first, *map(sees, names)]
    return {name: Mover((4 * i, 0), senses=senses[i]) for i, name in enumerate(names)}


@sampled("names", ["abc", "abcde"])
def test_a_team_whose_only_fix_was_wrong_at_first_covers_both_places_and_then_follows(names):
    fix = {"fix": Sense("pose", spoil=shifted(-1, 8, 20, -30, 0))}
    movers = chain(fix, names)
    for mover in movers.values():
        mover.guess = None
    world = World(movers).run(34)
    assert not misled(world, 9.5 + 0.5 * len(names))
    assert all(world.last(name).error < 0.5 and world.last(name).bound < 1.0 for name in names)
    assert "leans" not in world.causes("a", "fix")


def test_a_doubt_reaches_the_end_of_a_chain_and_leaves_it_again():
    world = World(chain({"fix": Sense("pose", spoil=shifted(5, 10, 6, 0, 0))})).run(15)
    assert not misled(world, 0) and "in doubt" in world.causes("d")
    assert max(row.bound for row in world.rows if row.robot == "d") > 4 > 4 * world.last("d").bound


def test_a_robot_with_more_evidence_of_its_own_does_not_share_a_doubt():
    tags = {"tags": Sense("range_bearing", targets=("p", "q"))}
    movers = {
        "a": Mover(senses={"fix": Sense("pose", spoil=shifted(5, 99, 6, 0, 0))}),
        "b": Mover((4, 0), senses=sees("a") | tags),
    }
    world = World(movers, landmarks=MARKS).run(12)
    assert max(row.bound for row in world.rows if row.time > 3) < 0.5 and not misled(world, 0)
    assert "leans" in world.causes("a", "fix")


def restarted(movers, names, seconds, **options):
    world = World(movers).run(14, **options)
    for name in names:
        world.start(name, as_at_first=True)
    return world.run(seconds, **options)


def test_a_large_inflation_reaches_the_robots_that_take_the_map_from_its_owner():
    world = World(chain(FIX, "abc"), self_check=False).run(4)
    predictor = world.estimators["a"]._life.predictor
    inflation = predictor.estimate.of_pose()._replace(covariance=np.diag([9.0, 9.0, 0.0]))
    predictor.corrections = predictor.corrections.with_inflation(INPUTS, inflation)
    assert world.run(3).last("c").bound > 18**0.5
    predictor.corrections = predictor.corrections._replace(inflations={}, relative_inflations={})
    assert world.run(3).last("c").bound < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_move_round_a_neighbour_that_has_moved_itself_ends_its_probation(seed):
    fix = {"fix": Sense("pose", spoil=shifted(-1, 8, -2, 4.5, 0))}
    camera = sees("b", kind="range_bearing", noise=(0.1, 0.03))
    movers = {
        "a": Mover(speed=(0.5, 0), yaw=0.0, guess=None, senses=fix | camera),
        "b": Mover((6, 0), speed=(0.5, 0), yaw=0.0, guess=None),
    }
    world = World(movers, seed, defaults=True).run(46)
    assert "recovered" in world.causes("b") and world.last("b").bound < 2.5


def test_two_robots_that_restart_do_not_outvote_one_that_has_run_on():
    """They drive alike, and so agree with each other at their stale poses."""
    movers = {
        name: Mover((0, 4 * i), (0.6, 0), yaw=0.0, senses=sees(*"abc".replace(name, "")))
        for i, name in enumerate("abc")
    }
    world = restarted(movers, "bc", 10)
    assert "recovered" in world.causes("b") & world.causes("c") - world.causes("a")
    assert max(row.error for row in world.rows if row.robot == "a") < 1.5
    assert not misled(world, 17) and all(world.last(name).error < 1.5 for name in "bc")


def test_a_robot_that_joined_late_shares_the_age_of_its_team():
    """Otherwise the first robot, once carried, would drag all the others."""
    movers = {
        name: Mover((0, 4 * i), senses=sees(*"abc".replace(name, "")))
        for i, name in enumerate("abc")
    }
    movers["a"].carried = 20.0, 4, -3, 0
    world = World(movers).run(12)
    for name in "bc":
        world.start(name)
    world.run(14)
    assert "recovered" in world.causes("a") - world.causes("b") - world.causes("c")


@pytest.mark.parametrize("speed", [0.6, 0.0])
def test_a_neighbour_that_only_hears_a_robot_tells_it_where_it_was(speed):
    movers = {"a": Mover(speed=(speed, 0)), "b": Mover((0, 5))}
    world = restarted(movers, "a", 5, sees=never)
    assert not misled(world, 16.5)
    assert ("in doubt" in world.causes("a")) == (world.last("a").bound > 2) == bool(speed)
    world.robots["a"].set_pose(world.now / 1e9, world.space.vector(world.true["a"]))
    assert world.run(2).last("a").bound < 0.5


def test_a_robot_is_reminded_though_it_could_have_driven_back_to_its_initial_pose():
    movers = {"a": Mover(speed=(0.25, 0), guess=(0.03, 0.02)), "b": Mover((0, 5))}
    world = World(movers).run(12)
    del world.robots["a"]
    world.run(6).start("a", as_at_first=True)
    assert not misled(world.run(6), 20.5) and "in doubt" in world.causes("a")


def test_a_disagreement_that_no_pose_explains_is_covered_and_blames_nobody():
    def scattered(time, values, rng):
        return values + (time > 5) * rng.uniform(2, 6, 2) * rng.choice([-1, 1], 2)

    world = World({"a": Mover(senses={"gnss": Sense("position", spoil=scattered)})}).run(14)
    said = world.estimators["a"].health.details["estimator", "disagreement"]
    assert "gnss on one side and odom" in said and "no other pose explains it" in said
    assert 3 < world.last("a").bound < 15 and not world.causes("a", "odom")


def test_a_robot_that_follows_a_knocked_camera_goes_on_covering_its_own_path():
    knocked = sees("b", kind="range_bearing", spoil=shifted(8, 99, 0, 0.8))
    world = World({"a": Mover(senses=FIX | knocked), "b": Mover((6, 0), (0.6, -0.15))}).run(40)
    assert not misled(world, 0) and "disagreement" in world.causes("a")


@pytest.mark.parametrize("strays", [1, 2])
def test_one_or_two_stray_measurements_change_nothing(strays):
    def flown(*offset):
        def until_then(time, *_):
            return time < 5 + strays / 2

        post = sees("p", kind="range_bearing", spoil=shifted(5, 99, *offset), when=until_then)
        return World({"a": Mover(senses=post)}, landmarks=MARKS).run(15)

    stray, sound = flown(2, -0.8), flown(0, 0)
    assert stray.last("a").bound < 1.1 * sound.last("a").bound and not stray.causes("a")


def test_the_last_pose_of_a_localiser_stands_while_the_robot_is_parked():
    fix = Sense("pose", spoil=shifted(5, 99, 20, 0, 0), when=lambda time, *_: time < 5.5)
    world = World({"a": Mover(speed=(0, 0), rests=True, senses={"fix": fix})}).run(12)
    assert world.last("a").bound > 10 and world.last("a").error < 0.3


def test_a_source_that_measures_rarely_brings_a_carried_robot_back():
    mover = Mover(speed=(0, 0), carried=(1.0, 4, -3, 0), senses=sees("p", every=64))
    world = World({"a": mover}, landmarks=MARKS).run(52)
    assert not misled(world, 25) and world.last("a").error < 0.5


def test_a_robot_that_follows_a_knocked_camera_goes_on_covering_its_old_path():
    camera = sees("b", kind="range_bearing", spoil=shifted(5, 99, 0, 0.7))
    movers = {
        "a": Mover(speed=(0.4, 0), yaw=0.0, senses=FIX | camera),
        "b": Mover((2, 7), speed=(0.4, 0), yaw=0.0),
    }
    world = World(movers).run(40)
    assert "recovered" in world.causes("b") and not misled(world, 8)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 5])
def test_the_old_path_does_not_take_the_slips_that_a_knocked_camera_calls_for(seed):
    def weaving(phase):
        return lambda time: (0.6, 0.18 * np.cos(time / 2 + phase))

    camera = {"kind": "range_bearing", "noise": (0.1, 0.03)}
    knocked = sees("b", **camera, spoil=shifted(8, 99, 0, 1.1))
    gnss = {"gnss": Sense("position", (0.3, 0))}
    movers = {
        "a": Mover((0, 0), weaving(0), noise=(0.02, 0.01), yaw=0.0, senses=gnss | knocked),
        "b": Mover((-4, 4), weaving(3), noise=(0.02, 0.01), yaw=0.0, senses=sees("a", **camera)),
    }
    world = World(movers, seed, defaults=True).run(36)
    assert all(row.error < 3 * row.bound for row in world.rows if row.time > 11)


def test_a_neighbour_that_moves_and_comes_back_is_not_waited_for():
    """The fix jumps back just after the robot has followed it, and before the others have."""
    places = {"a": (0, 0), "b": (4, 0), "c": (8, 3)}
    movers = {
        name: Mover(at, senses=sees(*sorted(places.keys() - {name}), kind="range_bearing"))
        for name, at in places.items()
    }
    movers["a"].senses = {"fix": Sense("pose", spoil=shifted(5, 14.2, 0, 2.5, 0))} | movers[
        "a"
    ].senses
    world = World(movers).run(32)
    assert all(world.last(name).bound < 0.3 for name in places) and not misled(world, 18)


def test_a_range_that_its_other_end_contradicts_is_not_fused():
    movers = {
        "a": Mover(senses=FIX | sees("b", kind="range", spoil=shifted(-1, 99, 3.0))),
        "b": Mover((8, 0), guess=(1.5, 0.05), senses=sees("a", kind="range")),
    }
    world = World(movers).run(8)
    assert not misled(world, 0) and all("disagreement" in world.causes(name) for name in "ab")
    assert world.last("b").bound > 2


def test_rare_phantoms_that_fit_no_pose_leave_the_bound_alone():
    def phantom(_, values, rng):
        return rng.uniform(-4, 4, len(values))

    senses = sees("p", kind="relative_position", every=160, spoil=phantom)
    mover = Mover(speed=(0, 0), senses=senses, rests=True)
    assert max(row.bound for row in World({"a": mover}, landmarks=MARKS).run(90).rows) < 0.5


def test_a_range_that_agrees_again_by_chance_does_not_end_a_doubt():
    """The carried robot waits for 10 s where its true and its believed range are the same."""

    def speed(time):
        return 0.0 if 12 < time < 22 else 0.5, 0.0

    movers = {
        "a": Mover(speed=(0, 0), senses=FIX | sees("b", kind="range")),
        "b": Mover((0, 6), speed, yaw=0.0, carried=(1.0, -12, 0, 0)),
    }
    world = World(movers).run(30)
    assert not misled(world, 4)
    assert max(row.bound for row in world.rows if row.robot == "a") < 0.5


def test_ranges_that_agree_by_chance_do_not_teach_a_false_calibration():
    """The initial pose is on the circle of two anchors' ranges, nearly."""
    anchors = {"n": (0, 15), "s": (0, -15), "e": (18, 3), "w": (-18, -4)}
    uwb = {"uwb": Sense("range", (0.1, 0), targets=(*anchors,))}
    movers = {"a": Mover(speed=(0.6, 0.1), carried=(0.125, 6, 0, 0), senses=uwb)}
    world = World(movers, landmarks=anchors, defaults=True).run(25)
    assert abs(world.robots["a"].learned["uwb.scale"][0][0]) < 0.015
    assert not misled(world, 3) and world.last("a").error < 0.4


@sampled("rate", [0.05, 0.3])
def test_a_drift_is_covered_before_it_is_likely(rate):
    def drifting(time, values, _):
        return values + np.array([rate, 0, 0]) * max(time - 10, 0)

    senses = {
        "fix": Sense("pose", (0.1, 0.05), spoil=drifting),
        "gnss": Sense("position", (0.3, 0.3)),
    }
    worlds = (World({"a": Mover(senses=senses)}, seed, defaults=True).run(36) for seed in range(4))
    rows = [row for world in worlds for row in world.rows if row.time > 14]
    assert np.mean([row.nees > 7 for row in rows]) < 0.02  # the 99.99 % ellipsoid


@pytest.mark.long
def test_neighbours_that_barely_fit_a_claimed_pose_still_speak_against_it():
    fix = {"fix": Sense("pose", spoil=shifted(-1, 99, 2.5, 0, 0))}
    in_its_own_map = {"initial_pose": [7.5, -2.0, 2.0]}
    movers = {
        "a": Mover(senses=sees("b", "c") | {"fix": Sense("pose", (0.5, 0.1))}),
        "b": Mover((2, 4), senses=sees("a", "c")),
        "c": Mover((5, -2), senses=sees("a", "b") | fix, yaw=2.0, options=in_its_own_map),
    }
    world = World(movers, defaults=True).run(30)
    assert not misled(world, 12) and all(world.last(name).error < 0.5 for name in "abc")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(200, 200 + len(INCIDENTS)))
def test_a_random_mission_does_not_mislead(seed):
    assert not Flight(draw(seed)).fly().score().misleads
