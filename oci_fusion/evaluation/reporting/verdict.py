"""Whether a run worked, in words."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from oci_fusion.evaluation.runs.results import Comparison

GOOD, UNSURE, BAD = "good", "unsure", "bad"
FEWEST_TRIALS, FEWEST_READINGS = 10, 100
HONEST, TOO_SMALL = 0.9, 0.8  # coverages. One run's errors are few and alike, so it scatters.


class Verdict(NamedTuple):
    grade: str
    text: str


def withheld(runs: Sequence[Comparison]) -> dict[str, Any]:
    """The first method's trials, pooled over the robots."""
    results = [result for run in runs for result in next(iter(run.methods.values())).values()]
    trials = np.reshape([trial[1:] for result in results for trial in result.trials], (-1, 2))
    plan, count, agree = runs[0].withholding, len(trials), int((trials[:, 0] <= 1).sum())
    assert plan is not None
    agreed = sum((result.agreed for result in results), Counter[bool]())
    in_use = agreed[True] / agreed.total() if agreed else None
    grade, text = _by_trials(agree, count)
    # A gap widens the bound, and so hides an input that states too little noise.
    if (
        grade != BAD
        and in_use is not None
        and in_use < HONEST
        and agreed.total() >= FEWEST_READINGS
    ):
        grade = BAD if in_use < TOO_SMALL else UNSURE
        text = f"But between the gaps only {in_use:.0%} do: this input is noisier than it states."
    return {
        "input": plan.input,
        "gap": plan.gap,
        "trials": count,
        "share": agree / count if count else None,
        "share_in_use": in_use,
        "rms_miss": float(np.sqrt(np.mean(trials[:, 1] ** 2))) if count else None,
        "grade": grade,
        "verdict": f"After {plan.gap:g} s without {plan.input}, {agree} of {count} readings agree "
        f"with the bound{f' ({agree / count:.0%})' if count else ''}. {text}",
    }


def verdict(summary: dict[str, Any]) -> Verdict:
    robots = summary["robots"]
    if unplaced := [name for name, each in robots.items() if not each["ticks"]]:
        return Verdict(BAD, f"No pose was found for {_some(unplaced)}.")
    if "coverage95" in summary:
        return _by_truth(summary)
    if "withheld" in summary:
        return Verdict(summary["withheld"]["grade"], summary["withheld"]["verdict"])
    text = "Every robot has a pose, but there is no truth to judge it by. Test it with --withhold."
    return Verdict(UNSURE, text)


def _by_trials(agree: int, count: int) -> Verdict:
    """An honest bound lets 95 % agree."""
    if count and agree < HONEST * count and bdtr(agree, count, 0.95) < 0.01:
        return Verdict(BAD, "The bound is too small, or this input is noisier than it states.")
    if count < FEWEST_TRIALS:
        return Verdict(UNSURE, "That is too few to tell: record longer, or lower --withhold-for.")
    if agree < HONEST * count:
        return Verdict(UNSURE, "That is a little low, but may be chance: record longer.")
    return Verdict(GOOD, "The bound can be trusted, as far as this input can see.")


def _by_truth(summary: dict[str, Any]) -> Verdict:
    coverage, robots = summary["coverage95"], summary["robots"]
    figures = (
        f"The error is {summary['position_rmse']:.2g} m against a bound of "
        f"{summary['position_bound']:.2g} m, whose 95 % region holds {coverage:.0%} of true poses."
    )
    short = [name for name, each in robots.items() if each.get("coverage95", 1.0) < TOO_SMALL]
    if coverage < TOO_SMALL:
        return Verdict(BAD, f"The bound is too small. {figures}")
    if short or coverage < HONEST:
        whose = f" for {_some(short)}" * bool(short)
        return Verdict(UNSURE, f"The bound is somewhat too small{whose}. {figures}")
    return Verdict(GOOD, f"The bound can be trusted. {figures}")


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
