"""With no setting but the inputs' types, the bound holds under the errors that every sensor has."""

import numpy as np
import pytest

from oci_fusion import Robot
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import MAX_AUGMENTED
from support.marks import sampled
from support.world import Mover, Sense, World, assert_honest

ANCHORS = {"p": (-6, -4), "q": (8, -4), "r": (8, 12), "s": (-6, 12)}
WHEELS = (0.02, 0.01)
RUNS = [2, 12]  # in `make test`, and in `make test-long`


def weave(time):
    return 0.7 + 0.3 * np.sin(time / 2), 0.25 * np.cos(time / 3)


def wandering(deviations, seconds, stated=lambda _: 1.0):
    """Returns a `spoil` that adds a Gauss-Markov error, which is drawn anew if its size changes."""
    last = {}

    def spoil(time, values, rng):
        is_alike = last.get("factor") == stated(time)
        kept = np.exp((last["time"] - time) / seconds) if is_alike else 0.0
        error = kept * last.get("error", 0.0) + np.sqrt(1 - kept**2) * rng.normal(size=len(values))
        last.update(time=time, error=error, factor=stated(time))
        return values + stated(time) * np.multiply(deviations, error)

    return spoil


def driven(senses, seconds, seed, wheels=None, speed=weave, **options):
    mover = Mover(speed=speed, noise=WHEELS, senses=senses, wheels=wheels, yaw=0.3)
    return World({"a": mover}, seed, defaults=True, **options).run(seconds)


def learned(world, name):
    return world.robots["a"].learned[name][0]


@sampled("runs", RUNS)
@pytest.mark.parametrize(
    ("kind", "noise", "seconds"),
    [("position", (2.0, 0), 60), ("position", (0.02, 0), 60), ("pose", (0.1, 0.03), 10)],
    ids=["plain GNSS", "RTK", "AMCL"],
)
def test_a_fix_may_have_a_slow_bias_as_large_as_it_states(kind, noise, seconds, runs):
    def fix():
        deviations = [noise[0], *noise][: 2 + (kind == "pose")]
        return {"fix": Sense(kind, noise, spoil=wandering(deviations, seconds))}

    worlds = [driven(fix(), 20, seed) for seed in range(runs)]
    assert_honest(worlds, since=5, least=0.2)
    assert not [w for each in worlds for w in each.robots["a"].warnings if "the gate" not in w]


def test_a_bias_is_drawn_anew_when_the_stated_deviation_changes():
    """While the fixes are coarse, the wheels show their bias. That says nothing of the next one."""

    def stated(time):
        return 50.0 if 4 < time < 12 else 1.0

    fix = Sense("position", (0.02, 0), stated=stated, spoil=wandering([0.02] * 2, 60, stated))
    world = driven({"fix": fix}, 11.9, 0, speed=(0.0, 0.0))
    assert (world.robots["a"].learned["fix.wander"][1] > 0.1).all()  # it is given in metres
    assert (world.robots["a"].learned["fix.wander"][1] < 0.5).all()
    world.run(4)
    assert world.robots["a"].learned["fix.wander"][1] == pytest.approx([0.02] * 2, rel=0.1)
    assert_honest([world])


def test_a_prior_of_the_bias_is_a_least_value_and_zero_is_none():
    def deviations(prior):
        fix = Sense("pose", (0.05, 0.02), options={"errors": {"wander": {"prior": prior}}})
        found = driven({"fix": fix}, 2, 0, initial_noise=9.0).robots["a"].learned
        return [found[name][1].max() for name in found if "wander" in name]

    assert deviations(0.001) == pytest.approx([0.05, 0.02], rel=0.15)
    assert deviations(3.0) == pytest.approx([3.0, 0.02], rel=0.15)
    assert deviations(0.0) == []


