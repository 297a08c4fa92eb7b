"""What a node of release 0.1 is told. The exact test has the rest: it knows no ranges or turns."""

from types import SimpleNamespace

import numpy as np
import pytest

from oci_fusion.conversion.codecs.full import decode_report, encode_report
from oci_fusion.conversion.codecs.view_0_1 import as_0_1
from oci_fusion.estimator.report import MAP_FRAME, Report
from oci_fusion.evaluation.runs.offline import TeamRun
from oci_fusion.recordings.records import make
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.bench import Bench, run_together

UWB = {"uwb": {"type": "range"}}


def reports_of(bench):
    """Collects them as they are made, before any codec."""
    made, advance = [], bench.estimator.advance

    def spying(now):
        events = advance(now)
        made.extend(each for each in events if isinstance(each, Report))
        return events

    bench.estimator.advance = spying
    return made


def test_a_range_is_open_only_if_its_target_is_known_to_have_no_offset():
    def ranging(a, *_):
        for target in ("plain", "learning", "unheard", "mark"):
            a.give("uwb", a.observation(target, [3.0]))

    team = [
        Bench(compact=True, inputs=UWB, landmarks={"mark": [0, 3]}),
        Bench("plain", (0, 3), compact=True),
        Bench(
            "learning", (0, 3), compact=True, inputs={"uwb": {"type": "range", "calibrate": True}}
        ),
    ]
    made = reports_of(team[0])
    run_together(team, 2, ranging)
    (batch,) = as_0_1(team[0].space, made[-1]).observations
    open_gates = {target: gate > 0 for target, gate in zip(batch.targets, batch.gates, strict=True)}
    assert open_gates == {"": True, "plain": True, "learning": False, "unheard": False}


@pytest.mark.parametrize("space", ["planar", "spatial"])
def test_the_drift_of_each_slot_covers_what_is_not_yet_learned(space):
    """The robot goes to and fro, so that its scale error cancels by the end of each tick."""

    def turn_back(bench):
        bench.velocity[0] = 1.0 if bench.now // 250_000_000 % 2 else -1.0

    bench = Bench(pose_space=space, inputs={"odom": {"calibrate": True}})
    made = reports_of(bench)
    bench.run(0.65, turn_back)
    truly = np.vstack(made[-1].motion.by_extras) @ np.sqrt(bench.settings.extras.prior)
    told = np.vstack(as_0_1(bench.space, made[-1]).motion.drift)
    unit = np.linalg.lstsq(told, truly, rcond=1e-9)[0]
    assert abs(truly).max() > 0.01 and np.allclose(told @ unit, truly, 0, 1e-9)
    assert np.linalg.norm(unit, 2) <= 1


def test_a_start_that_shares_noise_with_the_extra_states_is_not_called_independent():
    bench = Bench(inputs={"odom": {"calibrate": True}})
    made = reports_of(bench)
    bench.run(0.65)
    assert made[0].belief.noise_gain.any()
    assert not as_0_1(bench.space, made[0]).belief.noise_gain.any()


def test_a_late_reading_is_closed_to_it():
    bench = Bench()
    made = reports_of(bench)
    late = bench.run(1.2).fix()
    bench.run(0.5).give("fix", late)
    bench.give("fix", bench.fix())
    bench.run(0.5)
    (batch,) = as_0_1(bench.space, made[-1]).observations
    assert sorted(zip(batch.times > 0, batch.gates > 0, strict=True)) == [(0, 0), (1, 1)]


def test_it_hears_a_calibrating_robot_that_enters_the_map_beside_a_neighbour():
    content = {
        "duration": 6,
        "parameters": {"own_origin": True, "inputs": {"tag": {"calibrate": True}}},
        "robots": {"a": {"waypoints": [[0, 0]]}, "b": {"waypoints": [[5, 0], [7, 1], [5, 3]]}},
        "sensors": {
            "tag": {"type": "relative_pose"},
            "fix": {"type": "pose", "robots": ["a"], "outages": [0, 3]},
        },
    }
    simulation = Simulation(scenario_from(content), 0)
    robots = TeamRun(simulation.team, "oci", simulation.channel())
    told = reports_of(SimpleNamespace(estimator=robots.estimator("b")))
    for record in simulation.records():
        robots.receive(record)
    starts = [e for e in told if e.frame == MAP_FRAME and e.belief.noise_sizes[1:] == (0,)]
    settings = simulation.team.common
    assert starts and starts[0].belief.extras.size
    heard = decode_report(settings, encode_report(make, settings, starts[0])).belief
    assert heard.bound == pytest.approx(starts[0].belief.pose_bound)
