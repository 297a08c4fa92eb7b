"""The page of a run: did it work, what is wrong, and what to change. One file holds it all."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from markupsafe import Markup
from matplotlib.figure import Figure

from oci_fusion import __version__
from oci_fusion.evaluation.methods.names import ABOUT
from oci_fusion.evaluation.reporting import input_plots, plots
from oci_fusion.evaluation.reporting.fault_cards import fault_cards
from oci_fusion.evaluation.reporting.metrics import table_rows
from oci_fusion.evaluation.reporting.team_map import TeamMap
from oci_fusion.evaluation.reporting.templating import render
from oci_fusion.evaluation.reporting.usefulness import is_worth_saying
from oci_fusion.evaluation.reporting.verdict import verdict
from oci_fusion.evaluation.runs.results import Comparison, RobotResult

MOST_MERGES = 100
MOST_TIMELINES = 40  # robots
MOST_LISTED = 6  # findings on a card, before the rest is folded
NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
USUAL_FIGURES = 6  # beside the timelines

Count = Callable[[int], object]  # is called after each figure, with their expected number


def html_page(
    title: str, runs: Sequence[Comparison], summary: dict[str, Any], count: Count = lambda _: None
) -> str:
    run = runs[0]
    results = next(iter(run.methods.values()))
    timelines = _timelines(results)
    total = min(len(timelines), MOST_TIMELINES) + USUAL_FIGURES

    def counted(draw: Callable[[Figure], str], figure: Figure) -> str:
        drawn = draw(figure)
        count(total)
        return drawn

    with plots.styled():
        page = render(
            "page.html",
            title=title,
            version=__version__,
            runs=runs,
            run=run,
            summary=summary,
            verdict=verdict(summary),
            cards=fault_cards(run, results),
            timelines=timelines,
            team_map=TeamMap(run),
            merges=_merges(summary),
            calibrates=any(each.learned for each in [*results.values()][: plots.MOST_ROBOTS]),
            about_methods=ABOUT,
            most_listed=MOST_LISTED,
            most_timelines=MOST_TIMELINES,
            plots=plots,
            input_plots=input_plots,
            table_rows=table_rows,
            png=partial(counted, _png),
            svg=partial(counted, _svg),
        )
    return str(page)


def _merges(summary: dict[str, Any]) -> list[list[str]]:
    """Returns the rows of the table of merges, in the order of time."""
    robots = summary["robots"].items()
    merges = [(merge["time"], name, merge) for name, each in robots for merge in each["merges"]]
    merges.sort(key=lambda each: each[:2])
    return [
        [name, f"{time:.1f}", merge["from"], merge["to"], merge["through"]]
        for time, name, merge in merges[:MOST_MERGES]
    ]


def _timelines(results: dict[str, RobotResult]) -> list[tuple[str, RobotResult, bool]]:
    """Returns each robot that has a timeline, and whether that is unfolded. Robots with faults
    come first, and only theirs are."""
    kept = {name: r for name, r in results.items() if r.timeline and len(r.track.stamps)}
    troubled = {n for n, r in kept.items() if any(is_worth_saying(f, r) for f in r.faults)}
    unfolded = max(min(len(troubled), plots.MOST_ROBOTS), 1)
    ordered = sorted(kept, key=lambda name: name not in troubled)
    return [(name, kept[name], place < unfolded) for place, name in enumerate(ordered)]


def _png(figure: Figure) -> str:
    image = io.BytesIO()
    plots.save(figure, image, format="png", dpi=130)
    return base64.b64encode(image.getvalue()).decode()


def _svg(figure: Figure) -> Markup:
    """Returns the element without its opening `<svg`. Matplotlib has escaped its texts."""
    image = io.StringIO()
    plots.save(figure, image, format="svg", metadata=NO_METADATA)
    element = image.getvalue().partition("<svg")[2]
    return Markup(element.replace('<g id="method-', '<g class="method-'))
