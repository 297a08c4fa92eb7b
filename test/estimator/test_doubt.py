"""Two poses that are both credible, and who may vouch for whom. Scored against the truth."""

import numpy as np
import pytest

from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.recordings.team import team_from
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.bench import Bench, run_together
from support.faulty_teams import team
from support.marks import sampled
from support.world import Mover, Sense, World

MARKS = {"p": (9, 0, 3), "q": (-4, 8, 0), "r": (-5, -7, 4)}
FIX = {"fix": Sense("pose")}
GNSS = {"gnss": Sense("position", (0.2, 0.2))}
JUMP = (4, -3, 1.5)


def off_by(start, end, *offset):
    def spoil(time, values, _):
        return values + np.pad(offset, (0, len(values) - len(offset))) * (start < time < end)

    return spoil


def uncovered(world, robot):
    """The times at which either output is grossly wrong."""
    return [row.time for row in world.rows if row.robot == robot and row.nees > 8]


LIES = {
    "reflected": {"gnss": Sense("position", (0.2, 0.2), spoil=off_by(6, 21, 16, -12))},
    "briefly reflected": {"gnss": Sense("position", (0.2, 0.2), spoil=off_by(6, 12, 3, 0))},
    "mirrored": {"tag": Sense("relative_pose", targets=("p",), spoil=off_by(6, 14, 0, 0, 0.6))},
}


@sampled("kind", ["relative_pose", "range"])
@sampled("lie", LIES)
def test_a_sensor_that_lies_is_covered_and_misleads_no_neighbour(lie, kind):
    seen = {"seen": Sense(kind, targets=("a",))}
    movers = {"a": Mover(senses=LIES[lie]), "b": Mover((5, 0), senses=seen)}
    world = World(movers, landmarks=MARKS).run(26)
    assert not uncovered(world, "a") and not uncovered(world, "b")
    assert ("recovered" in world.causes("a")) == (lie == "reflected")
    assert world.last("a").bound < 0.4 and "in doubt" in world.causes("b")
    assert len({time for time in world.spoke["a"] if 8.5 < time < 12}) == 7


@pytest.mark.parametrize("speed", [(0.5, 0.1), (0, 0)], ids=["driving", "parked"])
def test_a_lone_sensor_that_jumps_is_covered_and_not_convicted(speed):
    mover = Mover(speed=speed, rests=True, senses={"fix": Sense("pose", spoil=off_by(6, 18, 9, 4))})
    world = World({"a": mover}).run(24)
    assert not uncovered(world, "a") and "recovered" in world.causes("a")
    assert world.last("a").bound < 0.2 and "leans" not in world.causes("a", "fix")


def test_a_second_source_decides_at_once():
    movers = {"a": Mover(senses=LIES["reflected"] | FIX)}
    world = World(movers).run(16)
    assert max(row.bound for row in world.rows) < 0.2 and not uncovered(world, "a")


CARRIED = {  # and when it must be sure again
    "one fix": (Mover(carried=(6.0, *JUMP), senses=FIX), 29),
    "gnss": (Mover(speed=(1, 0.1), carried=(6.0, *JUMP), senses=GNSS), 29),
    "lifted": (Mover(speed=(0, 0), rests=True, carried=(6.0, *JUMP), senses=FIX), 22),
    "landmarks": (
        Mover(carried=(6.0, *JUMP), senses={"eye": Sense("range_bearing", targets=(*MARKS,))}),
        11,
    ),
}


@sampled("space", ["planar", "spatial"])
@sampled("case", CARRIED)
def test_a_carried_robot_is_wrong_for_two_seconds_at_most(case, space):
    mover, sure = CARRIED[case]
    world = World({"a": mover}, space=space, landmarks=MARKS).run(sure)
    assert 6 <= min(uncovered(world, "a")) <= max(uncovered(world, "a")) < 8
    assert world.last("a").bound < 1.0 and world.last("a").error < 0.4


@pytest.mark.long
def test_a_robot_is_not_dragged_by_a_neighbour_that_was_carried_and_turned():
    seen = {"seen": Sense("relative_pose", targets=("b",))}
    world = World({"a": Mover(senses=seen), "b": Mover((4, 0), carried=(2.0, 4, -3, 1.5))}).run(20)
    assert max(row.error for row in world.rows if row.robot == "a") < 1.0
    assert "disagreement" in world.causes("a") and "leans on b" not in world.causes("a", "seen")


def test_two_robots_that_disagree_cover_each_others_claim():
    seen = {"seen": Sense("relative_pose", targets=("b",))}
    world = World({"a": Mover(senses=seen), "b": Mover((9, 0), carried=(2.0, *JUMP))}).run(8)
    assert max(uncovered(world, "b")) < 4 and not uncovered(world, "a")


