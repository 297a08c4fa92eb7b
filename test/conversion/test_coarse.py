"""Coarse bound blocks, the cap on a report's size, and their decoder."""

import zlib
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oci_fusion.conversion.codecs.coarse import read_coarse, write_coarse
from oci_fusion.conversion.codecs.compact import CompactCodec, decode_compact_report
from oci_fusion.conversion.codecs.layout import pack_report, unpack_report
from oci_fusion.conversion.codecs.streams import HEADER, WHOLES, StreamReader, StreamWriter
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.models.bounds import rounded_up
from oci_fusion.ros.runtime import make
from support.bench import Bench, run_together
from support.problems import excess

CALIBRATING = {"inputs": {"odom": {"calibrate": True}, "seen": {"calibrate": True}}}


def watch(first, *others):
    for index, other in enumerate(others, 1):
        first.give("seen", first.observation(other.settings.robot_name, [3.0 * index, np.pi / 2]))


@pytest.fixture(scope="module")
def sample():
    """Settings, and the report of a robot that remembers two absent ones."""
    team = [Bench(n, (0.0, 3.0 * i), **CALIBRATING) for i, n in enumerate("abcd")]
    run_together(team, 2.3, watch)
    run_together(team[:2], 1.3, watch)
    report = decode_compact_report(team[0].settings, team[1].sent[::-1])
    assert len(report.belief.remembered) > 4 and report.belief.coarseness
    return team[0].settings, report


@pytest.mark.parametrize("share", [1e-3, 0.04])
@pytest.mark.parametrize("digits", [0, 4, 8])
def test_a_block_only_grows_and_by_about_its_share(digits, share):
    rng = np.random.default_rng(digits)
    factor = np.linalg.qr(rng.normal(size=(60, 60)))[0] * np.logspace(0, -digits / 2, 60)
    bound = rounded_up(factor @ factor.T)
    writer = StreamWriter()
    write_coarse(writer, bound, share)
    data = writer.finish()
    rounded = read_coarse(StreamReader(data), 60)[0]
    assert excess(bound, rounded) <= 1 + 1e-7 and 1 < excess(rounded, bound) < 1 + 3 * share
    assert len(data) < 60 * 61 / 2 * 3


@settings(max_examples=100)
@given(st.lists(st.integers(-(2**52), 2**52), min_size=1, max_size=50))
def test_whole_numbers_come_back(values):
    writer = StreamWriter()
    writer.wholes(np.array(values, float))
    assert StreamReader(writer.finish()).wholes(len(values)).tolist() == values


def test_a_report_keeps_to_its_cap_by_rounding_and_forgetting(sample):
    team, report = sample
    remembered = []
    whole = CompactCodec(team, Health()).encode(make, report)[0].size
    for share in (1.0, 0.9, 0.7):
        health = Health()
        capped = replace(team, max_report_bytes=round(share * whole))
        pieces = CompactCodec(capped, health).encode(make, report)
        belief = decode_compact_report(team, pieces).belief
        rows = report.belief.block_rows(belief.remembered)
        assert pieces[0].size <= capped.max_report_bytes and not health.faults
        assert excess(report.belief.joint_bound[np.ix_(rows, rows)], belief.joint_bound) <= 1 + 1e-6
        remembered.append(len(belief.remembered))
    assert remembered[0] == len(report.belief.remembered) > remembered[-1]


def test_a_report_that_cannot_fit_goes_bare_and_says_what_to_change(sample):
    health = Health()
    capped = replace(sample[0], max_report_bytes=1000)
    pieces = CompactCodec(capped, health).encode(make, sample[1])
    assert not decode_compact_report(capped, pieces).belief.remembered
    assert "max_report_bytes" in health.details["/a/oci_report/compact3", "report too large"]


def test_a_robot_that_has_lost_everyone_stops_repeating_and_remembers_its_links():
    a, b = team = [Bench(), Bench("b", (0.0, 3.0))]

    def transmissions(benches, seconds):
        a.sent.clear()
        run_together(benches, seconds)
        return sum(piece.index == 0 for piece in a.sent) / (2 * seconds)

    assert transmissions(team, 2) > 1.5 > transmissions(team, 10)
    assert transmissions([a], 20) == 1
    b.run(20)
    assert transmissions(team, 3) == 1 and a.fused[-1].heard


@pytest.mark.long
@pytest.mark.absurd_inputs
@settings(max_examples=300)
@given(data=st.data())
def test_any_bytes_give_a_sound_report_or_a_refusal(sample, data):
    """Changes go beneath both deflations, which would otherwise catch nearly all of them."""
    team = sample[0]
    sent = pack_report(*sample, {}, 0.01)
    deflated, *counts = HEADER.unpack_from(sent)
    first = zlib.decompress(sent[HEADER.size :])
    flags = np.frombuffer(first[8 * (counts[0] + counts[1]) + counts[2] :], np.uint8)
    singles_at = HEADER.size + deflated
    wholes_at = singles_at + 4 * int(np.unpackbits(flags).sum())
    planes = zlib.decompress(sent[wholes_at + WHOLES.size :])
    parts = [*map(bytearray, (first, sent[singles_at : wholes_at + WHOLES.size], planes))]
    for _ in range(data.draw(st.integers(1, 3))):
        part = data.draw(st.sampled_from(parts))
        near = st.integers(-WHOLES.size, min(8 * (counts[0] + 40), len(part) - 1))
        part[data.draw(near | st.integers(0, len(part) - 1))] = data.draw(st.integers(0, 255))
    body = zlib.compress(parts[0])
    changed = HEADER.pack(len(body), *counts) + body + parts[1] + zlib.compress(parts[2])
    cut = data.draw(st.none() | st.none() | st.integers(0, len(changed)))
    with suppress(RefusedError):
        report, _ = unpack_report(team, changed[:cut])
        assert np.isfinite(report.belief.joint_bound).all() and len(report.belief.whiteners) == 4
        bench = Bench().run(3.55)
        bench.estimator.add_report(report, bench.now)
        assert np.isfinite(bench.run(0.5).estimate.covariance).all()
