"""A report in a robot's own frame."""

import numpy as np

from oci_fusion.conversion.codecs.compact import CompactCodec, decode_compact_report
from oci_fusion.estimator.health import Health
from oci_fusion.ros.runtime import make
from support.bench import Bench


def last_report():
    bench = Bench(initial_pose=[], own_origin=True).run(4)
    return bench.settings, bench.estimator.output.outcome.reports[0]


def test_a_report_carries_the_frame_and_the_path():
    settings, report = last_report()
    sent = decode_compact_report(settings, CompactCodec(settings, Health()).encode(make, report))
    assert sent.frame == report.frame and sent.frame.robot == "a" and sent.home == sent.frame.born
    for ours, theirs in zip(report.path, sent.path, strict=True):
        np.testing.assert_array_equal(ours, theirs)
