"""What a report must satisfy to be accepted."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import MAX_MEASUREMENTS, SLOTS, Name
from oci_fusion.models.registry import KindError, find_kind
from oci_fusion.settings.checks import is_name
from oci_fusion.settings.fields import Numbers
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array


def require_same_team(
    settings: Settings, robot: str, period: int, space: str, dof: int, frame: str
) -> None:
    if not is_name(robot):
        raise RefusedError("bad name", "robot is empty, too long or not printable")
    for setting, theirs, ours in (
        ("period", period / SECOND, settings.period_ns / SECOND),
        ("pose_space", space, settings.pose_space),
        ("pose_space", dof, settings.space.dof),
        ("map_frame", frame.lstrip("/"), settings.map_frame_id),
    ):
        if theirs != ours:
            raise RefusedError(f"other {setting}", f"{robot} has {theirs!r:.70}, not {ours!r}")


def require_same_datum(settings: Settings, robot: str, datum: Numbers) -> None:
    """A robot without GNSS needs none."""
    if datum and settings.datum and datum != settings.datum:
        raise RefusedError("other datum", f"{robot} has {datum}, not {settings.datum}")


def require_members(name: Name, members: Sequence[Name], sizes: Sequence[int], dof: int) -> None:
    if name not in members or len(set(members)) < len(members):
        raise RefusedError("bad name", "the bound block lacks the sender, or has a robot twice")
    require_names(each.robot for each in members)
    limit("noise values", max(sizes), (2 * SLOTS + MAX_MEASUREMENTS) * dof)


def require_names(names: Iterable[str]) -> None:
    if not all(map(is_name, names)):
        raise RefusedError("bad name", "a name in the report is empty, too long or not printable")


def values_of_kind(
    settings: Settings, name: Name, kind: str, targets: Sequence[str], stated: int | None = None
) -> int:
    """How many values each measurement of a batch has. A kind that this robot lacks is accepted if
    the report has `stated` that number, since its measurements can then be skipped."""
    try:
        known = find_kind(kind)
    except KindError:
        known = None
    if known is None and (stated is None or not is_name(kind)):
        raise RefusedError("unknown kind", f"{kind!r:.70}")
    if not targets or name.robot in targets or (known and known.absolute and any(targets)):
        raise RefusedError("bad target", "none, the sender itself, or a robot in an absolute fix")
    require_names(filter(None, targets))
    size = len(known.angular(settings.space)) if known else stated or 0
    if not 0 < size <= settings.space.dof or stated not in (None, size):
        raise RefusedError("wrong length", f"a reading of the kind {kind} has {stated} values")
    return size


def within_tick(times: Array) -> Array:
    if not all(0.0 <= time <= 1.0 for time in times.tolist()):
        raise RefusedError("bad time", "an observation lies outside its tick")
    return times


def limit(what: str, count: Any, most: int) -> None:
    if count > most:
        raise RefusedError("too many", f"{count} {what}, and the limit is {most}")


def root_of(covariance: Array) -> Array:
    """Returns a factor of a covariance. Any factor is valid, so a reader has nothing to check."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0.0))


def shaped(sections: dict[str, Array], name: str, *shape: int) -> Array:
    """Returns a section's values in this shape."""
    try:
        return sections[name].reshape(shape)
    except ValueError:
        raise RefusedError("wrong length", f"the section {name} is not of size {shape}") from None
