"""What the self-check changed, and what a robot doubts, travel in the newest layout."""

from dataclasses import replace

import numpy as np
import pytest

from oci_fusion.conversion.codecs.compact import CompactCodec, decode_compact_report
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import NEVER, Alternative, Changes, Reminder, Standing, Vote
from oci_fusion.ros.runtime import make
from support.bench import Bench, with_fixes


def sent(**parts):
    bench = Bench().run(2, with_fixes)
    report = replace(bench.estimator.output.outcome.reports[0], **parts)
    pieces = CompactCodec(bench.settings, Health()).encode(make, report)
    return decode_compact_report(bench.settings, pieces)


def sent_with(step, shares):
    return sent(changes=Changes(np.array(step, float), np.array(shares, float))).changes


@pytest.mark.parametrize(("step", "shares"), [([], []), ([1, 2, 0.3], []), ([], [1, 0.25, 1e-6])])
def test_the_step_and_the_noise_shares_arrive(step, shares):
    changes = sent_with(step, shares)
    assert (changes.step.tolist(), changes.noise_shares.tolist()) == (step, shares)


@pytest.mark.parametrize(
    ("step", "shares", "words"),
    [
        ([1, 2], [], "step is not of size"),
        ([], [1, 1], "noise shares is not of size"),
        ([], [1, 0, 1], "between 0 and 1"),
        ([], [1, 2, 1], "between 0 and 1"),
    ],
)
def test_bad_ones_are_refused_by_name(step, shares, words):
    with pytest.raises(RefusedError, match=words):
        sent_with(step, shares)


POSE = np.array([1.0, -2.0, 0.5])
BOUND = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 0.1]])
ALTERNATIVE = Alternative(2**32 - 1, 1, 17, 2, POSE, BOUND)


def test_the_votes_and_the_doubts_arrive():
    votes = {5: Vote(20, NEVER), 2**31: Vote(19, 18)}
    reminder = Reminder(2**32 - 5, 3, 2 * POSE, POSE, BOUND)
    arrived = sent(standing=Standing(4, votes, (ALTERNATIVE,) * 2, (reminder,), True)).standing
    assert (arrived.born, arrived.votes, arrived.is_lost) == (4, votes, True)
    pairs = zip(
        (*arrived.alternatives, *arrived.reminders),
        (ALTERNATIVE, ALTERNATIVE, reminder),
        strict=True,
    )
    for pair in pairs:
        assert all(np.allclose(*fields, 1e-12, 1e-12) for fields in zip(*pair, strict=True))


@pytest.mark.parametrize(
    ("alternatives", "words"),
    [
        ((ALTERNATIVE,) * 9, "too many"),
        ((ALTERNATIVE._replace(pose=POSE[:2]),), "alternatives is not of size"),
        ((ALTERNATIVE._replace(pose=1e15 * POSE),), "out of range"),
    ],
)
def test_bad_doubts_are_refused_by_name(alternatives, words):
    with pytest.raises(RefusedError, match=words):
        sent(standing=Standing(alternatives=alternatives))
