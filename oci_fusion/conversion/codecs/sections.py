"""The optional parts at the end of layout 3. A reader skips those whose names it does not know."""

from dataclasses import replace

import numpy as np

from oci_fusion.conversion.codecs.streams import StreamReader, StreamWriter
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import Report
from oci_fusion.solver.linalg import Array

MARGIN = "margin"
MOST_SECTIONS = 16


def write_sections(out: StreamWriter, report: Report) -> None:
    sections = {MARGIN: _root(report.margin)} if report.margin.size else {}
    out.texts(list(sections))
    out.integers(*(each.size for each in sections.values()))
    out.doubles(*sections.values())


def read_sections(source: StreamReader, report: Report) -> Report:
    names, dof = source.texts("sections", MOST_SECTIONS), len(report.belief.pose)
    sections = dict(zip(names, map(source.doubles, source.integers(len(names))), strict=True))
    if MARGIN in sections:
        root = _shaped(sections, MARGIN, dof, dof)
        report = replace(report, margin=root @ root.T)
    return report


def _root(covariance: Array) -> Array:
    """Any factor stands for a covariance, so the reader has nothing to check."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0.0))


def _shaped(sections: dict[str, Array], name: str, *shape: int) -> Array:
    try:
        return sections[name].reshape(shape)
    except ValueError:
        raise RefusedError("wrong length", f"the section {name} is not of size {shape}") from None
