"""What the estimator refused, and why."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from oci_fusion.solver.errors import OciError

GATED = "outside the gate"
NORMAL_GATED_SHARE = 0.02
LARGEST = 1e12  # a value beyond this is refused, and a variance beyond it means "unknown"


class RefusedError(OciError, ValueError):
    """An input that was not used and changed nothing. `cause` is short and can be counted."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(f"{cause}: {detail}" if detail else cause)
        self.cause = cause


class Health:
    """Counters by source (a topic, or a part of the estimator), with bounded memory."""

    def __init__(self) -> None:
        self.received: Counter[str] = Counter()
        self.empty: Counter[str] = Counter()  # messages that held no measurement
        self.fused: Counter[str] = Counter()
        self.faults: Counter[tuple[str, str]] = Counter()
        self.details: dict[tuple[str, str], str] = {}  # the latest of each fault

    def record(self, source: str, fault: RefusedError) -> None:
        key = (source, fault.cause)
        self.faults[key] += 1
        self.details[key] = str(fault)

    def note(self, source: str, cause: str, detail: str = "") -> None:
        self.record(source, RefusedError(cause, detail))

    def is_worth_saying(self, source: str, cause: str) -> bool:
        """Returns whether a fault deserves a warning.

        A few measurements outside the gate are normal.
        """
        return (
            cause != GATED or self.faults[source, cause] > NORMAL_GATED_SHARE * self.fused[source]
        )

    def note_once(self, source: str, cause: str, detail: str) -> None:
        if (source, cause) not in self.faults:
            self.note(source, cause, detail)


def require_finite(what: str, *values: float) -> None:
    if not sum(map(abs, values)) < LARGEST:
        raise RefusedError("not finite", f"{what} has NaN, infinity or a value beyond {LARGEST:g}")


@contextmanager
def failing_as_refusal(
    cause: str = "fusion failed", outcome: str = "odometry alone was used"
) -> Iterator[None]:
    """Turns any arithmetic that fails inside, even silently, into one `RefusedError`."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (OciError, ArithmeticError, ValueError, LookupError, AssertionError) as error:
        raise RefusedError(cause, f"{error}; {outcome}") from error
