"""One tick's innovations y with their bound S: all that the self-check judges by.

An error that moves y along h has the score `h' S^-1 y`, whose variance is `h' S^-1 h`. Refused
readings count too. They are the evidence, but each for no more than it would at the gate's edge.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import DRIFT, MAP, NOISE, STATE
from oci_fusion.estimator.fusion.gate import Gated
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.report import Name, Report
from oci_fusion.models.chi_square import chi_square_limit
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import MAX_NEIGHBORS
from oci_fusion.solver.linalg import Array, block_diag, inverse_of_definite

EDGE = 1e-3  # the chance that a sound reading lies beyond what one reading may count for
SLACK = 3.0  # times that, if it is one of many
# Ticks over which a correlated share is taken not to average out. A late reading's is mostly
# the odometry's noise since.
LASTING, LATE = 32.0, 4.0
STRAIGHT = 3e-3  # square radians


class Heard(NamedTuple):
    """One reading. Robots are indices into the evidence's `names`."""

    kind: str
    observer: int
    target: int
    mark: Hashable  # tells landmarks apart
    first_value: int
    rows: slice
    passed: bool


class Evidence(NamedTuple):
    """States are padded to one width, and stacked by robot."""

    names: tuple[Name, ...]
    own: int
    readings: list[Heard]
    sources: list[tuple[str, str, str, Hashable]]  # of each: observer, target or "", kind, mark
    ends: Array  # (2, values): the observer and the target of each
    innovation: Array
    clipped: Array
    noise: Array  # the variance that S gives each value for its sensor
    inverse: Array  # of S
    slopes: Array  # (values, robots, state): by the errors at the start of the tick
    gain: Array  # (robots, state, values): as a central filter would have it
    transition: Array  # (robots, state, state)
    to_map: Array  # (robots, dof, dof): from each base's axes, at the start of the tick
    twists: Array  # (robots, dof): over the whole tick
    drifts: Array  # (robots, dof): their white variances
    by_displacement: Array  # (robots, values, dof): h for each robot being off along its own axes
    by_team: Array  # (values, dof): and for all being off together, along this robot's axes
    jolted: Array = NOTHING  # the values of sources that have jumped


def gather(space: PoseSpace, outcome: Outcome, doubted: dict[int, float]) -> Evidence:
    """`doubted` gives, by first value, the factor by which an own reading was weighed down."""
    assert outcome.model is not None
    layout, (robots, gated) = outcome.model.layout, _nearby(outcome)
    reports, local = [outcome.reports[i] for i in robots.tolist()], np.full(layout.robots + 1, MAP)
    local[robots] = np.arange(len(robots))
    own, readings = int(local[outcome.own]), _listed(gated, local)
    count, columns = readings[-1].rows.stop if readings else 0, layout.columns
    rows, (y, noise), top = np.zeros((count, len(robots), columns.size)), np.zeros((2, count)), 0
    ends = np.zeros((2, count), int)
    for each, _ in gated:
        size, values = each.innovation.shape[1], np.arange(top, top + each.innovation.size)
        for end, robot in ((1, each.target), (0, each.observer)):  # the map's zeros go first
            ends[end, values] = local[robot].repeat(size)
            rows[values, ends[end, values]] = each.by_ends[:, :, end].reshape(len(values), -1)
        y[values] = each.innovation.ravel()
        biased = each.bias_scale**2 * np.where(each.late, LATE, LASTING)
        noise[values] = (each.noise_scale**2 + biased).repeat(size)
        top += len(values)
    used = np.array([each.passed for each in readings], bool)
    for index, heard in enumerate(readings if doubted else ()):
        if heard.observer == own and heard.first_value in doubted:
            noise[heard.rows], used[index] = noise[heard.rows] / doubted[heard.first_value], False

    rows[..., columns[DRIFT]] *= np.sqrt(LASTING)
    predictions, moving = outcome.model.predictions[robots], columns.indices((NOISE, DRIFT))
    slopes, by_motion = rows[..., columns[STATE]], rows[..., moving]
    H, M = (each.reshape(count, len(robots) * each.shape[2]) for each in (slopes, by_motion))
    shared = _start_bound(outcome, robots, reports) @ H.T
    spread = H @ shared + M @ M.T
    transition = predictions[..., columns[STATE]]
    covariance = transition @ shared.reshape(len(robots), layout.width, count)
    covariance += predictions[..., moving] @ by_motion.transpose(1, 2, 0)
    clipped = _at_most_the_edge(readings, y, 1.0 + spread.diagonal())
    drifts = np.add.reduce(np.array([each.motion.noise for each in reports]) ** 2, (1, 3))
    spread += np.diag(np.maximum(noise, 1e-6) + _bending(space, readings, slopes, drifts))
    inverse = inverse_of_definite(spread)
    gain = _gain(covariance, spread, inverse, used.repeat(_sizes(readings)))
    poses = np.array([report.belief.pose for report in reports])
    to_map, by_pose = space.to_parent(space.matrix(poses)), slopes[..., : space.dof].swapaxes(0, 1)
    together = space.transport((poses - poses[own])[:, : space.dimensions]) @ to_map[own]
    # A velocity that the readings themselves gave would pass for their delay.
    twists = np.array([np.add.reduce(r.motion.twists) * (not r.glides) for r in reports])
    called = [*(report.name.robot for report in reports), ""]
    return Evidence(
        names=tuple(report.name for report in reports),
        own=own,
        readings=readings,
        sources=[(called[r.observer], called[r.target], r.kind, r.mark) for r in readings],
        ends=ends,
        innovation=y,
        clipped=clipped,
        noise=noise,
        inverse=inverse,
        slopes=slopes.copy(),
        gain=gain,
        transition=transition.copy(),
        to_map=to_map,
        twists=twists,
        drifts=drifts,
        by_displacement=by_pose @ to_map,
        by_team=np.add.reduce(by_pose @ together),
    )


