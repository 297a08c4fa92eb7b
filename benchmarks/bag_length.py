"""The time and peak memory of `oci-fusion replay` on a bag, and on one ten times as long."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.teams import REACH, grid, print_row
from oci_fusion.simulation.simulator import Simulation


def main() -> None:
    print_row(["recording (s)", "replay (s)", "peak MB"], heading=True)
    for duration in (200, 2000):
        with tempfile.TemporaryDirectory() as folder:
            bag, team = Simulation(grid(4, 2, REACH[8], duration), 0).save(Path(folder))
            command = [sys.executable, "-m", "oci_fusion", "replay", bag, "--team", team]
            began = time.perf_counter()
            process = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            peak = 0
            while process.poll() is None:
                peak = max(peak, psutil.Process(process.pid).memory_info().rss)
                time.sleep(0.05)
            if process.returncode:
                raise RuntimeError(f"replay ended with code {process.returncode}")
            print_row([duration, time.perf_counter() - began, peak / 1e6])


if __name__ == "__main__":
    main()
