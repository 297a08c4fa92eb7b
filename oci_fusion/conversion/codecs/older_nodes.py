"""What nodes of releases 0.1 to 0.3 can be told. To them, any other report is one that was lost."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from oci_fusion.estimator.report import MAP_FRAME, MAX_OBSERVATIONS, ObservationBatch, Report
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.models.state import NOTHING

NOBODY = "<no robot>"  # a target that is never heard, so that no node uses the reading


def for_layout_2(report: Report) -> Report | None:
    """Such a node refuses a whole report for one unknown kind. So each value of that kind goes as
    a range to nobody, which keeps its place among the sender's noise values. It knows no
    frame but the map."""
    if report.frame != MAP_FRAME:
        return None
    if all(batch.kind in BUILT_IN for batch in report.observations):
        return report
    batches: list[ObservationBatch] = []
    for known, group in groupby(report.observations, lambda batch: batch.kind in BUILT_IN):
        run = list(group)
        batches += run if known else [_placeholders(report, run)]
    readings = sum(len(batch.targets) for batch in batches)
    fits = len(batches) <= len(BUILT_IN) and readings <= MAX_OBSERVATIONS
    return replace(report, observations=tuple(batches)) if fits else None


def for_layout_1(report: Report) -> Report | None:
    """The report as layout 1 and the plain message can hold it, or None if they cannot."""
    return None if report.glides or report.belief.has_grown else for_layout_2(report)


def _placeholders(report: Report, batches: list[ObservationBatch]) -> ObservationBatch:
    biases = np.concatenate([each.bias_scales.repeat(each.values.shape[1]) for each in batches])
    count, dof, extras = len(biases), len(report.belief.pose), len(report.belief.extras)
    return ObservationBatch(
        kind="range",
        targets=(NOBODY,) * count,
        times=np.ones(count),
        mountings=np.zeros((count, dof)),
        target_poses=np.zeros((count, dof)),
        values=np.ones((count, 1)),
        whiteners=np.ones((count, 1, 1)),
        gates=-np.ones(count),
        noise_scales=np.ones(count),
        bias_scales=biases,
        by_extras=np.zeros((count, 1, extras)) if extras else NOTHING,
    )
