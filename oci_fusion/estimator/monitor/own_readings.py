"""The robot's own readings in a tick's evidence, with what the self-check had done to each."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.monitor.evidence import Evidence
from oci_fusion.estimator.monitor.scores import OwnValues
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.observation_buffer import Key, by_first_value
from oci_fusion.estimator.report import Report
from oci_fusion.solver.linalg import Array


class Weighed(NamedTuple):
    widening: Array | float = 1.0  # of each value's deviation. The gate widens with it.
    discount: float = 1.0  # on the white variance, for a lean. The gate stays.
    doubt: float = 1.0  # likewise, for this reading's leap


class OwnReading(NamedTuple):
    observation: Observation
    whitener: Array  # as reported
    rows: slice
    mark: Hashable
    widening: Array

    @property
    def key(self) -> Key:
        return self.observation.source, self.observation.target


def own_readings(
    evidence: Evidence, report: Report, taken: Sequence[Observation], weighed: Mapping[int, Weighed]
) -> tuple[list[OwnReading], OwnValues]:
    """`weighed` is by first value."""
    observations = by_first_value(taken)
    whiteners = (whitener for batch in report.observations for whitener in batch.whiteners)
    reported = dict(zip(observations, whiteners, strict=True))
    widening, discount = np.ones(len(evidence.noise)), np.zeros(len(evidence.noise))
    own, keys = [], {}
    for index, heard in enumerate(evidence.readings):
        if heard.observer == evidence.own:
            first, rows = heard.first_value, heard.rows
            own.append(
                OwnReading(observations[first], reported[first], rows, heard.mark, widening[rows])
            )
            keys[index] = own[-1].key
            if how := weighed.get(first):
                widening[rows] = how.widening
                discount[rows] = evidence.noise[rows] * (1 - 1 / how.discount)
    return own, OwnValues(keys, widening, discount)