@sampled("stayer_sees", [("a",), ("a", "b")])
def test_robots_that_were_moved_together_do_not_outvote_one_that_stayed(stayer_sees):
    def lifted(at, other):
        sees = {"seen": Sense("relative_pose", targets=(other,))}
        return Mover(at, carried=(4.0, 4, -3, 0), senses=sees)

    stayer = Mover((0, 9), senses=FIX | {"seen": Sense("relative_pose", targets=stayer_sees)})
    world = World({"a": lifted((0, 0), "b"), "b": lifted((5, 0), "a"), "c": stayer}).run(14)
    assert all(world.last(name).error < 0.4 for name in "abc") and not uncovered(world, "c")
    assert "recovered" not in world.causes("c")


def carried_with_mutual_ranges(sure, lost):
    """Both ends report each range, as UWB modules do."""
    uwb = {"uwb": {"type": "range"}}
    rng = np.random.default_rng(0)
    first = Bench(sure, inputs=uwb, is_ideal=True)
    second = Bench(lost, (4.0, 1.0), inputs=uwb, is_ideal=True)
    first.velocity[2] = 0.35
    second.velocity[:] = (0.6, 0, -0.25)

    def sense(*_):
        if first.now % 250_000_000 == 0:
            first.give("fix", first.fix(pose=first.truth + 0.05 * rng.normal(size=3)))
            apart = np.linalg.norm((first.truth - second.truth)[:2]) + 0.1 * rng.normal()
            first.give("uwb", first.observation(lost, [apart]))
            second.give("uwb", second.observation(sure, [apart]))

    run_together([first, second], 5, sense)
    second.truth += 5, -3, 1
    run_together([first, second], 22, sense)
    return second


@pytest.mark.long
def test_recovery_by_mutual_ranges_does_not_depend_on_the_names():
    """A search among poses that one range leaves open magnifies rounding, so they are only near."""
    one, other = (carried_with_mutual_ranges(*names) for names in ("ab", "ba"))
    assert all("recovered" in each.causes("estimator") and each.nees < 10 for each in (one, other))
    assert one.estimate.pose == pytest.approx(other.estimate.pose, abs=0.4)


@pytest.mark.long
def test_renaming_and_reordering_robots_and_inputs_changes_only_rounding():
    content = team("peers+uwb+imu", 0, 14)
    slip = {"input": "odom", "robots": ["a"], "offset": [0.7, 0, 0], "during": [5, 9]}
    simulation = Simulation(scenario_from(content | {"faults": {"slip": slip}}), 0)
    names = {"a": "z", "b": "m", "c": "d"}
    inputs = {"odom": "wheels", "imu": "gyro", "peers": "z_eye", "uwb": "a_radio"}

    def renamed(parameters):
        keys = ([inputs.get(part, part) for part in key.split(".")] for key in parameters)
        given = dict(zip(map(".".join, keys), parameters.values(), strict=True))
        given |= {
            f"inputs.{new}.topic": old
            for old, new in inputs.items()
            if f"inputs.{new}.type" in given
        }
        return {key: given[key] for key in reversed(given) if key != "robot_name"}

    def retold(record):
        _, robot, topic = record.topic.split("/")
        if hasattr(record.message, "target"):
            record.message.target = names.get(record.message.target, record.message.target)
        return record._replace(topic=f"/{names[robot]}/{topic}")

    given = reversed(simulation.team.parameters.items())
    other = team_from({"robots": {names[n]: {"parameters": renamed(p)} for n, p in given}})
    plain = compare(simulation.team, simulation.records(), ["oci"], simulation.channel)
    records = [*map(retold, simulation.records())]
    simulation.team = other
    again = compare(other, records, ["oci"], simulation.channel)
    for old, new in names.items():
        one = plain.methods["oci"][old].track
        two = again.methods["oci"][new].track
        assert one.poses == pytest.approx(two.poses, abs=1e-3)
        assert one.covariances == pytest.approx(two.covariances, rel=1e-2, abs=1e-5)


def test_a_relative_pose_covers_the_doubt_of_either_robot():
    """One of two robots is carried, and nothing tells which."""
    seen = {"camera": Sense("relative_pose", targets=("b",))}
    movers = {"a": Mover(senses=seen), "b": Mover((9, 0), carried=(2.0, *JUMP))}
    rows = [row for row in World(movers, relative=True).run(8).rows if row.output == "relative"]
    late = [row for row in rows if row.time > 4]
    assert len(late) > 10 and all(row.covered and row.error > 3 for row in late)


def test_a_neighbours_doubt_travels_in_its_report():
    a = Bench()
    b = Bench("b", (0.0, 3.0))
    run_together([a, b], 2)
    sure = a.estimator.output.relative_poses["b"].estimate.covariance[0, 0]
    predictor = b.estimator._life.predictor
    inflation = b.estimate._replace(covariance=np.diag([4.0, 0, 0]))
    predictor.corrections = predictor.corrections.with_inflation("test", inflation)
    run_together([a, b], 1)
    assert sure < 0.1 and 4 < a.estimator.output.relative_poses["b"].estimate.covariance[0, 0] < 4.2
