"""What the commands that run a team share: methods, progress, outputs and printing."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from oci_fusion import __version__
from oci_fusion.evaluation.reporting.metrics import summarise, table_rows
from oci_fusion.evaluation.runs.monte_carlo import counting_seconds
from oci_fusion.evaluation.runs.offline import METHODS, Sink
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.recordings.bags import writing_bag
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.staging import staged
from oci_fusion.settings.checks import require_choice
from oci_fusion.settings.fields import SettingsError

T = TypeVar("T")
PATIENCE = 10  # seconds
WIDEST = 100  # columns


def chosen_methods(given: list[str] | None, default: Sequence[str]) -> list[str]:
    names = [name.strip() for each in given or default for name in each.split(",")]
    for name in names:
        require_choice("--method", name, (*METHODS, "all"))
    return list(dict.fromkeys(m for name in names for m in (METHODS if name == "all" else [name])))


def progress(items: Iterable[T], total: int | None, unit: str) -> Iterable[T]:
    return progress_bar(items, total, unit)


def progress_in_time(records: Iterable[Record], duration: float) -> Iterator[Record]:
    with progress_bar(None, round(duration), "s") as bar:
        yield from counting_seconds(records, bar.update)


def progress_bar(items: Iterable[Any] | None, total: int | None, unit: str) -> Any:
    """A bar on standard error; if that is no terminal, only for long runs and rarely redrawn."""
    if sys.stderr.isatty():
        return tqdm(items, total=total, unit=f" {unit}", leave=False)
    return _LateBar(items, total=total, unit=f" {unit}", leave=False, mininterval=PATIENCE)


class _LateBar(tqdm):
    """The tqdm of Ubuntu 22.04 has no `delay`."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        is_due = hasattr(self, "start_t") and self.format_dict["elapsed"] >= PATIENCE
        return bool(is_due and super().display(msg, pos))


def run_and_report(
    arguments: Namespace,
    title: str,
    inputs: list[Path],
    run: Callable[[Sink | None], list[Comparison]],
    seed: int = 0,
) -> None:
    out = arguments.out
    if arguments.bag and out is None:
        raise SettingsError("--bag needs --out")
    with ExitStack() as stack:
        names = ["report.html", "summary.json", "team.svg", *(["bag"] if arguments.bag else [])]
        scratch = out and stack.enter_context(staged(out, names, inputs))
        runs = run(
            stack.enter_context(writing_bag(scratch / "bag")).write if arguments.bag else None
        )
        command = arguments.command_line
        summary = summarise(runs) | {"version": __version__, "command": command, "seed": seed}
        if scratch:
            from oci_fusion.evaluation.reporting.export import (
                write_results,  # Matplotlib is slow to load
            )

            with progress_bar(None, None, "figures") as bar:
                write_results(scratch, title, runs, summary, partial(_count_figures, bar))
    print_summary(summary, arguments.json)
    if out and not arguments.json:
        print(f"report: {out / 'report.html'}")


def _count_figures(bar: Any, total: int) -> None:
    bar.total = max(total, bar.n + 1)
    bar.update()


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_table(table_rows("method", summary["methods"], with_live=False))
        if "withheld" in summary and "coverage95" in summary:  # else the verdict holds it
            print(printable(summary["withheld"]["verdict"]))
        print(printable(summary["verdict"]))
    for warning in summary["warnings"]:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = "  " if sum(widths) + 2 * (len(widths) - 1) <= WIDEST else " "
    for first, *rest in rows:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print(printable(gap.join((first.ljust(widths[0]), *cells))))


def printable(text: str) -> str:
    """Names from a bag must not steer the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
