"""The tick and the solver against the last release, in turns on the same problems."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.teams import print_row

RELEASE = "ee7e6a9"
ROOT = Path(__file__).parents[1]
ROUNDS = 9
WORKER = """
import json, sys, numpy as np
from benchmarks import solver, tick
last = recorded = None
for line in sys.stdin:
    job, *case = json.loads(line)
    if job == "tick":
        recorded = recorded if line == last else tick.record_inputs(*case, 30, True)
        last, times = line, tick.tick_times(*recorded, 30)
    else:
        problems = [solver.neighbourhood(*case[:2], seed, case[2]) for seed in solver.SEEDS]
        times = [solver.timed(solver.ours, 9, raw, "newton")[0] for raw in problems]
    print(np.median(times), flush=True)
"""
TICKS = [
    ("tick", t, s) for s in ("planar", "spatial") for t in ("complete, 4", "grid, 4", "complete, 8")
]
SOLVES = [
    ("solve", d, k, s) for s in ("heavy", "light") for d, k in ((1, 2), (3, 4), (3, 16), (6, 8))
]


def ask(worker: "subprocess.Popen[str]", job: tuple[Any, ...]) -> Any:
    assert worker.stdin and worker.stdout
    print(json.dumps(job), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


@contextmanager
def both_trees(script: str) -> Iterator[list["subprocess.Popen[str]"]]:
    """The script, running in the release and in this checkout."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        subprocess.run(
            f"git archive {RELEASE} | tar -x -C {folder}", shell=True, cwd=ROOT, check=True
        )
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        yield [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-c", script],
                    cwd=tree,
                    env=os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"},
                    **pipes,
                )
            )
            for tree in (folder, ROOT)
        ]


def main() -> None:
    with both_trees(WORKER) as workers:
        print_row(["case", "release (ms)", "now (ms)", "median ratio"], heading=True)
        for job in TICKS + SOLVES:
            if all(word in str(job) for word in sys.argv[1:]):
                times = np.array([[ask(each, job) for each in workers] for _ in range(ROUNDS)])
                ratio = np.median(times[:, 1] / times[:, 0])
                print_row([", ".join(map(str, job)), *np.median(times, 0), ratio])


if __name__ == "__main__":
    main()
