"""Whether a run worked, in words: is the bound honest, and is the result useful?"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from oci_fusion.evaluation.runs.results import Comparison

GOOD = "good"
UNSURE = "unsure"
BAD = "bad"
TRUSTED = "The bound can be trusted"
FEWEST_TRIALS = 10
FEWEST_READINGS = 100
# Coverages. One run's errors are few and alike, so it scatters.
HONEST = 0.9
TOO_SMALL = 0.8
HIGH_NEES = 1.25  # per degree of freedom
LOOSE = 5.0  # times the error: a wider bound holds, but says little
IN_THE_TEAM = 0.9  # share of its ticks. Starting and recovering take a few.
GAIN = 0.9  # of odometry's error, below which fusion counts as better


class Verdict(NamedTuple):
    grade: str
    text: str


def withheld(runs: Sequence[Comparison]) -> dict[str, Any]:
    """The first method's trials, pooled over the robots."""
    results = [result for run in runs for result in next(iter(run.methods.values())).values()]
    trials = np.reshape([trial[1:] for result in results for trial in result.trials], (-1, 2))
    plan = runs[0].withholding
    count = len(trials)
    agree = int((trials[:, 0] <= 1).sum())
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
    """It is good only if both answers are."""
    robots = summary["robots"]
    unplaced = [name for name, each in robots.items() if not each["ticks"]]
    if unplaced:
        return Verdict(BAD, f"No pose was found for {_some(unplaced)}.")
    honesty = _honesty(summary)
    lacking = [*_shortcomings(summary)]
    grade = max((honesty.grade, *(each.grade for each in lacking)), key=(GOOD, UNSURE, BAD).index)
    texts = [each.text for each in lacking] or _achievements(summary.get("usefulness", {}))
    faults = summary.get("usefulness", {}).get("faults", {})
    if faults:
        named = [f"{cause} ({_some(robots)})" for cause, robots in faults.items()]
        texts.append(f"There were warnings of: {_some(named)}.")
    if lacking and honesty.grade == GOOD:  # the worse news comes first
        return Verdict(grade, " ".join((*texts, honesty.text.replace(TRUSTED, "The bound holds"))))
    return Verdict(grade, " ".join((honesty.text, *texts)))


def _honesty(summary: dict[str, Any]) -> Verdict:
    if "coverage95" in summary:
        return _by_truth(summary)
    if "withheld" in summary:
        return Verdict(summary["withheld"]["grade"], summary["withheld"]["verdict"])
    return Verdict(UNSURE, "There is no truth to judge the bound by. Test it with --withhold.")


def _shortcomings(summary: dict[str, Any]) -> Iterator[Verdict]:
    found = summary.get("usefulness", {})
    if found.get("readings_fused") == 0:
        yield Verdict(BAD, "No reading was fused, so nothing corrected the poses.")
    else:
        names = found.get("inputs_never_fused")
        if names:
            yield Verdict(UNSURE, f"No reading of {_some(names)} was fused.")
        names = found.get("inputs_mostly_refused")
        if names:
            yield Verdict(UNSURE, f"Most readings of {_some(names)} were refused.")
    shares = found.get("share_in_team", {})
    names = [robot for robot, share in shares.items() if not share]
    if names:
        yield Verdict(
            BAD, f"No whole pose was found for {_some(names)}, which never joined the team."
        )
    names = [f"{r} ({1 - s:.0%})" for r, s in shares.items() if 0 < s < IN_THE_TEAM]
    if names:
        yield Verdict(UNSURE, f"Much of the time was spent out of the team by {_some(names)}.")
    names = found.get("heard_nobody")
    if names:
        yield Verdict(UNSURE, f"No neighbour's report was fused by {_some(names)}.")
    frames = found.get("frames", ())
    if len(frames) > 1:
        yield Verdict(UNSURE, f"The team ends in several frames: {_some(frames)}.")
    if "odometry_rmse" in found and found["fused_rmse"] > GAIN * found["odometry_rmse"]:
        yield Verdict(UNSURE, f"Fusion is no better than odometry alone: {_both_errors(found)}.")
    if _judged(summary, "position_bound") > LOOSE * _judged(summary, "position_rmse"):
        yield Verdict(UNSURE, f"The bound is over {LOOSE:g} times the error, so it says little.")


