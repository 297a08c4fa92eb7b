"""Robots whose clocks nobody has synchronised agree on a time through their reports."""

import heapq
import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from oci_fusion import Robot
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Name
from oci_fusion.estimator.team_clock import TeamClock
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.scenario import find_scenario, scenario_from
from support.bench import Bench, run_together, with_fixes
from support.marks import sampled

EPOCH = 1.7e9


class Clocks:
    """Clocks alone, each with an offset and a drift. They report twice a second of team time. A
    report that is lost may come as a repeat, 0.1 or 0.2 s after its stamp."""

    def __init__(self, errors, hears, delay=0.005, loss=0.0, on=None):
        self.errors = errors
        self.steps = dict.fromkeys(errors, 0)
        self.time = 0.0
        self.clocks = {name: TeamClock(settings_from({"robot_name": name})) for name in errors}
        self._hears = hears
        self._delay = delay
        self._loss = loss
        self._rng = np.random.default_rng(0)
        self._order = itertools.count()
        self._on = dict.fromkeys(errors, 0.0) | (on or {})
        self._events = []
        self._stalled_until = {}
        for name, start in self._on.items():
            self.clocks[name].found_base(self.team_time(name, start))
            self._at(start + 0.6, name, None)

    def team_time(self, name, time):
        offset, drift = self.errors[name]
        return self.clocks[name].read(
            round((EPOCH + offset) * SECOND) + round(time * (1 + drift) * SECOND)
        )

    def apart(self, *names):
        times = [self.team_time(name, self.time) for name in names or self.errors]
        return (max(times) - min(times)) / SECOND

    def run(self, seconds):
        self.time += seconds
        while self._events[0][0] <= self.time:
            time, _, name, report = heapq.heappop(self._events)
            if time < self._stalled_until.get(name, 0):
                self._at(self._stalled_until[name] + 1e-4 * time, name, report)
            else:
                (self._receive if report else self._send)(time, name, report)
        return self

    def stall(self, name, seconds):
        """Its reports queue up meanwhile, and it cannot tell the pause from a leap of its clock."""
        end = self.time + seconds
        self._stalled_until[name] = end
        self.run(seconds - 1e-6)
        self.clocks[name].found_base(self.team_time(name, end))
        return self

    def _at(self, time, name, report):
        heapq.heappush(self._events, (time, next(self._order), name, report))

    def _send(self, time, name, _):
        sent = self.team_time(name, time)
        tick = round(2 * sent / SECOND)
        timing = self.clocks[name].timing(0)
        report = SimpleNamespace(name=Name(name, 0), tick=tick, sent=sent, timing=timing)
        self._at(time + ((tick + 1) * SECOND // 2 - sent) / SECOND, name, None)
        for other in self.errors:
            repeat = self._rng.geometric(1 - self._loss) - 1
            is_on = time > self._on[other]
            if other != name and is_on and repeat < 3 and self._hears(other, name, time):
                delay = self._delay * (1 + self._rng.exponential(0.3)) + 0.1 * repeat
                self._at(time + delay, other, report)

    def _receive(self, time, name, report):
        try:
            self.steps[name] += self.clocks[name].hear(report, self.team_time(name, time), True)[1]
        except RefusedError as refusal:
            assert refusal.cause == "clock skew"


def everyone(*_):
    return True


def in_a_chain(first, second, _):
    return abs(ord(first) - ord(second)) == 1


def in_a_one_way_ring(listener, speaker, _):
    return (ord(listener) - ord(speaker)) % 3 == 1


@pytest.mark.parametrize("loss", [0.0, 0.6])
@pytest.mark.parametrize("delay", [0.001, 0.04, 0.25])
def test_where_the_clocks_agree_nothing_changes(delay, loss):
    team = Clocks(dict.fromkeys("abcd", (0, 0)), everyone, delay, loss, on={"c": 3, "d": 40})
    assert not any(clock.offset for clock in team.run(200).clocks.values())


@sampled("minutes", [4, 60])
def test_robots_ten_hops_apart_agree_to_within_ten_link_delays(minutes):
    rng = np.random.default_rng(1)
    names = "abcdefghijk"
    errors = {name: (rng.uniform(-1e5, 1e5), 2e-4 * (1 - i / 5)) for i, name in enumerate(names)}
    team = Clocks(errors, in_a_chain).run(60)
    steps = dict(team.steps)
    assert max(team.run(10).apart() for _ in range(6 * minutes)) < 10 * 0.005
    assert team.steps == steps


@pytest.mark.parametrize("offset", [-EPOCH + 30, -0.23, 0.04, 0.23, 86400])
@pytest.mark.parametrize("loss", [0.0, 0.5])
def test_a_newcomer_never_disturbs_a_running_team(offset, loss):
    team = Clocks({"a": (0, 0), "b": (0, 0), "c": (offset, 0)}, everyone, loss=loss, on={"c": 15})
    assert team.run(30).apart() < 0.01
    assert all(abs(team.clocks[name].offset) < 0.002 * SECOND for name in "ab")


@pytest.mark.parametrize("offset", [0.2, -0.2, 1000])
def test_on_a_slow_link_the_delay_is_measured_both_ways(offset):
    team = Clocks({"a": (0, 0), "b": (offset, 1e-4)}, everyone, delay=0.25).run(30)
    assert max(team.run(10).apart() for _ in range(60)) < 0.07


@pytest.mark.parametrize("offset", [0.23, -0.23, 1000, -1000])
def test_a_robot_that_only_listens_follows_whatever_its_clock(offset):
    team = Clocks({"a": (0, -2e-4), "b": (offset, 2e-4)}, lambda robot, *_: robot == "b").run(15)
    assert max(team.run(10).apart() for _ in range(60)) < 0.06 and not team.clocks["a"].offset


@pytest.mark.parametrize("seconds", [3, 8, 30])
def test_the_reports_that_queue_up_in_a_stall_move_no_clock(seconds):
    team = Clocks(dict.fromkeys("ab", (0, 0)), everyone).run(40.2).stall("b", seconds).run(20)
    assert not any(team.steps.values()) and team.apart() == 0


def test_a_ring_of_one_way_links_agrees():
    team = Clocks({"a": (7, 2e-4), "b": (-300, 0), "c": (0.3, -2e-4)}, in_a_one_way_ring).run(20)
    assert max(team.run(10).apart() for _ in range(30)) < 0.02


def test_two_halves_that_have_drifted_apart_join_again():
    def hears(first, second, time):
        return not 20 < time < 2020 or (first in "ab") == (second in "ab")

    team = Clocks({"a": (0, 2e-4), "b": (9, 0), "c": (0, -2e-4), "d": (-5, -2e-4)}, hears)
    assert team.run(2019).apart() > 0.7 and team.run(5).apart() < 0.02


def pair(offset):
    """b has no fix, and sees a."""
    benches = [Bench(), Bench("b", (3.0, 0.0), inputs={"seen": {"type": "relative_pose"}})]
    for bench, ahead in zip(benches, (20, 20 + offset), strict=True):
        bench.now += round(ahead * SECOND)
    return benches


def seeing(a, b):
    with_fixes(a)
    b.give("seen", b.observation("a", [-3.0, 0.0, 0.0]))


def loss_of(bench, seconds):
    """Its variance over that with clocks that agree. A new name has an unknown correlation with the
    team's errors, which costs a factor of about 2."""
    usual = pair(0)
    run_together(usual, seconds, seeing)
    return bench.estimate.covariance[0, 0] / usual[1].estimate.covariance[0, 0]


@pytest.mark.parametrize("offset", [5.0, -5.25, 3600.1])
def test_each_robot_publishes_on_its_own_clock(offset):
    _, b = benches = pair(offset)
    run_together(benches, 6, seeing)
    offsets = [each.estimator.output.clock_offset for each in benches]
    assert (offsets[0] - offsets[1]) / SECOND == pytest.approx(offset) and 0 in offsets
    for each in benches:
        assert each.fused[-1].heard and each.nees < 3
        assert each.estimator.output.latest.stamp == each.now
        assert 0 < each.now - each.fused[-1].estimate.stamp < SECOND
    assert b.estimator.output.relative_poses["a"].estimate.stamp == b.fused[-1].estimate.stamp
    assert loss_of(b, 6) < 2.5


@pytest.mark.parametrize("step", [90, -9, 0.3])
@pytest.mark.parametrize("has_steady_clock", [True, False])
def test_a_robot_whose_clock_is_set_keeps_its_place_in_the_team(step, has_steady_clock):
    a, b = benches = pair(0)
    b.estimator._clock_may_loop = False
    run_together(benches, 12, seeing)
    names = [each.sent[-1].incarnation for each in benches]
    b.now += round(step * SECOND)
    if has_steady_clock:
        b.estimator.clock_has_stepped(round(step * SECOND))
    run_together(benches, 6, seeing)
    assert b.fused[-1].heard and b.nees < 3 and loss_of(b, 18) < (1.01 if has_steady_clock else 2.5)
    is_unnoticed = step == 0.3 and not has_steady_clock
    assert a.sent[-1].incarnation == names[0] or is_unnoticed
    assert b.sent[-1].incarnation == names[1] or not has_steady_clock


def test_one_report_with_a_wild_stamp_moves_no_clock():
    a, _ = benches = pair(0)
    run_together(benches, 3)
    last = a.fused[-1].heard[0]
    wild = replace(last, tick=last.tick + 900, sent=10**6 * SECOND)
    a.estimator.add_report(wild, a.now)
    run_together(benches, 3)
    assert not a.estimator.output.clock_offset and a.fused[-1].heard


def flown(name, duration, clocks):
    content = read_yaml(find_scenario(name)) | {"duration": duration}
    for entry, (offset, drift) in zip(content["robots"].values(), clocks, strict=False):
        entry |= {"clock_offset": offset, "clock_drift": drift}
    run = simulate(scenario_from(content), ["oci"], 0)
    tracks = (each.track for each in run.methods["oci"].values())
    return summarise([run]), np.mean([each.covariances[-10:, 0, 0] for each in tracks]) ** 0.5


@sampled(("name", "duration"), [("demo", 20), ("explorers", 60), ("people", 20)])
def test_a_scenario_with_wrong_clocks_ends_as_one_with_clocks_that_agree(name, duration):
    """The latest clock gives the team's time, so the ticks of both end alike between readings."""
    right, usual_bound = flown(name, duration, [(1e9 + 0.1, 0)] * 4)
    wrong, bound = flown(name, duration, [(0.23, 200), (-700, -200), (1e9 + 0.1, 0)])
    assert wrong["scored_ticks"] > 0.85 * right["scored_ticks"] and wrong["coverage95"] > 0.85
    assert bound < 1.3 * usual_bound
    assert len({each["frame"] for each in wrong["robots"].values()}) == 1


def test_a_robot_that_booted_with_a_slow_clock_does_not_take_over_the_frame():
    a, b = (Bench(n, initial_pose=None, own_origin=True) for n in "ab")
    a.run(10)
    b.now -= 900 * SECOND

    def meeting(a, b):
        a.give("seen", a.observation("b", [3.0, 0.0]))

    run_together([a, b], 4, meeting)
    assert b.estimator.output.clock_offset == 910 * SECOND
    assert a.estimator.output.frame.outranks(b.estimator._life.frames.home)


def test_in_plain_python_a_clock_that_is_set_ahead_does_not_drag_the_team():
    inputs = {"odom": {"type": "odometry"}}
    robots = {
        n: Robot({"robot_name": n, "initial_pose": [0, 0, 0], "inputs": inputs}) for n in "ab"
    }
    for count in range(200):
        clocks = {"a": 50 + count / 10, "b": 50 + count / 10 + 90 * (count > 120)}
        for name, other in "ab", "ba":
            robots[name].odometry("odom", clocks[name], [5 + count / 20, 0, 0])
            for packet in robots[name].step(clocks[name]):
                robots[other].receive(packet, clocks[other])
    a, b = robots.values()
    assert (a.clock_offset, b.clock_offset) == pytest.approx((0, -90), abs=0.01)
    assert "a" in b.neighbors and b.estimate.time == pytest.approx(clocks["b"])
    assert b.estimate.pose[0] == pytest.approx(a.estimate.pose[0], abs=0.15)
    assert b.estimate.covariance[0, 0] < 3 * a.estimate.covariance[0, 0]
