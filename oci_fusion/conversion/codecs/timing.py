"""The section of a report that keeps the team's time. Its times are in nanoseconds."""

from dataclasses import replace

import numpy as np

from oci_fusion.conversion.codecs.checks import limit, shaped
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Report, TimeBase, Timing
from oci_fusion.estimator.team_clock import LATEST
from oci_fusion.settings.robot import MAX_NEIGHBORS
from oci_fusion.solver.linalg import Array

TIME = "time"
FIRST_ECHO = 3  # a column


def timing_sections(report: Report) -> dict[str, Array]:
    if report.timing is None:
        return {}
    base, lead, lag, echoes = report.timing
    columns = [base, (lead, lag), (report.frame.offset, 0), *echoes.items()]
    return {TIME: np.array(columns, float).T}


def with_timing(sections: dict[str, Array], report: Report) -> Report:
    if TIME not in sections:
        return report
    table = shaped(sections, TIME, 2, -1).T
    limit(TIME, len(table), FIRST_ECHO + MAX_NEIGHBORS)
    if len(table) < FIRST_ECHO or abs(table).max() >= LATEST:
        raise RefusedError("out of range", f"the section {TIME} is too short, or has a huge value")
    base, (lead, lag), (offset, _), *echoes = table.astype(np.int64).tolist()
    timing = Timing(TimeBase(*base), lead, lag, dict(echoes))
    return replace(report, timing=timing, frame=report.frame.shifted(offset))
