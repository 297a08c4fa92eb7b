"""The warnings of the integrity monitor."""

from collections.abc import Collection

from oci_fusion.estimator.fault_detection.wording import amount, bias_warning
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.integrity.hypotheses import RESTARTED, Hypothesis
from oci_fusion.estimator.relocalisation.constraints import Source
from oci_fusion.settings.robot import Settings

MOST_NAMED = 8


def names(sources: Collection[Source]) -> str:
    each = sorted(
        f"{source.neighbor}'s {source.input}"
        if source.neighbor and not source.target
        else f"{source.input} {source.target}".strip()
        for source in sources
    )
    return ", ".join(each[:MOST_NAMED]) + (" and more" if len(each) > MOST_NAMED else "")


class Warnings:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health

    def of_disagreement(
        self, disputed: Collection[Source], agreeing: Collection[Source], metres: float, why: str
    ) -> None:
        """Names both sides, and blames neither."""
        motion = ", ".join(self._settings.odometries) or "the motion model"
        others = ", ".join(filter(None, (motion, names(agreeing))))
        detail = f"of {metres:.2f} m between {names(disputed)} on one side and {others}; {why}"
        self._health.note("estimator", "disagreement", detail)

    def of_outvoted(self, source: Source, metres: float) -> None:
        size = amount(metres, False)
        self._health.note(*bias_warning(self._settings, source.input, source.target, size))

    def of_implausible(self, sources: Collection[Source], metres: float) -> None:
        detail = f"{names(sources)} would put the robot {metres:.0f} m away; set its pose if so"
        self._health.note("estimator", "implausible", detail)

    def of_recovery(self, sources: Collection[Source], metres: float) -> None:
        detail = f"moved by {metres:.2f} m, after {names(sources)}"
        self._health.note("estimator", "recovered", detail)

    def of_doubt(self, hypothesis: Hypothesis, metres: float) -> None:
        if hypothesis.parent is not None:
            why = f"its place rests on {hypothesis.parent.robot}, which may be elsewhere"
        elif hypothesis.cause in RESTARTED:
            why = f"before it restarted it was {metres:.1f} m from its initial pose"
        else:
            why = f"{names(hypothesis.sources)} has jumped, and the wheels have not"
        self._health.note("estimator", "in doubt", f"{why}; the bound covers both poses")
