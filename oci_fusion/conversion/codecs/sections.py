"""The optional parts at the end of layout 3. A reader skips those whose names it does not know."""

from dataclasses import replace

import numpy as np

from oci_fusion.conversion.codecs.streams import StreamReader, StreamWriter
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import SLOTS, Changes, DeadReckoned, Report
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import MAX_AUGMENTED
from oci_fusion.solver.linalg import Array

INFLATION = "margin"  # its name in layout 3
PATH = "path"
STEP = "step"
SHARES = "noise shares"
MOST_SECTIONS = 16


def write_sections(out: StreamWriter, report: Report) -> None:
    sections = {INFLATION: _root(report.inflation)} if report.inflation.size else {}
    path = report.path
    if path:
        parts = path.since, path.poses, path.white, path.shared
        sections[PATH] = np.concatenate([np.ravel(each) for each in parts])
    changes = zip((STEP, SHARES), report.changes, strict=True)
    sections |= {name: values for name, values in changes if values.size}
    out.texts(list(sections))
    out.integers(*(each.size for each in sections.values()))
    out.doubles(*sections.values())


def read_sections(source: StreamReader, report: Report) -> Report:
    names = source.texts("sections", MOST_SECTIONS)
    dof = len(report.belief.pose)
    sections = dict(zip(names, map(source.doubles, source.integers(len(names))), strict=True))
    if INFLATION in sections:
        root = _shaped(sections, INFLATION, dof, dof)
        report = replace(report, inflation=root @ root.T)
    if PATH in sections:
        report = replace(report, path=_path(sections[PATH], dof))
    step, shares = (
        _shaped(sections, name, size) if name in sections else NOTHING
        for name, size in ((STEP, dof), (SHARES, report.observed_values))
    )
    if not all(0.0 < share <= 1.0 for share in shares.tolist()):
        raise RefusedError("out of range", f"the section {SHARES} must lie between 0 and 1")
    return replace(report, changes=Changes(step, shares)) if step.size or shares.size else report


def _path(values: Array, dof: int) -> DeadReckoned:
    since, poses, white, shared = np.split(values, np.cumsum((1, (SLOTS + 1) * dof, 2 * dof**2)))
    columns, left = divmod(len(shared), 2 * dof)
    if left or not dof <= columns <= dof + MAX_AUGMENTED:
        raise RefusedError("wrong length", f"the section {PATH} has {len(values)} values")
    shaped = poses.reshape(-1, dof), white.reshape(2, dof, dof), shared.reshape(2, dof, columns)
    return DeadReckoned(int(since[0]), *shaped)


def _root(covariance: Array) -> Array:
    """Any factor stands for a covariance, so the reader has nothing to check."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0.0))


def _shaped(sections: dict[str, Array], name: str, *shape: int) -> Array:
    try:
        return sections[name].reshape(shape)
    except ValueError:
        raise RefusedError("wrong length", f"the section {name} is not of size {shape}") from None
