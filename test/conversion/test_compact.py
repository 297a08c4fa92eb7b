"""The compact report: its pieces, its repeats, and its decoder under arbitrary bytes."""

import copy
import zlib
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rclpy.serialization import serialize_message

from oci_fusion.conversion.codecs.compact import CompactCodec, decode_compact_report
from oci_fusion.conversion.codecs.layout import pack_report, unpack_report
from oci_fusion.conversion.codecs.pieces import (
    MAX_REPORT_BYTES,
    MAX_UNFINISHED,
    MAX_WAITING_BYTES,
    PIECE,
    Reassembly,
    checksum,
)
from oci_fusion.conversion.codecs.rounding import read_bound, write_bound
from oci_fusion.conversion.codecs.streams import HEADER, StreamReader, StreamWriter
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import SLOTS, Belief, Name, Report, Tag
from oci_fusion.models.bounds import rounded_up
from oci_fusion.models.motion import Motion
from oci_fusion.ros.runtime import make
from oci_fusion.settings.checks import MAX_NAME
from support.bench import Bench, assert_same_estimate, assign, run_together
from support.marks import sampled
from support.problems import excess


def team_of(count, **parameters):
    return [Bench(name, (0.0, 3.0 * i), **parameters) for i, name in enumerate("abcde"[:count])]


def watch(*team):
    for here, there in pairwise(team):
        values = [3.0, np.pi / 2, 0.0][: here.space.dimensions]
        here.give("seen", here.observation(there.settings.robot_name, values))


@pytest.fixture(scope="module")
def sample():
    """Settings, and one report's pieces and parity, with an absent robot remembered."""
    team = team_of(4, pose_space="spatial")
    run_together(team, 1.3, watch)
    run_together(team[:3], 1.3, watch)
    last = team[1].sent[-1].tick
    codec = CompactCodec(team[1].settings, Health())
    report = decode_compact_report(team[1].settings, [m for m in team[1].sent if m.tick == last])
    assert report.belief.remembered
    return team[0].settings, codec.encode(make, report)


def whole(pieces):
    return b"".join(bytes(piece.data) for piece in pieces[:-1])


def test_rounding_for_the_radio_hardly_changes_the_result():
    rounded = team_of(3)
    exact = team_of(3)
    for bench in exact:
        bench.codec.encode = lambda make, report: [report]
        bench.frontend.receive_report = lambda _, *sent, to=bench.estimator: to.add_report(*sent)
    run_together(rounded, 4, watch)
    run_together(exact, 4, watch)
    assert len(rounded[2].fused[-1].heard) == len(exact[2].fused[-1].heard) == 2
    assert_same_estimate(rounded[2], exact[2], 1e-6)


def test_a_piece_fits_a_packet_even_with_the_longest_name(sample):
    piece = copy.deepcopy(sample[1][0])
    piece.robot = "x" * MAX_NAME
    assert len(piece.data) == PIECE and len(serialize_message(piece)) <= 1400 - 200


def test_any_one_piece_may_be_missing_but_not_two(sample):
    team, pieces = sample
    expected = decode_compact_report(team, pieces).belief.joint_bound
    assert len(pieces) > 3
    for lost in range(len(pieces)):
        rest = (pieces[:lost] + pieces[lost + 1 :])[::-1]
        assert (decode_compact_report(team, rest).belief.joint_bound == expected).all()
    with pytest.raises(RefusedError, match="incomplete"):
        decode_compact_report(team, pieces[2:] * 2)


def resealed(piece):
    numbers = (
        piece.incarnation,
        piece.tick,
        piece.sequence,
        piece.size,
        piece.report_crc,
        piece.index,
    )
    return assign(piece, "piece_crc", checksum(piece.robot, numbers, bytes(piece.data)))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda piece: assign(piece, "data.7", piece.data[7] ^ 1), "damaged piece"),
        (lambda piece: assign(piece, "index", 0), "damaged piece"),
        (lambda piece: assign(piece, "data", piece.data[:-1]), "truncated piece"),
        (lambda piece: assign(piece, "index", 999), "truncated piece"),
        (lambda piece: assign(piece, "size", 2**31), "too many"),
        (lambda piece: resealed(assign(piece, "report_crc", 1)), "mismatched piece"),
    ],
)
def test_a_bad_piece_is_refused_and_a_repeat_replaces_it(sample, spoil, cause):
    team, pieces = sample
    codec = CompactCodec(team, Health())
    assert codec.decode(pieces[0]) is codec.decode(pieces[0]) is None
    with pytest.raises(RefusedError, match=cause):
        codec.decode(spoil(copy.deepcopy(pieces[1])))
    assert [codec.decode(piece) for piece in pieces[1:-1]][-1].name.robot == "b"
    assert codec.statistics["pieces repeated"] == "1"


@pytest.mark.parametrize("through_parity", [False, True])
def test_sound_pieces_that_do_not_make_up_their_report_are_refused(sample, through_parity):
    """The last bits of a gain are changed, which nothing but the report's checksum can tell."""
    team = sample[0]
    pieces = copy.deepcopy(sample[1])
    place = len(pieces[-2].data) - 4
    spoilt = pieces[-1 if through_parity else -2]
    resealed(assign(spoilt, f"data.{place}", spoilt.data[place] ^ 1))
    del pieces[-2 if through_parity else -1]
    with pytest.raises(RefusedError, match="do not make up"):
        decode_compact_report(team, pieces)


@pytest.mark.parametrize(("field", "value"), [("robot", "z"), ("incarnation", 99), ("tick", 7)])
def test_pieces_must_name_the_report_that_they_hold(sample, field, value):
    pieces = [resealed(assign(each, field, value)) for each in copy.deepcopy(sample[1])]
    with pytest.raises(RefusedError, match="not the one"):
        decode_compact_report(sample[0], pieces)