@sampled("runs", RUNS)
def test_wheels_that_are_a_little_off_are_covered_after_the_fixes_end(runs):
    fix = Sense("position", (0.3, 0), when=lambda time, *_: time < 5)
    scales = 1 + 0.03 * np.random.default_rng(0).normal(size=(runs, 3))
    worlds = [
        driven({"fix": fix}, 30, seed, lambda _, step, scale=scale: step * scale, (1.5, 0.05))
        for seed, scale in enumerate(scales)
    ]
    assert_honest(worlds, since=5, least=0.15)


@sampled("runs", RUNS)
@sampled("kind", ["range", "relative_pose", "range_bearing"])
def test_landmarks_that_were_measured_with_a_tape_are_covered(kind, runs):
    def run(seed, **options):
        errors = 0.1 * np.random.default_rng(seed).normal(size=(len(ANCHORS), 2))
        mover = Mover(speed=weave, noise=WHEELS, senses={"seen": Sense(kind, targets=(*ANCHORS,))})
        listed = dict(zip(ANCHORS, np.add([*ANCHORS.values()], errors).tolist(), strict=True))
        mover.options = {f"landmarks.{name}": at for name, at in listed.items()}
        return World({"a": mover}, seed, landmarks=ANCHORS, defaults=True, **options).run(15)

    worlds = [run(seed) for seed in range(runs)]
    assert_honest(worlds, since=3, least=0.1)
    assert max(world.last("a").bound for world in worlds) < 0.3


@pytest.mark.long
def test_more_landmarks_than_a_robot_keeps_apart_are_covered_lap_after_lap():
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    marks = {f"m{i}": (7 * np.sin(a), 5 - 7 * np.cos(a)) for i, a in enumerate(angles)}
    seen = Sense("relative_pose", targets=(*marks,), when=lambda time, target, far: far < 3.5)
    worlds = []
    for seed in range(6):
        errors = np.random.default_rng(seed).normal(size=(len(marks), 3)) * (0.1, 0.1, 0.01)
        listed = {
            f"landmarks.{name}": np.add((*at, 0), error).tolist()
            for (name, at), error in zip(marks.items(), errors, strict=True)
        }
        movers = {
            name: Mover(at, (1.5, 0.3), senses={"seen": seen, "peer": peer}, yaw=0, options=listed)
            for name, at, peer in (
                ("a", (0, 0), Sense("range", targets=("b",))),
                ("b", (0, 0.6), Sense("range", targets=("a",))),
            )
        }
        worlds.append(World(movers, seed, landmarks=marks, defaults=True).run(60))
    assert_honest(worlds, since=25, least=0.1)
    assert max(world.last("a").bound for world in worlds) < 0.3


@sampled(("delay", "runs"), [(0.2, 1), (0.0, 6), (0.4, 6), (-0.15, 6)])
@sampled("sense", [("position", ("",)), ("relative_pose", ("p", "q"))], ids=["fix", "camera"])
def test_a_delay_is_learned_and_named_if_it_is_large(sense, delay, runs):
    kind, targets = sense
    late = Sense(kind, (0.03, 0.02), targets, stamped_late=delay, delay=(0.2 * (delay < 0),) * 2)
    options = {"speed": lambda time: np.multiply(weave(2 * time), 2), "landmarks": ANCHORS}
    worlds = [driven({"late": late}, 30, seed, **options) for seed in range(runs)]
    assert_honest(worlds, since=15)
    found = np.median([learned(world, "late.delay") for world in worlds])
    assert found == pytest.approx(delay, abs=0.03)
    if delay in (0.0, 0.4):
        assert [("delay" in each.causes("a", "late")) for each in worlds] == [bool(delay)] * runs


def test_late_fixes_do_not_widen_the_bound_without_end():
    """Each adds a correlated error, and nothing tells the fix's bias from the position."""
    spoil = wandering([0.07, 0.07, 0.03], 10)
    fix = Sense("pose", (0.07, 0.03), delay=(0.4, 0.8), spoil=spoil)
    world = driven({"fix": fix}, 50, 0, speed=(0.5, 0.1))
    assert max(row.bound for row in world.rows if row.time > 10) < 0.45
    assert_honest([world])


