"""Live nodes whose wall clocks are wrong, and are set while they run."""

import time
from pathlib import Path

import pytest

from oci_fusion.conversion import messages
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from support.watch import collect, values, wait, watch_diagnostics

TAG = {"initial_pose": [1, 2, 0], "inputs.uwb.type": "range"}


def faked(file, seconds):
    """Returns the wrapper of a process whose wall clock is as far off as this file says."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if not library:
        pytest.skip("libfaketime is not installed")
    set_clock(file, seconds)
    given = {"LD_PRELOAD": library, "FAKETIME_TIMESTAMP_FILE": file, "FAKETIME_NO_CACHE": 1}
    # The "fix" shifts the timeouts of the interpreter's lock, on which two threads then spin.
    given |= {"FAKETIME_DONT_FAKE_MONOTONIC": 1, "FAKETIME_FORCE_MONOTONIC_FIX": 0}
    return "env", *(f"{key}={value}" for key, value in given.items())


def set_clock(file, seconds):
    file.with_suffix(".new").write_text(f"{seconds:+}")
    file.with_suffix(".new").replace(file)


def test_the_output_goes_on_when_the_wall_clock_is_set_back(domain, tmp_path):
    clock = tmp_path / "clock"
    with Player(domain) as player, NodeProcess(domain, "tag", TAG, wrapper=faked(clock, 0)):
        filtered = collect(player, "/tag/odometry/filtered", messages.ODOMETRY)
        wait(player, lambda: filtered)
        first = messages.stamp_of(filtered[0])
        set_clock(clock, -1000)
        wait(player, lambda: messages.stamp_of(filtered[-1]) < first - 500 * 10**9)


@pytest.mark.long
def test_a_node_whose_clock_is_wrong_and_is_then_set_keeps_its_place(domain, tmp_path):
    clock = tmp_path / "clock"
    with (
        Player(domain) as player,
        NodeProcess(domain, "b", TAG, wrapper=faked(clock, -86400)),
        NodeProcess(domain, "a", TAG),
    ):
        statuses = watch_diagnostics(player)
        seen = collect(player, "/b/neighbors/a/pose", messages.POSE_WITH_COVARIANCE)
        pieces = collect(player, "/a/oci_report/compact3", "oci_fusion/msg/ReportPiece")

        def offset(robot):
            status = statuses.get(f"/{robot}/fusion_node: filter")
            return float(values(status).get("clock offset (s)", "nan"))

        def is_in_the_team(behind):
            is_on_its_clock = (
                seen and abs(time.time() - behind - messages.stamp_of(seen[-1]) / 1e9) < 30
            )
            return is_on_its_clock and abs(offset("b") - offset("a") - behind) < 1

        wait(player, lambda: is_in_the_team(86400))
        before = offset("a")
        count = len(pieces)
        set_clock(clock, 0)
        wait(player, lambda: is_in_the_team(0) and len(pieces) > count + 10)
        assert offset("a") == pytest.approx(before, abs=1)
