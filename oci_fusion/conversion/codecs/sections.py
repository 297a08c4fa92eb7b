"""The optional parts at the end of layout 3. A reader skips those whose names it does not know."""

from dataclasses import replace

import numpy as np

from oci_fusion.conversion.codecs.checks import limit, root_of, shaped
from oci_fusion.conversion.codecs.standing import read_standing, standing_sections
from oci_fusion.conversion.codecs.streams import StreamReader, StreamWriter
from oci_fusion.conversion.codecs.timing import timing_sections, with_timing
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import MAX_MEASUREMENTS, SLOTS, Changes, DeadReckoned, Report
from oci_fusion.models.map_errors import MapErrors
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import MAX_AUGMENTED
from oci_fusion.solver.linalg import Array

INFLATION = "margin"  # its name in layout 3
PATH = "path"
STEP = "step"
SHARES = "noise shares"
STATE_MAP = "map errors of the state"
VALUES_MAP = "map errors of the values"
MOST_SECTIONS = 16
MOST_MAP_ERRORS = 6 * MAX_MEASUREMENTS
MAP_BITS = 8  # of each Jacobian's mantissa. The other bits are zero, and so are deflated away.


def write_sections(out: StreamWriter, report: Report) -> None:
    sections = {INFLATION: root_of(report.inflation)} if report.inflation.size else {}
    path = report.path
    if path:
        parts = path.since, path.poses, path.white, path.shared
        sections[PATH] = np.concatenate([np.ravel(each) for each in parts])
    changes = zip((STEP, SHARES), report.changes, strict=True)
    sections |= {name: values for name, values in changes if values.size}
    for name, errors in (STATE_MAP, report.belief.map_errors), (VALUES_MAP, report.map_errors):
        if errors.keys:
            mantissas, exponents = np.frexp(errors.jacobian)
            rounded = np.ldexp(np.rint(np.ldexp(mantissas, MAP_BITS)), exponents - MAP_BITS)
            sections[name] = np.vstack((errors.keys, rounded))
    sections |= standing_sections(report.standing, report.tick) | timing_sections(report)
    out.texts(list(sections))
    out.integers(*(each.size for each in sections.values()))
    out.doubles(*sections.values())


def read_sections(source: StreamReader, report: Report) -> Report:
    names = source.texts("sections", MOST_SECTIONS)
    dof = len(report.belief.pose)
    sections = dict(zip(names, map(source.doubles, source.integers(len(names))), strict=True))
    if INFLATION in sections:
        root = shaped(sections, INFLATION, dof, dof)
        report = replace(report, inflation=root @ root.T)
    if PATH in sections:
        report = replace(report, path=_path(sections[PATH], dof))
    if STATE_MAP in sections:
        errors = _map_errors(sections, STATE_MAP, len(report.belief.bound))
        report = replace(report, belief=replace(report.belief, map_errors=errors))
    if VALUES_MAP in sections:
        report = replace(
            report, map_errors=_map_errors(sections, VALUES_MAP, report.observed_values)
        )
    report = replace(report, standing=read_standing(sections, report.tick, dof))
    report = with_timing(sections, report)
    step, shares = (
        shaped(sections, name, size) if name in sections else NOTHING
        for name, size in ((STEP, dof), (SHARES, report.observed_values))
    )
    if not all(0.0 < share <= 1.0 for share in shares.tolist()):
        raise RefusedError("out of range", f"the section {SHARES} must lie between 0 and 1")
    return replace(report, changes=Changes(step, shares)) if step.size or shares.size else report


def _map_errors(sections: dict[str, Array], name: str, rows: int) -> MapErrors:
    table = shaped(sections, name, 1 + rows, -1)
    keys = tuple(map(int, table[0].tolist()))
    limit(name, len(keys), MOST_MAP_ERRORS)
    if len(set(keys)) < len(keys):
        raise RefusedError("wrong length", f"the section {name} names an error twice")
    return MapErrors(keys, table[1:])


def _path(values: Array, dof: int) -> DeadReckoned:
    since, poses, white, shared = np.split(values, np.cumsum((1, (SLOTS + 1) * dof, 2 * dof**2)))
    columns, left = divmod(len(shared), 2 * dof)
    if left or not dof <= columns <= dof + MAX_AUGMENTED:
        raise RefusedError("wrong length", f"the section {PATH} has {len(values)} values")
    parts = poses.reshape(-1, dof), white.reshape(2, dof, dof), shared.reshape(2, dof, columns)
    return DeadReckoned(int(since[0]), *parts)