def test_the_delay_of_a_measurement_between_robots_acts_through_both_their_motions():
    seen = Sense("relative_position", (0.03, 0), ("b",), stamped_late=0.125)
    fix = Sense("pose", (0.02, 0.01), options={"calibrate": False})
    movers = {
        "a": Mover((0, 0), (0.0, 0.0), senses={"seen": seen, "fix": fix}),
        "b": Mover((4, 0), (2.0, 0.7), senses={"fix": fix}),
    }
    world = World(movers, defaults=True).run(15)
    assert learned(world, "seen.delay") == pytest.approx([0.125], abs=0.02)


@pytest.mark.long
def test_the_noise_of_the_wheels_does_not_pass_for_a_delay():
    fix = {"fix": Sense("pose", (0.03, 0.02))}
    movers = {"a": Mover(speed=(0.3, 0.1), noise=(0.05, 0.05), senses=fix)}
    worlds = [World(movers, seed, defaults=True).run(60) for seed in range(12)]
    delays, deviations = np.array([each.robots["a"].learned["fix.delay"] for each in worlds]).T[0]
    assert abs(delays.mean()) < 3 * deviations.mean() / len(worlds) ** 0.5
    assert_honest(worlds)


@sampled("scale", [1.4, 0.7])
def test_an_error_far_beyond_its_prior_is_learned_and_named(scale):
    fix = {"fix": Sense("pose", (0.05, 0.02))}
    world = driven(fix, 30, 0, lambda _, step: step * (1, 1, scale))
    assert learned(world, "odom.turn_scale") == pytest.approx([1 - 1 / scale], abs=0.05)
    assert "inputs.odom.errors.turn_scale.start" in " ".join(world.robots["a"].warnings)
    assert_honest([world], since=15)


@sampled("bias", [0.004, -0.008])
def test_a_gyro_learns_its_bias_while_the_robot_is_parked(bias):
    inputs = {"odom": {"type": "odometry"}, "imu": {"type": "imu", "noise": 0.002}}
    robot = Robot({"robot_name": "a", "initial_pose": [0, 0, 0], "inputs": inputs})
    rng = np.random.default_rng(0)
    for time in np.arange(0, 10, 0.05):
        robot.odometry("odom", time, [0, 0, 0])
        robot.odometry("imu", time, bias + 0.002 / 0.05**0.5 * rng.normal())
        robot.step(time)
    value, deviation = robot.learned["imu.turn_offset"]
    assert deviation == pytest.approx([0.002 / 9**0.5], rel=0.15)
    assert value == pytest.approx([bias], abs=3 * deviation[0])


def test_a_link_that_first_shows_in_a_running_team_costs_no_report():
    """The robots were not told that their errors are new to the team."""
    movers = {
        name: Mover(
            (x, 0),
            senses={"uwb": Sense("range", targets=(other,), when=lambda time, *_: time > 3)},
            options={"initial_independent": False},
        )
        for name, other, x in (("a", "b", 0), ("b", "a", 5))
    }
    world = World(movers, defaults=True, neighbors=["a", "b"]).run(6)
    assert [robot.warnings for robot in world.robots.values()] == [[], []]
    assert_honest([world])


def test_more_errors_than_there_is_room_for_are_left_out_and_named():
    inputs = {f"to_{i}": {"type": "range", "target": f"r{i}"} for i in range(20)}
    given = {"robot_name": "a", "inputs": inputs | {"odom": {"type": "odometry"}}}
    names = dict(settings_from(given).augmented.names)
    assert sum(names.values()) == MAX_AUGMENTED and {"odom.speed_scale", "to_19.scale"} <= {*names}
    (warning,) = [each for each in Robot(given).warnings if "too many errors" in each]
    assert "to_19.offset_r19" in warning
