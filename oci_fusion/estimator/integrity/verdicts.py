"""Whether each measurement that involves this robot agrees with its pose, judged as it came."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.gating import distances, far_limits, noise_shares, pair_bounds
from oci_fusion.estimator.fusion.linearise import Innovations
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.measurements.buffer import by_first_value
from oci_fusion.estimator.relocalisation.constraints import (
    Constraint,
    OwnMeasurements,
    Source,
    constraints_of,
)
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, norms

LEAST_WEIGHT = 0.1

Sensors = Collection[tuple[str, str]]  # each a robot and a kind of measurement


class Verdict(NamedTuple):
    source: Source
    key: tuple[str, int]  # the measurement's observer and first value
    places: bool  # it tells where on the ground the robot is, unlike a height or an attitude
    agrees: bool
    shares: Array  # of each value's variance, that it came with
    is_far: bool = False  # beyond the range in which the self-check is linear
    metres: float = 0.0  # the least displacement of the robot that would explain it
    radians: float = 0.0


def verdicts_of(
    space: PoseSpace, outcome: Outcome, own: OwnMeasurements, noisy: Sensors
) -> list[Verdict]:
    """Returns the gate's verdicts, as they would be if the self-check believed no measurement less.

    Only the sensors that it has found to be `noisy` keep their wider noise.
    """
    names = [each.name.robot for each in outcome.reports]
    taken = by_first_value(own.measurements)
    verdicts = []
    for index, (measurements, passed) in enumerate(outcome.gated):
        involved = (measurements.observer == outcome.own) | (measurements.target == outcome.own)
        if not involved.any():
            continue
        shares = noise_shares(outcome.reports, measurements)
        if shares.min() < 1.0:
            shares[[(names[i], measurements.kind) in noisy for i in measurements.observer]] = 1.0
            passed = passed & _pass_as_they_came(outcome, index, shares)
        placing = measurements.placing
        # A measurement that is too far from linear to be weighed passes any gate.
        involved &= ~passed | (measurements.row_weights.min(1) > LEAST_WEIGHT)
        for i in np.flatnonzero(involved).tolist():
            observer = int(measurements.observer[i])
            first = int(measurements.first_value[i])
            if observer == outcome.own:
                neighbor = "" if measurements.target[i] == MAP else taken[first].target
                source = Source(taken[first].source, taken[first].target, neighbor)
            else:
                source = Source(measurements.kind, "", names[observer])
            verdict = Verdict(
                source, (names[observer], first), bool(placing[i]), bool(passed[i]), shares[i]
            )
            verdicts.append(verdict if passed[i] else _sized(space, verdict, measurements, i))
    return verdicts


def evidence_of(
    settings: Settings, outcome: Outcome, own: OwnMeasurements, verdicts: Collection[Verdict]
) -> Iterator[Constraint]:
    """Yields each verdict's measurement as a constraint, with the noise that it came with."""
    found = constraints_of(settings, own, outcome.reports, with_copies=True)
    for verdict in verdicts:
        constraint = found.get(verdict.key)
        if constraint is not None:
            scales = verdict.shares[:, None] ** -0.5
            errors = constraint.sensor_errors
            yield constraint._replace(
                whitener=scales * constraint.whitener,
                sensor_errors=scales * errors if errors.size else errors,
                judged_as=verdict.source,
            )


def _pass_as_they_came(outcome: Outcome, index: int, shares: Array) -> Array:
    measurements = outcome.gated[index][0]
    if outcome.joint_bound is None or not outcome.linearisation_errors:
        return np.ones(len(shares), bool)
    alone = measurements.layout.padded([each.belief.whole_bound for each in outcome.reports])
    bounds = pair_bounds(measurements, outcome.joint_bound, alone)
    other = outcome.linearisation_errors[index].error * measurements.row_weights**2
    squares = distances(measurements, bounds, other + shares - 1.0)
    return np.asarray(squares <= measurements.gate)


def _sized(space: PoseSpace, verdict: Verdict, measurements: Innovations, index: int) -> Verdict:
    kind = KINDS[measurements.kind]
    angular = kind.angular(space)
    whitened = measurements.innovation[index] / measurements.row_weights[index]
    residual = np.linalg.pinv(measurements.whiteners[index]) @ whitened
    limits = far_limits(angular, measurements.whiteners[index], verdict.shares)
    radians = float(norms(residual[angular], 0))
    ends = position_of(measurements.bases[index] @ measurements.offsets[index])
    lever = 0.0 if kind.absolute else float(norms(ends[1] - ends[0], 0))
    metres = max(float(norms(residual[~angular], 0)), lever * min(radians, 1.0))
    return verdict._replace(
        is_far=bool((abs(whitened) > limits).any()), metres=metres, radians=radians
    )