def _achievements(found: dict[str, Any]) -> list[str]:
    texts = []
    if "readings_fused" in found:
        texts.append(
            f"The robots fused {found['readings_fused']:,} readings, and all stayed in the team."
        )
    if "odometry_rmse" in found:
        texts.append(f"Fusion beats odometry alone: {_both_errors(found)}.")
    return texts


def _both_errors(found: dict[str, Any]) -> str:
    return f"{found['fused_rmse']:.2g} m against {found['odometry_rmse']:.2g} m"


def _by_trials(agree: int, count: int) -> Verdict:
    """An honest bound lets 95 % agree."""
    if count and agree < HONEST * count and bdtr(agree, count, 0.95) < 0.01:
        return Verdict(BAD, "The bound is too small, or this input is noisier than it states.")
    if count < FEWEST_TRIALS:
        return Verdict(UNSURE, "That is too few to tell: record longer, or lower --withhold-for.")
    if agree < HONEST * count:
        return Verdict(UNSURE, "That is a little low, but may be chance: record longer.")
    return Verdict(GOOD, f"{TRUSTED}, as far as this input can see.")


def _judged(figures: dict[str, Any], key: str, by: dict[str, Any] | None = None) -> float:
    """Returns a score of the poses by which the summary is judged; NaN if there is none."""
    prefix = "relative_" if (by or figures)["judged_by"] == "relative poses" else ""
    return float(figures.get(prefix + key, np.nan))


def _by_truth(summary: dict[str, Any]) -> Verdict:
    coverage = _judged(summary, "coverage95")
    nees = _judged(summary, "anees")
    chance = summary["chance"]
    robots = summary["robots"].items()
    figures = _figures(summary)
    unscored = [name for name, each in robots if "coverage95" not in each]
    if unscored:
        figures += f" There is no truth for {_some(unscored)}."
    short = [name for name, each in robots if _judged(each, "coverage95", summary) < TOO_SMALL]
    may_be_chance = nees <= chance["largest_nees"]
    if coverage < TOO_SMALL and not may_be_chance:
        return Verdict(BAD, f"The bound is too small. {figures}")
    whose = f" for {_some(short)}" if short else ""
    if not may_be_chance:
        return Verdict(UNSURE, f"The bound is somewhat too small{whose}. {figures}")
    if short or coverage < HONEST or nees > HIGH_NEES:
        said = f"The bound seems too small{whose}, but that may be chance: try more or longer runs."
        return Verdict(UNSURE, f"{said} {figures}")
    if summary["coverage95"] < TOO_SMALL:
        said = (
            f"In the shared frame, the bound holds only {summary['coverage95']:.0%} of true poses."
        )
        return Verdict(UNSURE, f"{said} {figures}")
    return Verdict(GOOD, f"{TRUSTED}, as far as this can show. {figures}")


def _figures(summary: dict[str, Any]) -> str:
    error, bound, coverage, nees = (
        _judged(summary, key) for key in ("position_rmse", "position_bound", "coverage95", "anees")
    )
    chance = summary["chance"]
    subject = "The error"
    if summary["judged_by"] == "relative poses":
        subject = "With no map, the team is judged by its relative poses. Their error"
    largest = chance["largest_error_over_bound"] * bound
    allowed = f" (chance allows {largest:.2g} m)" if error > bound else ""
    return (
        f"{subject} is {error:.2g} m against a bound of {bound:.2g} m{allowed}, whose 95 % region "
        f"holds {coverage:.0%} of true poses. The NEES is {nees:.2f}; with about "
        f"{chance['independent_errors']:,.0f} independent errors, an honest bound may give up to "
        f"{chance['largest_nees']:.2f}."
    )


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
