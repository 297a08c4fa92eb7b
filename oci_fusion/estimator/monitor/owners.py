"""Whose fault each reading may show: its input's, its link's, its landmark's or its robots'."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.monitor.constants import MOST_OWNERS
from oci_fusion.estimator.monitor.faults import Owner, learned_of
from oci_fusion.estimator.monitor.table import Part
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import position_of
from oci_fusion.models.state import NamedSizes


def owners_of(
    outcome: Outcome, kinds: Sequence[Innovations], taken: Mapping[int, Observation]
) -> tuple[dict[Owner, list[int]], list[tuple[Observation, slice]], list[int]]:
    """The rows of each owner's values, those of this robot's own readings, and each one's size.

    Reports do not name landmarks, so one is known by its listed place.
    """
    rows_of, own, sizes, top = defaultdict[Owner, list[int]](list), [], list[int](), 0
    for readings in kinds:
        size, places = readings.innovation.shape[1], position_of(readings.offsets[:, 1])
        columns = readings.observer, readings.target, readings.first_value, places.round(2) + 0.0
        for observer, target, first, place in zip(*(e.tolist() for e in columns), strict=True):
            report, source, rows = outcome.reports[observer], "", range(top, top := top + size)
            if observer == outcome.own:
                own.append((taken[first], slice(rows.start, rows.stop)))
                source = taken[first].source
            seen = tuple(place) if target == MAP else outcome.reports[target].name.robot
            names = report.belief.extra_names
            for owner in _owners(report.name.robot, source, readings.kind, seen, names):
                rows_of[owner] += rows
        sizes += [size] * len(places)
    return dict(rows_of), own, sizes


@lru_cache(MOST_OWNERS)
def _owners(
    robot: str, source: str, kind: str, target: str | tuple[float, ...], extra_names: NamedSizes
) -> tuple[Owner, ...]:
    if KINDS[kind].absolute:
        return Owner(Part.FIX, robot, source, kind), Owner(Part.ROBOT, robot)
    sensor = Owner(Part.SENSOR, robot, source, kind, "", learned_of(extra_names, source))
    if isinstance(target, str):
        ends = [Owner(part, each) for part in (Part.ROBOT, Part.TIME) for each in (robot, target)]
    else:
        target = str(list(target))
        ends = [Owner(Part.ROBOT, robot), Owner(Part.LANDMARK, target=target)]
    return sensor, Owner(Part.LINK, robot, source, kind, target), *ends
