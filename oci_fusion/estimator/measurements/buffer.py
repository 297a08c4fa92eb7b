"""The robot's own measurements, held until their tick closes."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import accumulate, product
from typing import NamedTuple

from oci_fusion.estimator.fusion.gating import Gated
from oci_fusion.estimator.health import GATED, Health, RefusedError
from oci_fusion.estimator.measurements.association import are_apart
from oci_fusion.estimator.measurements.correlated_noise import CorrelatedNoise
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.report import MAX_MEASUREMENTS, Ranges
from oci_fusion.settings.checks import is_name
from oci_fusion.settings.robot import SECOND, Settings

MAX_WAITING = 4 * MAX_MEASUREMENTS  # targets per tick
MAX_LATENESS = 2 * SECOND  # of a measurement of the map, beyond sensor_lag
WIDE_GATE = 0.999
MAX_CANDIDATES = 8

Key = tuple[str, str]  # input and target
Series = tuple[str, str, str]  # the same, and the link
Choose = Callable[[Sequence[Measurement]], Measurement | None]


class GateVerdict(NamedTuple):
    measurement: Measurement
    innovation: list[float]  # whitened
    passed: bool


class MeasurementBuffer:
    """Keeps the newest measurements of each series, and hands them out by tick."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._ticks: dict[int, dict[Series, dict[int, Measurement]]] = {}
        self._used: dict[int, dict[Series, set[int]]] = {}  # stamps by tick, while they could recur
        self._refused: set[Series] = set()
        self._noises: dict[Series, CorrelatedNoise] = {}
        self._ranges: tuple[int, dict[int, tuple[str, float]]] = 0, {}  # by their first value
        self._ambiguous: dict[tuple[Series, int], list[Measurement]] = {}  # by their stamp
        self.taken: list[Measurement] = []
        self.withheld: list[Measurement] = []

    def add(self, measurement: Measurement) -> None:
        settings = self._settings
        source = self._settings.sensors[measurement.source]
        if not source.kind.absolute and not is_name(measurement.target):
            raise RefusedError("no target", "name a robot or landmark in the message or `target`")
        if measurement.target == settings.robot_name:
            raise RefusedError("observes itself")
        tick = -(-measurement.stamp // settings.period_ns)
        key = measurement.series
        waiting = self._ticks.setdefault(tick, {})
        used = self._used.get(tick, {}).get(key, ())
        if key not in waiting and len(waiting) >= MAX_WAITING:
            raise RefusedError("too many", f"more than {MAX_WAITING} targets in one tick")
        measurements = waiting.setdefault(key, {})
        first = measurements.get(measurement.stamp)
        if first and are_apart(self._settings, first, measurement):
            candidates = self._ambiguous.setdefault((key, first.stamp), [first])
            candidates += [measurement][: MAX_CANDIDATES - len(candidates)]
            return
        if measurement.stamp in measurements or measurement.stamp in used:
            raise RefusedError("repeated")
        measurements[measurement.stamp] = measurement
        if len(measurements) + len(used) > source.max_per_tick:
            self._ambiguous.pop((key, min(measurements)), None)
            del measurements[min(measurements)]

    def take(
        self,
        tick: int,
        since: int = 0,
        can_fuse: Callable[[Measurement], bool] = bool,
        choose: Choose = lambda _: None,
    ) -> list[Measurement]:
        """Returns the measurements up to this tick, grouped by kind, in an order that arrival does
        not affect.

        Late ones are left out if they were made before `since`. Those that cannot be fused are set
        aside as `withheld`. `choose` takes one of those that name one target at one time.
        """
        period = self._settings.period_ns
        inputs = self._settings.sensors
        taken = []
        for due in [each for each in self._ticks if each <= tick]:
            for key, measurements in self._ticks.pop(due).items():
                self._used.setdefault(due, {}).setdefault(key, set()).update(measurements)
                taken += [
                    each for each in measurements.values() if due == tick or each.stamp > since
                ]
        if self._ambiguous:
            taken = list(filter(None, (self._associated(each, choose) for each in taken)))
            self._ambiguous = {
                k: each for k, each in self._ambiguous.items() if k[1] > tick * period
            }
        oldest = tick - 3 - MAX_LATENESS // period
        self._used = {due: stamps for due, stamps in self._used.items() if due >= oldest}
        taken.sort(key=lambda each: (bool(each.target), -each.stamp, each.source, each.target))
        for dropped in taken[MAX_MEASUREMENTS:]:
            detail = f"a report holds {MAX_MEASUREMENTS} observations"
            self._health.note(inputs[dropped.source].topic, "too many", detail)
        # A narrow gate refuses good measurements just when the error is large, and would go on so.
        self.taken = [
            each._replace(least_gate=WIDE_GATE) if each.series in self._refused else each
            for each in sorted(taken[:MAX_MEASUREMENTS], key=lambda each: inputs[each.source].type)
        ]
        if any(source.noise_time for source in inputs.values()):
            self.taken = self._allow_for_correlation(self.taken, tick)
        self.withheld = [each for each in self.taken if not can_fuse(each)]
        self.taken = list(filter(can_fuse, self.taken))
        return self.taken

    def _associated(self, measurement: Measurement, choose: Choose) -> Measurement | None:
        candidates = self._ambiguous.get((measurement.series, measurement.stamp))
        if not candidates:
            return measurement
        chosen = choose(candidates)
        outcome = "the one that fits is used" if chosen else "none is used, since none stands out"
        detail = f"{measurement.target} was seen twice at once, in different places; {outcome}"
        self._health.note(self._settings.sensors[measurement.source].topic, "duplicate id", detail)
        return chosen

    def _allow_for_correlation(self, taken: list[Measurement], tick: int) -> list[Measurement]:
        """Inflates the variances of measurements whose noise is correlated in time.

        A measurement that a newer one of its series has overtaken is left out.
        """
        settings = self._settings
        series = defaultdict(list)
        for each in taken:
            if settings.sensors[each.source].noise_time:
                series[each.series].append(each.stamp)
        factors: dict[tuple[Series, int], float] = {}
        for key, stamps in series.items():
            source = settings.sensors[key[0]]
            if key not in self._noises and len(self._noises) >= MAX_WAITING:
                self._noises = {
                    k: each for k, each in self._noises.items() if not each.is_forgotten(stamps[0])
                }
            noise = self._noises.setdefault(
                key, CorrelatedNoise(source.noise_time, settings.period)
            )
            newer = sorted(s for s in stamps if noise.latest is None or s > noise.latest)
            if newer:
                factors |= zip(product([key], newer), noise.variances(newer, tick), strict=True)
            for _ in range(len(stamps) - len(newer)):
                self._health.note(source.topic, "repeated or out of order")
        return [
            each._replace(variance_inflation=factors.get((each.series, each.stamp), 1.0))
            for each in taken
            if each.series not in series or (each.series, each.stamp) in factors
        ]

    def swap_ranges(self, tick: int) -> Ranges:
        """Returns the last tick's ranges to robots, less known copies.

        This tick's take their place.
        """
        last, earlier = self._ranges
        settings = self._settings
        ranges = {
            first: (each.target, (each.stamp - tick * settings.period_ns) / settings.period_ns)
            for first, each in by_first_value(self.taken).items()
            if settings.sensors[each.source].kind.symmetric
            and each.target not in settings.landmarks
        }
        self._ranges = tick, ranges
        return tuple(earlier.values()) if last == tick - 1 else ()

    def count_gated(self, gated: Gated, own: int, heard: Collection[str] = ()) -> list[GateVerdict]:
        """Counts what the gate made of the robot's own measurements, and returns its verdicts."""
        unused = by_first_value(self.taken)
        refused = set()
        verdicts = []
        for measurements, passed in gated:
            mine = measurements.observer == own
            own_rows = (
                part[mine].tolist()
                for part in (measurements.first_value, passed, measurements.innovation)
            )
            for first, ok, innovation in zip(*own_rows, strict=True):
                measurement = unused.pop(first)
                verdicts.append(GateVerdict(measurement, innovation, ok))
                topic = self._settings.sensors[measurement.source].topic
                self._refused.discard(measurement.series)
                if ok:
                    self._health.fused[topic] += 1
                else:
                    self._health.note(topic, GATED)
                    refused.add(measurement.series)
        self._refused = refused | (self._refused if len(self._refused) < MAX_WAITING else set())
        for first, measurement in unused.items():
            if measurement.target in heard:
                self._ranges[1].pop(first, None)
        return verdicts


def by_first_value(measurements: Sequence[Measurement]) -> dict[int, Measurement]:
    """Keys the measurements by where their values begin among all that the report holds."""
    firsts = accumulate((len(each.values) for each in measurements), initial=0)
    return dict(zip(firsts, measurements, strict=False))
