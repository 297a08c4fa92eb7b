"""Many seeded runs of one scenario, on all cores."""

import multiprocessing
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.simulation.scenario import Scenario
from oci_fusion.simulation.simulator import Simulation


def simulate(scenario: Scenario, methods: Sequence[str], seed: int) -> Comparison:
    simulation = Simulation(scenario, seed)
    with threadpool_limits(1):
        return compare(simulation.team, simulation.records(), methods, simulation.channel)


def simulate_many(
    scenario: Scenario, methods: Sequence[str], seeds: Sequence[int]
) -> Iterator[Comparison]:
    """In the order of the seeds, so the result does not depend on the number of cores."""
    workers = min(len(seeds), os.cpu_count() or 1)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(simulate, scenario, methods), seeds)
