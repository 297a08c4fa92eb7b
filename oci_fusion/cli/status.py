"""`oci-fusion status`. It needs only what the node needs, so that it runs on a robot."""

import argparse
import json
import os
import sys
from collections.abc import Sequence

from oci_fusion.evaluation.reporting.cures import cure_for
from oci_fusion.ros.fleet import LEVELS, RobotStatus, listening

HEADINGS = "robot", "frame", "bound (m)", "neighbours", "clock offset (s)", "worst problem"
CLEAR_SCREEN = "\x1b[H\x1b[J"


def run(arguments: argparse.Namespace) -> int:
    with listening() as fleet:
        while arguments.watch:
            fleet.listen(1.0)
            is_redrawn = sys.stdout.isatty() and not arguments.json
            print(CLEAR_SCREEN * is_redrawn + _shown(fleet.robots, arguments.json), flush=True)
        fleet.discover()
        robots = fleet.robots
    print(_shown(robots, arguments.json))
    return int(not robots or any(each.level == LEVELS[-1] for each in robots))


def _shown(robots: Sequence[RobotStatus], is_json: bool) -> str:
    if is_json:
        return json.dumps({"robots": [e._asdict() for e in robots], "cures": cures_of(robots)})
    return as_text(robots)


def cures_of(robots: Sequence[RobotStatus]) -> dict[str, str]:
    cures = {cause: cure_for(cause) for each in robots for cause in each.causes}
    return {cause: cure.cure for cause, cure in cures.items() if cure}


def as_text(robots: Sequence[RobotStatus]) -> str:
    if not robots:
        domain = os.environ.get("ROS_DOMAIN_ID") or 0
        return f"No robot publishes on /diagnostics in ROS domain {domain}."
    rows = [HEADINGS, *map(_row, robots)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    cures = [f"{cause}: {cure}" for cause, cure in cures_of(robots).items()]
    return "\n".join(map(_printable, [*lines, *([""] if cures else []), *cures]))


def _row(status: RobotStatus) -> tuple[str, ...]:
    return (
        status.robot,
        status.frame or "-",
        "-" if status.bound is None else f"{status.bound:.3f}",
        ", ".join(status.neighbors) or "-",
        "-" if status.clock_offset is None else f"{status.clock_offset:+.3f}",
        f"{status.level}: {status.problem}" if status.problem else status.level,
    )


def _printable(line: str) -> str:
    """A robot's text must not steer the terminal."""
    return "".join(each if each.isprintable() else "?" for each in line)
