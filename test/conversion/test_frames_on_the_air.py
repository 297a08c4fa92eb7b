"""A report in a robot's own frame, in each format."""

import numpy as np
import pytest

from oci_fusion.conversion.codecs.compact import decode_compact_report
from oci_fusion.conversion.codecs.formats import CODECS
from oci_fusion.estimator.health import Health
from oci_fusion.ros.runtime import make
from support.bench import Bench, with_fixes


def last_report(each_step=None):
    bench = Bench(initial_pose=[], own_origin=True, compact=True).run(4, each_step)
    return bench.settings, bench.estimator.outcome.reports[0]


def test_the_newest_layout_carries_the_frame_and_the_path():
    settings, report = last_report()
    sent = decode_compact_report(settings, CODECS[0](settings, Health()).encode(make, report))
    assert sent.frame == report.frame and sent.frame.robot == "a" and sent.home == sent.frame.born
    for ours, theirs in zip(report.path, sent.path, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("codec", CODECS[1:])
def test_older_nodes_hear_nothing_until_the_robot_is_in_the_map(codec):
    for each_step, is_sent in (None, False), (with_fixes, True):
        settings, report = last_report(each_step)
        assert bool(codec(settings, Health()).encode(make, report)) == is_sent
