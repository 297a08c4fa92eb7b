"""The page of a run: did it work, what is wrong, and what to change. One file holds it all."""

import base64
import io
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from oci_fusion import __version__
from oci_fusion.evaluation.methods.names import ABOUT
from oci_fusion.evaluation.reporting import input_plots, plots
from oci_fusion.evaluation.reporting.fault_cards import fault_cards
from oci_fusion.evaluation.reporting.metrics import is_worth_saying, table_rows
from oci_fusion.evaluation.reporting.team_map import TeamMap
from oci_fusion.evaluation.reporting.verdict import verdict
from oci_fusion.evaluation.runs.results import Comparison, RobotResult

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2 { margin: 2.2rem 0 .3rem } h3 { margin: 0; font-size: 1rem }
p { color: #444; margin: .4rem 0 } summary { cursor: pointer; font-weight: 600; padding: .3rem 0 }
.wide { overflow-x: auto } .wide img, .wide svg { width: 100%; height: auto; min-width: 34rem }
.switches { position: sticky; top: 0; background: #fff; border-bottom: 1px solid #ddd;
            padding: .5rem 0; margin-top: 2rem }
.switches label { margin-left: 1rem; white-space: nowrap; display: inline-block }
footer { margin-top: 2rem; border-top: 1px solid #ddd; font-size: .85rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .6rem 0 }
th, td { padding: .25rem .55rem; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap } th { vertical-align: bottom }
th:first-child, td:first-child { text-align: left }
.card { border-left: .35rem solid #b8c4ce; background: #f6f7f8; padding: .6rem 1rem;
        margin: .6rem 0 }
.card ul { margin: .3rem 0; padding-left: 1.2rem } .verdict { font-size: 1.15rem; color: inherit }
.good { border-color: #2e7d32; background: #eef7ee } .bad { border-color: #b3261e }
.verdict.bad { background: #fceeed } .unsure { border-color: #f0b429; background: #fdf7e7 }
.controls { display: flex; gap: 1rem } .controls input { flex: 1 }
dt { font-weight: 600; margin-top: .3rem } dd { margin: 0 0 0 1.2rem; color: #444 }
dt::before { content: ""; display: inline-block; width: .8rem; height: .8rem; margin-right: .4rem;
             background: var(--colour) }
"""
SCORES = (
    "RMSE is the true error, and the bound the error that is claimed. An honest bound has a NEES "
    "per degree of freedom of at most about 1, and covers at least about 0.95 of the true poses. "
    "Live figures are those of the output between fusions. Relative figures are those of each "
    "neighbour's pose as a robot sees it."
)
TIMELINES = (
    "What became of each input, and the largest residual of its readings in each tick, as a "
    "multiple of what the bound and its noise allow for 95 % of them."
)
MERGES = (
    "On the map, robots in one shaded area share a frame. Each frame is drawn where its robot "
    "truly started, or with no truth, where its merges put it. Each pose is scored in the frame "
    "that it names."
)
MOST_MERGES = 100
NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
BANDWIDTH = "Each method's own messages, with repeats. Those of central are to and from its centre."
MOST_TIMELINES = 40  # robots


def html_page(title: str, runs: Sequence[Comparison], summary: dict[str, Any]) -> str:
    run, (grade, text) = runs[0], verdict(summary)
    results = next(iter(run.methods.values()))
    parts = [f"<h1>{escape(title)}</h1>", f'<p class="card verdict {grade}">{escape(text)}</p>']
    if len(runs) > 1:
        parts.append(f"<p>Scores and NEES pool {len(runs)} runs; all else shows the first.</p>")
    with plots.styled():
        parts += fault_cards(run, results)
        if trials := summary.get("withheld"):
            parts.append(
                _section("With an input withheld", trials["verdict"], input_plots.trials(run))
            )
        parts += _timelines(run, results)
        parts += [
            f'<h2>The team</h2><div class="wide">{TeamMap(run).with_slider()}</div>',
            *_frames(summary),
            f"<h2>Scores</h2><p>{SCORES}</p>",
            _table(table_rows("method", summary["methods"])),
            _methods(summary["methods"]),
            f"<p>Each robot, under {summary['method']}:</p>",
            _table(table_rows("robot", summary["robots"])),
            *_figures(runs, summary),
            _provenance(summary),
        ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style><body>{''.join(parts)}</body></html>"
    )


def _frames(summary: dict[str, Any]) -> Iterator[str]:
    robots = summary["robots"].items()
    merges = [(m["time"], name, m) for name, each in robots for m in each["merges"]]
    merges.sort(key=lambda each: each[:2])
    if merges:
        rows = [[n, f"{t:.1f}", m["from"], m["to"], m["through"]] for t, n, m in merges]
        yield f"<h2>Merges</h2><p>{MERGES}</p>"
        yield _table([["robot", "time (s)", "from", "to", "through"], *rows[:MOST_MERGES]])


def _timelines(run: Comparison, results: dict[str, RobotResult]) -> Iterator[str]:
    """Robots with faults come first. In a large team only theirs are open."""
    kept = {name: r for name, r in results.items() if r.timeline and len(r.track.stamps)}
    troubled = {n for n, r in kept.items() if any(is_worth_saying(f, r) for f in r.faults)}
    if kept:
        rest = f" The first {MOST_TIMELINES} robots are shown." * (len(kept) > MOST_TIMELINES)
        yield f"<h2>Inputs over time</h2><p>{TIMELINES}{rest}</p>"
    for place, name in enumerate(sorted(kept, key=lambda n: n not in troubled)[:MOST_TIMELINES]):
        opened = " open" * (place < max(min(len(troubled), plots.MOST_ROBOTS), 1))
        image = _image(f"The inputs of {name}", input_plots.inputs_of(run, kept[name]))
        yield f"<details{opened}><summary>{escape(name)}</summary>{image}</details>"


def _figures(runs: Sequence[Comparison], summary: dict[str, Any]) -> Iterator[str]:
    run, first = runs[0], summary["method"]
    shown = f" The first {plots.MOST_ROBOTS} robots." * (len(summary["robots"]) > plots.MOST_ROBOTS)
    yield f"<section>{_switches(run.methods)}"
    about = f"Ellipses are the 3-sigma bounds of {first}.{shown}"
    yield _section("Paths", about, plots.paths(run), _vector_image)
    about = "A solid line should stay below its dotted one."
    yield _section("Error and bound", about, plots.errors(run), _vector_image)
    if "relative_position_rmse" in summary:
        about = "Where each robot has its neighbours, in its own frame: the mean over them."
        yield _section("Relative error and bound", about, plots.relative(run), _vector_image)
    if run.truth:
        about = "An exact filter lies in the grey band 95 % of the time. Above it is overconfident."
        yield _section("NEES", about, plots.nees(runs), _vector_image)
    yield "</section>"
    if any(result.learned for result in [*run.methods[first].values()][: plots.MOST_ROBOTS]):
        about = "Each sensor's errors as they are learned, with two standard deviations."
        yield _section("Calibration", about, plots.learned(run))
    if "tick_ms_mean" in summary:
        if len(summary["robots"]) > 1:
            yield _section("Links", f"The reports that {first} fused.", plots.links(run))
        yield _section("Solve time and bandwidth", BANDWIDTH, plots.costs(summary))


def _methods(names: Iterable[str]) -> str:
    entry = '<dt style="--colour: {}">{}</dt><dd>{}</dd>'
    return f"<dl>{''.join(entry.format(plots.COLOURS[n], n, ABOUT[n]) for n in names)}</dl>"


def _table(rows: list[list[str]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = row(rows[0], "th") + "".join(row(cells, "td") for cells in rows[1:])
    return f'<div class="wide"><table>{body}</table></div>'


def _image(about: str, figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<div class="wide"><img alt="{escape(about)}" src="{source}"></div>'


def _vector_image(about: str, figure: Figure) -> str:
    """Inline, so that the switches can hide each method's lines."""
    figure.savefig(image := io.StringIO(), format="svg", metadata=NO_METADATA)
    svg = image.getvalue().partition("<svg")[2].replace('<g id="method-', '<g class="method-')
    return f'<div class="wide"><svg role="img" aria-label="{escape(about)}"{svg}</div>'


def _section(
    heading: str, about: str, figure: Figure, image: Callable[[str, Figure], str] = _image
) -> str:
    return f"<h2>{heading}</h2><p>{escape(about)}</p>{image(heading, figure)}"


def _switches(methods: Collection[str]) -> str:
    """They stay in view above the plots that they act on."""
    rule = "section:has(#show-{0}:not(:checked)) .method-{0} {{ display: none }}"
    box = '<label><input type="checkbox" id="show-{}" checked style="accent-color: {}">{}</label>'
    boxes = "".join(box.format(name, plots.COLOURS[name], name) for name in methods)
    switches = (
        f'<style>{"".join(map(rule.format, methods))}</style><p class="switches">Show {boxes}</p>'
    )
    return switches * (len(methods) > 1)


def _provenance(summary: dict[str, Any]) -> str:
    command = (
        f" The command was <code>{escape(summary['command'])}</code>."
        if summary.get("command")
        else ""
    )
    seed = f" The seed was {summary['seed']}." if "seed" in summary else ""
    return f"<footer><p>Made by oci_fusion {__version__}.{command}{seed}</p></footer>"
