"""Seeded runs of one scenario, on all cores."""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from typing import Any

from threadpoolctl import threadpool_limits

from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.recordings.records import Record
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.scenario import Scenario
from oci_fusion.simulation.simulator import Simulation

POLL = 0.2  # seconds

Count = Callable[[int], object]  # takes the seconds that a method has just simulated

_done: Any = None  # in a worker: the count of those seconds that all workers share


def simulate(scenario: Scenario, methods: Sequence[str], seed: int) -> Comparison:
    return _simulate(scenario, methods, seed, False)


def simulate_many(
    scenario: Scenario,
    methods: Sequence[str],
    seeds: Sequence[int],
    count: Count = lambda _: None,
    keeps_paths: bool = False,
) -> Iterator[Comparison]:
    """In the order of the seeds, so the result does not depend on the number of cores. If there are
    fewer seeds than cores, each method runs apart. `keeps_paths` concerns the first run."""
    cores = os.cpu_count() or 1
    # With clocks that are off, each method's ticks end at other times, and all need the truth.
    clocks = Simulation(scenario, seeds[0]).channel().clocks
    groups = [methods] if len(seeds) >= cores or clocks else [[each] for each in methods]
    context = multiprocessing.get_context("spawn")
    done = context.Value("q", 0)
    counted = 0
    workers = min(len(seeds) * len(groups), cores)
    pool = ProcessPoolExecutor(workers, context, _share, (done,))
    try:
        jobs = [
            [
                pool.submit(_in_worker, scenario, each, seed, keeps_paths and seed == seeds[0])
                for each in groups
            ]
            for seed in seeds
        ]
        while jobs:
            is_ready = not wait(jobs[0], POLL).not_done
            total = done.value
            count(total - counted)
            counted = total
            if is_ready:
                team = Simulation(scenario, seeds[-len(jobs)]).team
                first, *others = (each.result() for each in jobs.pop(0))
                for each in others:
                    first["methods"] |= each["methods"]
                yield Comparison(team.common, team=team, **first)
    finally:
        pool.shutdown(cancel_futures=True)


def counting_seconds(records: Iterable[Record], count: Count) -> Iterator[Record]:
    last = None
    for record in records:
        second = record.time // SECOND
        if last is not None and second > last:
            count(second - last)
        last = second
        yield record


def _share(done: Any) -> None:
    global _done
    _done = done


def _simulate(
    scenario: Scenario, methods: Sequence[str], seed: int, keeps_paths: bool
) -> Comparison:
    def count(seconds: int) -> None:
        if _done is not None:
            with _done.get_lock():
                _done.value += seconds * len(methods)

    simulation = Simulation(scenario, seed)
    records = counting_seconds(simulation.records(), count)
    with threadpool_limits(1):
        return compare(
            simulation.team, records, methods, simulation.channel, keeps_paths=keeps_paths
        )


def _in_worker(*arguments: Any) -> dict[str, Any]:
    """Returns a run's fields but its settings, since a kind of the user's may not be pickled."""
    fields = vars(_simulate(*arguments))
    return {key: value for key, value in fields.items() if key not in ("settings", "team")}
