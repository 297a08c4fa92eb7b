"""Reports that are well formed, but contradict the others or ask for too much work."""

import resource
import signal
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oci_fusion.estimator.fusion.quarantine import MOST_WORK, work_of
from oci_fusion.estimator.report import Name, Report, Tag
from support.bench import Bench, run_together


@contextmanager
def capped(seconds=60, more_bytes=1 << 29):
    """Of CPU and address space. They stop a runaway; they do not time anything."""

    def overrun(*_):
        raise TimeoutError

    limits = resource.getrlimit(resource.RLIMIT_AS)
    handler = signal.signal(signal.SIGPROF, overrun)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + more_bytes, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


def sense(a, b, c):
    if a.now % 500_000_000 == 0:
        a.give("fix", a.fix())
        c.give("seen", c.observation("a", [3.0, np.pi / 2]))
        b.give("seen", b.observation("a", [3.0, -np.pi / 2]))


def running_team():
    places = {"a": 0.0, "b": 3.0, "c": -3.0}
    team = [Bench(name, (0.0, y), report_repeats=0) for name, y in places.items()]
    run_together(team, 1.7, sense)
    return team


def lying(bench, change):
    """Its reports are changed before its codec, so that they pass every decoder's checks."""
    advance = bench.estimator.advance
    bench.estimator.advance = lambda now: [
        change(each) if isinstance(each, Report) else each for each in advance(now)
    ]


def resized(report, member, noise=0, augmented=0, bias=0):
    belief = report.belief
    index = member % len(report.belief.members)
    others = [i for i, name in enumerate(belief.members) if name != report.name]
    augmented *= index in others

    def grown(sizes, by):
        return tuple(size + by * (i == index) for i, size in enumerate(sizes))

    size = len(belief.joint_bound)
    return replace(
        report,
        belief=replace(
            belief,
            noise_sizes=grown(belief.noise_sizes, noise),
            noise_gain=np.pad(belief.noise_gain, ((0, 0), (0, noise))),
            bias_sizes=grown(belief.bias_sizes, bias),
            bias_gain=np.pad(belief.bias_gain, ((0, 0), (0, bias)), constant_values=1e-3),
            augmented_sizes=grown(belief.augmented_sizes, augmented),
            transition=np.pad(belief.transition, ((0, 0), (0, augmented))),
            joint_bound=np.eye(size + augmented) if augmented else belief.joint_bound,
        ),
    )


def test_a_contradicting_report_is_left_out_named_and_tried_again():
    a, b, _ = team = running_team()
    advance = b.estimator.advance
    name = a.fused[-1].belief.members[0]
    lying(b, lambda report: resized(report, 0, noise=2))
    run_together(team, 5, sense)
    assert a.health.fused["fix"] == len(a.fused) - 1 and a.fused[-1].belief.members[0] == name
    assert [each.name.robot for each in a.fused[-1].heard] == ["c"]
    assert [key for key in a.health.faults if key[1] == "bad report"] == [
        ("/b/oci_report/compact3", "bad report")
    ]
    assert a.estimator.output.remembered == ["b"]
    b.estimator.advance = advance
    run_together(team, 6, sense)
    assert [each.name.robot for each in a.fused[-1].heard] == ["b", "c"]


@pytest.mark.long
@pytest.mark.absurd_inputs
@settings(max_examples=25)
@given(st.integers(0, 2), st.integers(0, 9), st.integers(0, 9), st.integers(0, 9), st.booleans())
def test_no_inconsistent_report_stops_a_robot(member, noise, augmented, bias, remembers):
    def change(report):
        report = resized(report, member, noise, augmented, bias)
        belief = report.belief
        if remembers and not belief.remembered:
            tag = Tag(belief.members[member % len(belief.members)], report.tick - 2)
            joint = np.eye(len(belief.joint_bound) + 4)
            belief = replace(
                belief, remembered=(tag,), remembered_augmented=(1,), joint_bound=joint
            )
        return replace(report, belief=belief)

    a, b, _ = team = running_team()
    name = a.fused[-1].belief.members[0]
    lying(b, change)
    with capped():
        run_together(team, 2, sense)
    assert a.health.fused["fix"] == len(a.fused) - 1 and name in a.fused[-1].belief.members
    assert "c" in [each.name.robot for each in a.fused[-1].heard]


@settings(max_examples=5)
@given(st.integers(20, 32), st.integers(32, 64), st.integers(6, 8))
def test_reports_within_their_own_limits_cannot_make_a_tick_too_long(augmented, readings, count):
    """Each sender names robots of its own, with many states, and repeats one reading."""
    a = Bench(pose_space="spatial", report_repeats=0, is_ideal=True)
    sender = Bench("s", (0.0, 3.0), pose_space="spatial", report_repeats=0, is_ideal=True)
    made = []
    lying(sender, lambda report: made.append(report) or report)
    sender.run(1.15, lambda bench: bench.give("fix", bench.fix()))
    a.run(1.1)

    def bloated(number):
        report = made[-1]
        name = Name(f"s{number}", 1)
        size = 6 + 6 * (6 + augmented)
        (batch,) = report.observations
        belief = replace(
            report.belief,
            members=(name, *(Name(f"s{number}_{i}", 1) for i in range(6))),
            augmented_sizes=(0, *[augmented] * 6),
            noise_sizes=(*report.belief.noise_sizes, *[0] * 6),
            bias_sizes=(0,) * 7,
            transition=np.eye(6, size),
            joint_bound=np.eye(size),
        )
        many = batch.subset(np.zeros(readings, int))._replace(targets=("",) * readings)
        return replace(report, name=name, belief=belief, observations=(many,))

    reports = [bloated(number) for number in range(count)]
    for report in reports:
        a.estimator.add_report(report, a.now)
    with capped():
        a.run(0.5)
    (fused,) = [each for each in a.fused if each.heard]
    assert work_of(reports) > MOST_WORK >= work_of(fused.heard)
    assert sum(cause == "too much work" for _, cause in a.health.faults) == count - len(fused.heard)
