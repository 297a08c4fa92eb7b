"""What a survey learned of the robots and their inputs, as far as the user should act on it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from oci_fusion.mapping.landmarks import Landmark
from oci_fusion.mapping.recorder import Recorder
from oci_fusion.mapping.solving import Linearised
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.spaces import position_of

BY_CHANCE = 1e-5  # that a listed landmark is named though it is right
NOISIER = 2.0  # times the stated deviation
SURE = 4.0  # deviations that an error must exceed to be named
LARGE = 0.2  # likewise, as a share of its prior


def findings_of(
    fit: Linearised, recorders: Sequence[Recorder], landmarks: Mapping[str, Landmark]
) -> Iterator[str]:
    graph = fit.problem.graph
    state = fit.problem.state
    shares = {each.robot: state.placed[each.nodes].mean() for each in graph.paths}
    for robot in (each.settings.robot_name for each in recorders):
        share = shares.get(robot, 0.0)
        if share < 0.9:
            yield (
                f"{robot} is on the map for {100 * share:.0f} % of its time, and the rest is not "
                "used; check its odometry, and let it drive bends among mapped landmarks"
            )
    name = _worst_listed(fit)
    if name:
        yield (
            f"the listed landmarks do not fit the readings, {name} least of all, and may bend the "
            "map; check them, or raise landmark_noise"
        )
    above = [name for name, each in landmarks.items() if each.assumed_above]
    if above:
        yield f"{', '.join(above)}: the ranges show a height, which is taken to be above the radios"
    for (robot, source, angular), factor in zip(graph.groups, np.sqrt(state.noise), strict=True):
        if source and factor > NOISIER:
            values = "angles" if angular else "lengths"
            yield f"{robot}: the {values} of {source} are {factor:.1f} times noisier than stated"
    yield from _sensor_errors(fit)


def _sensor_errors(fit: Linearised) -> Iterator[str]:
    """Warns of the errors of inputs that do not calibrate, since the filter would not learn
    them."""
    graph = fit.problem.graph
    state = fit.problem.state
    inputs = {each.robot: each.settings.inputs for each in graph.paths}
    for each in graph.sensor_errors:
        errors = np.array(each.errors)
        values = state.errors[each.errors]
        large = abs(values) > LARGE * graph.errors.priors[errors]
        if large.any() and not inputs[each.robot][each.name.partition(".")[0]].calibrate:
            variances = fit.covariance(errors + graph.space.dof * len(state.poses)).diagonal()
            if (large & (values**2 > SURE**2 * variances)).any():
                size = ", ".join(f"{value:+.2g}" for value in values)
                yield f"{each.robot}: {each.name} is {size}; let it calibrate"


def _worst_listed(fit: Linearised) -> str:
    """If any is significant. The measurements pull a listed landmark from its place, and that move
    has the variance which they took from its prior."""
    graph = fit.problem.graph
    state = fit.problem.state
    d = graph.space.dimensions
    step = fit.solved(fit.gradient)
    scores = {"": 0.0}
    for name, (pose, deviations) in graph.listed.items():
        node = graph.landmarks[name]
        columns = node * graph.space.dof + np.arange(d)
        move = position_of(state.poses[node] - pose) + step[fit.problem.places(columns)]
        spread = np.diag(deviations[:d] ** 2 * (1 + 1e-8)) - fit.covariance(columns)
        scores[name] = move @ np.linalg.solve(spread, move) - chi_square_limit(d, BY_CHANCE)
    for readings, outliers in zip(fit.problem.readings, fit.outliers, strict=False):
        for name in graph.listed:  # one that is far off does not pull, since it is not believed
            own = outliers[readings.nodes[:, 1] == graph.landmarks[name]]
            scores[name] = np.inf if 2 * own.sum() > len(own) else scores[name]
    return max(scores, key=scores.__getitem__)
