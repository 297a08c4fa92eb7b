"""The page of a run: one HTML file with everything inside it."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice
from typing import Any

from matplotlib.figure import Figure

from oci_fusion.evaluation.reporting import plots
from oci_fusion.evaluation.reporting.metrics import table_rows
from oci_fusion.evaluation.reporting.team_map import TeamMap
from oci_fusion.evaluation.runs.results import Comparison

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
.controls { display: flex; gap: 1rem } .controls input { flex: 1 } svg { margin-top: 1rem }
img { max-width: 100% } p { color: #444 } h2 { margin: 2rem 0 0 }
"""
BANDWIDTH = "With repeats. The baselines send OCI's report here, though they could do with less."


def html_page(title: str, runs: Sequence[Comparison], summary: dict[str, Any]) -> str:
    run, first = runs[0], summary["method"]
    shown = (
        f"Figures show the first {plots.MOST_ROBOTS} robots. "
        if len(summary["robots"]) > plots.MOST_ROBOTS
        else ""
    )
    pooled = (
        f"Tables and NEES pool {len(runs)} runs; other figures show the first. "
        if len(runs) > 1
        else ""
    )
    parts = [
        f"<h1>{escape(title)}</h1>",
        "<p>An honest bound has a NEES per degree of freedom of at most about 1, and covers at "
        f"least about 0.95 of the true poses. {pooled}{shown}</p>",
        _table(table_rows("method", summary["methods"])),
        f"<h2>The team under {escape(first)}</h2>{TeamMap(run).with_slider()}",
        f"<h2>Robots under {escape(first)}</h2>",
        _table(table_rows("robot", summary["robots"])),
    ]
    with plots.styled():
        parts += [
            _section("Paths", f"Ellipses are the 3-sigma bounds of {first}.", plots.paths(run)),
            _section(
                "Error and bound",
                "A solid line should stay below its dotted one.",
                plots.errors(run),
            ),
        ]
        if run.truth:
            about = "Grey is an exact filter's 95 % band. Above it is overconfident."
            parts.append(_section("NEES", about, plots.nees(runs)))
        shown_robots = islice(run.methods[first].values(), plots.MOST_ROBOTS)
        if any(result.learned for result in shown_robots):
            about = "Each sensor's errors as they are learned, with two standard deviations."
            parts.append(_section("Calibration", about, plots.learned(run)))
        if "tick_ms_mean" in summary:
            parts += [
                _section("Links", f"The reports that {first} fused.", plots.links(run)),
                _section("Solve time and bandwidth", BANDWIDTH, plots.costs(summary)),
            ]
    if summary["warnings"]:
        items = "".join(f"<li>{escape(warning)}</li>" for warning in summary["warnings"])
        parts.append(f"<h2>Warnings</h2><ul>{items}</ul>")
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style><body>{''.join(parts)}</body></html>"
    )


def _table(rows: list[list[str]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"


def _section(heading: str, about: str, figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<h2>{heading}</h2><p>{escape(about)}</p><img alt="{heading}" src="{source}">'