def _nearby(outcome: Outcome) -> tuple[Array, Gated]:
    """A central filter has the whole team's readings, of which a robot would hear these."""
    heard = _as_last_linearised(outcome)
    if len(outcome.reports) <= MAX_NEIGHBORS + 1:
        return np.arange(len(outcome.reports)), heard
    near = np.arange(len(outcome.reports) + 1) == outcome.own
    for each, _ in heard:
        near[each.target[each.observer == outcome.own]] = True
        near[each.observer[each.target == outcome.own]] = True
    near[MAP] = True
    among = [(each, ok, near[each.observer] & near[each.target]) for each, ok in heard]
    gated = [(each.subset(kept), ok[kept]) for each, ok, kept in among if kept.any()]
    return np.flatnonzero(near[:MAP]), gated


def _as_last_linearised(outcome: Outcome) -> Gated:
    """After a large correction, the first slopes would make sound readings disagree."""
    assert outcome.model is not None
    if outcome.model.shift is None:
        return outcome.gated
    again = {each.kind: each for each in outcome.model.readings}
    pairs = [(again[each.kind], each, passed) for each, passed in outcome.gated]
    return [
        (new.subset(np.isin(new.keys, old.keys)), passed[np.isin(old.keys, new.keys)])
        for new, old, passed in pairs
    ]


def _listed(gated: Gated, local: Array) -> list[Heard]:
    readings, top = [], 0
    for each, passed in gated:
        size = each.innovation.shape[1]
        parts = local[each.observer], local[each.target], each.mark, each.first_value, passed
        for *reading, ok in zip(*(part.tolist() for part in parts), strict=True):
            readings.append(Heard(each.kind, *reading, slice(top, top + size), ok))  # type: ignore[call-arg]
            top += size
    return readings


def _sizes(readings: Sequence[Heard]) -> list[int]:
    return [each.rows.stop - each.rows.start for each in readings]


def _start_bound(outcome: Outcome, robots: Array, reports: Sequence[Report]) -> Array:
    """A method that keeps no joint bound is judged as if the errors were independent."""
    assert outcome.model is not None
    layout = outcome.model.layout
    if outcome.joint_bound is None:
        bounds = (report.belief.bound for report in reports)
        return block_diag(*(np.pad(b, (0, layout.width - len(b))) for b in bounds))
    places, present = layout.places[robots].ravel(), layout.present[robots].ravel()
    return outcome.joint_bound[places[:, None], places] * (present[:, None] & present)


def _at_most_the_edge(readings: Sequence[Heard], y: Array, variances: Array) -> Array:
    """If most of a robot's readings are beyond it they shrink alike, and still fit one motion."""
    squares = y * y / variances
    if not squares.max(initial=0.0) > chi_square_limit(1, EDGE) / 2:
        return y
    sizes, starts = _sizes(readings), [each.rows.start for each in readings]
    edges = np.array([chi_square_limit(size, EDGE) for size in sizes])
    alone = np.sqrt(edges / np.maximum(np.add.reduceat(squares, starts), edges))
    ends, alike = np.array([(each.observer, each.target) for each in readings]), np.ones(len(alone))
    for robot in set(ends[alone < 1].ravel().tolist()) - {MAP}:
        own: Array = (ends == robot).any(1)
        alike[own] = np.minimum(alike[own], np.sort(alone[own])[own.sum() // 2])
    return y * np.where(alike < 1, np.minimum(alike, SLACK * alone), alone).repeat(sizes)


def _bending(
    space: PoseSpace, readings: list[Heard], slopes: Array, drifts: Array
) -> Array | float:
    """The variance of what a line misses when a robot's turn in this tick is very uncertain."""
    turns = drifts[:, space.dimensions :].max(1, initial=0.0)
    if turns.max() < STRAIGHT or not readings:
        return 0.0
    levers = np.add.reduce(slopes[..., space.dimensions : space.dof] ** 2, 2)
    by_reading = np.add.reduceat(levers, [each.rows.start for each in readings]) @ turns**2
    return 2 * by_reading.repeat(_sizes(readings))


def _gain(covariance: Array, spread: Array, inverse: Array, used: Array) -> Array:
    if used.all():
        return covariance @ inverse
    gain = np.zeros(covariance.shape)
    gain[..., used] = covariance[..., used] @ inverse_of_definite(spread[np.ix_(used, used)])
    return gain
