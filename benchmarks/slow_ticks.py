"""Runs the Python command that follows it, with every tick made to take 0.1 s longer."""

import runpy
import sys
import time

from oci_fusion.estimator.fusion.tick import OciTick

SECONDS = 0.1
fuse = OciTick.fuse


def fuse_slowly(tick: OciTick, reports: list, own: int) -> object:
    """The extra work is the tick's own, so that it holds the interpreter as a slow one does."""
    until = time.perf_counter() + SECONDS
    while time.perf_counter() < until:
        tick.collect_bounds(reports)
    return fuse(tick, reports, own)


if __name__ == "__main__":
    OciTick.fuse = fuse_slowly
    sys.argv = sys.argv[2:]
    runpy.run_path(sys.argv[0], run_name="__main__")