def test_a_report_that_names_an_error_twice_or_takes_noise_away_is_refused(sample):
    team = sample[0]
    report = decode_compact_report(*sample)
    again = Tag(report.name, report.tick - 2), *report.belief.remembered[1:]
    with pytest.raises(RefusedError, match="named twice"):
        twice = replace(report, belief=replace(report.belief, remembered=again))
        unpack_report(team, pack_report(team, twice, {}))
    bench = Bench(inputs={"odom": {"calibrate": True}}).run(1.3)
    report = decode_compact_report(bench.settings, bench.sent[::-1])
    with pytest.raises(RefusedError, match="negative"):
        less = replace(
            report, belief=replace(report.belief, process_noise=-report.belief.process_noise)
        )
        unpack_report(bench.settings, pack_report(bench.settings, less, {}))


@pytest.mark.parametrize(
    ("others", "cause"), [(["x" * 65], "bad name"), ([*"cdefghijklmnopqrs"], "too many")]
)
def test_a_report_that_no_node_could_send_is_refused(others, cause):
    team = Bench().settings
    size = 3 + 3 * len(others)
    start = Belief.starting(Name("b", 1), np.zeros(3), np.eye(3), False)
    nothing = (0,) * (1 + len(others))
    members = (*start.members, *(Name(n, 1) for n in others))
    sizes = dict.fromkeys(("augmented_sizes", "noise_sizes", "bias_sizes"), nothing)
    belief = replace(
        start, members=members, joint_bound=np.eye(size), transition=np.eye(3, size), **sizes
    )
    still = Motion(np.zeros((SLOTS, 3)), *np.zeros((2, SLOTS, 3, 3)))
    with pytest.raises(RefusedError, match=cause):
        unpack_report(team, pack_report(team, Report(members[0], 9, 0, belief, still, ()), {}))


def test_a_report_without_a_sender_is_refused():
    writer = StreamWriter()
    team = Bench().settings
    writer.integers(1, team.period_ns, 3, 7, 0)
    writer.texts(["planar", "map"])
    writer.texts([])
    with pytest.raises(RefusedError, match="sender"):
        unpack_report(team, writer.finish())


def test_reassembly_keeps_to_its_limits(sample):
    reassembly = Reassembly()
    piece = copy.deepcopy(sample[1][0])
    for size in (5000, MAX_REPORT_BYTES):
        for piece.tick in range(size, size + 300):
            reassembly.add(assign(piece, "size", size), bytes(piece.data))
        assert reassembly.waiting_bytes == min(MAX_UNFINISHED * size, MAX_WAITING_BYTES)


@sampled(("loss", "fused", "cost"), [(0.0, 1.0, 1.0), (0.2, 0.97, 3.0)])
def test_repeats_follow_the_measured_loss(loss, fused, cost):
    team = team_of(3)
    rng = np.random.default_rng(0)
    run_together(team, 30, watch, lambda piece: piece if rng.random() >= loss else None)
    late = [piece for piece in team[0].sent if piece.tick > team[0].sent[-1].tick - 30]
    assert sum(piece.index == 0 for piece in late) / 30 == pytest.approx(cost, abs=0.2)
    assert np.mean([len(each.heard) for bench in team for each in bench.fused[2:]]) >= 2 * fused
    assert float(team[0].codec.statistics["loss from b"]) == pytest.approx(loss, abs=0.12)


def test_a_sender_repeats_for_a_neighbour_that_hears_it_badly():
    team = team_of(2)
    rng = np.random.default_rng(0)
    run_together(team, 30, tamper=lambda p: None if p.robot == "a" and rng.random() < 0.3 else p)
    assert len(team[0].sent) > 1.8 * len(team[1].sent)


@pytest.mark.long
@pytest.mark.absurd_inputs
@settings(max_examples=400)
@given(data=st.data())
def test_any_bytes_give_a_sound_report_or_a_refusal(sample, data):
    """Changes go beneath the deflation, which would otherwise catch nearly all of them."""
    team = sample[0]
    sent = whole(sample[1])
    deflated, *counts = HEADER.unpack_from(sent)
    parts = [
        bytearray(zlib.decompress(sent[HEADER.size :])),
        bytearray(sent[HEADER.size + deflated :]),
    ]
    for _ in range(data.draw(st.integers(1, 3))):
        part = data.draw(st.sampled_from(parts))
        place = data.draw(
            st.integers(0, min(8 * counts[0], len(part) - 1)) | st.integers(0, len(part) - 1)
        )
        part[place] = data.draw(st.integers(0, 255))
    body = zlib.compress(parts[0])
    changed = HEADER.pack(len(body), *counts) + body + parts[1]
    cut = data.draw(st.none() | st.none() | st.integers(0, len(changed)))
    with suppress(RefusedError):
        report, _ = unpack_report(team, data.draw(st.just(changed[:cut]) | st.binary(max_size=60)))
        assert np.isfinite(report.belief.pose).all() and len(report.belief.whiteners) == 4
        bench = Bench(pose_space="spatial").run(2.65)
        bench.estimator.add_report(report, bench.now)
        assert np.isfinite(bench.run(0.5).estimate.covariance).all()


def test_a_bound_is_only_ever_rounded_up():
    rng = np.random.default_rng(0)
    for digits in range(7):
        factor = np.linalg.qr(rng.normal(size=(9, 9)))[0] * np.logspace(0, -digits / 2, 9)
        bound = rounded_up(factor @ factor.T)
        writer = StreamWriter()
        write_bound(writer, bound)
        rounded = read_bound(StreamReader(writer.finish()), 9)
        assert excess(bound, rounded) <= 1 + 1e-9 and excess(rounded, bound) < 1 + 1e-4
