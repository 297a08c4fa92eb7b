"""What the self-check changed travels in the newest layout."""

from dataclasses import replace

import numpy as np
import pytest

from oci_fusion.conversion.codecs.compact import CompactCodec, decode_compact_report
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import Changes
from oci_fusion.ros.runtime import make
from support.bench import Bench, with_fixes


def sent_with(step, shares):
    bench = Bench().run(2, with_fixes)
    changes = Changes(np.array(step, float), np.array(shares, float))
    report = replace(bench.estimator.output.outcome.reports[0], changes=changes)
    pieces = CompactCodec(bench.settings, Health()).encode(make, report)
    return decode_compact_report(bench.settings, pieces).changes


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
