"""The landmarks of a solved graph, in the form that the settings take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.mapping.building import EXACT, turning
from oci_fusion.mapping.recorder import Recorder
from oci_fusion.mapping.solving import Linearised
from oci_fusion.mapping.unlisted import UnlistedTargets, in_three_dimensions
from oci_fusion.models.levelling import Placement, placement_of
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.solver.linalg import Array, norms, reciprocal


class Residuals(NamedTuple):
    readings: int
    outliers: int
    rms: float  # of the others
    unit: str


class Landmark(NamedTuple):
    values: list[float]  # of `landmarks.<name>`
    covariance: Array  # of its pose in the team's space; zero for angles that nothing depends on
    residuals: Residuals
    moved: float | None  # metres from where it was listed, if it was
    assumed_above: bool  # it has a height from ranges, which do not tell up from down

    @property
    def noise(self) -> list[float]:
        """Deviations along the map's axes, enlarged until they cover the tilted ellipse. An axis
        that is correlated with no other needs no enlarging."""
        deviations = np.sqrt(self.covariance.diagonal())
        correlation = self.covariance * reciprocal(np.outer(deviations, deviations))
        is_correlated = np.count_nonzero(correlation, axis=1) > 1
        factors = np.where(is_correlated, np.linalg.eigvalsh(correlation)[-1] ** 0.5, 1.0)
        return (deviations * factors).tolist()


def landmarks_of(
    fit: Linearised,
    recorders: Sequence[Recorder],
    unlisted: UnlistedTargets,
    scale_variance: float,
    start: int,
    free_network: bool,
) -> dict[str, Landmark]:
    """The scale's error stretches the map from the node `start`."""
    graph = fit.problem.graph
    state = fit.problem.state
    space = graph.space
    dof = graph.space.dof
    d = graph.space.dimensions
    found = {name: node for name, node in graph.landmarks.items() if state.placed[node]}
    nodes = np.array([*found.values()])
    poses = state.poses[nodes]
    turned = {n for e in graph.readings for n in turning(space, e)}
    matter = (~space.angular | np.isin(nodes, [*turned])[:, None]).ravel()
    covariance = fit.covariance((nodes[:, None] * dof + np.arange(dof)).ravel())
    stretch = np.pad(position_of(poses) - position_of(state.poses[start]), ((0, 0), (0, dof - d)))
    covariance += scale_variance * np.outer(stretch, stretch)
    if free_network:
        covariance = _without_rigid_motion(space, poses, covariance * np.outer(matter, matter))
    covariance *= np.outer(matter, matter)
    given = {n: p for each in recorders[::-1] for n, p in each.settings.given_landmarks.items()}
    residuals = _residuals(fit)
    landmarks = {}
    for index, (name, node) in enumerate(found.items()):
        own = slice(index * dof, (index + 1) * dof)
        pose = space.vector(poses[index]).tolist()
        placement = placement_of(space, given[name]) if name in given else unlisted.tilted(name)
        height = _height_by_ranges(fit, name, recorders) if placement is None else None
        placement = placement or Placement((), None, height)
        pose = pose if node in turned else [*pose[:d], *(placement.pose[d:] or [0.0] * (dof - d))]
        if d == 2 and placement.height is not None:
            pose = in_three_dimensions(pose, placement)
        elif node not in turned and len(given.get(name, ())) <= d:
            pose = pose[:d]
        listed = graph.listed.get(name)
        moved = None if listed is None else float(norms(position_of(poses[index] - listed.pose), 0))
        spread = covariance[own, own]
        if listed is not None:  # what was exact stays so, and so does a noise that nothing tested
            rough = listed.deviations > EXACT
            spread = (spread + np.diag(listed.deviations**2 * ~matter[own])) * np.outer(
                rough, rough
            )
        landmarks[name] = Landmark(pose, spread, residuals[node], moved, bool(height))
    return landmarks


def _without_rigid_motion(space: PoseSpace, poses: Array, covariance: Array) -> Array:
    """The covariance that is left after the shift and the turn that fit the positions best."""
    motions = space.transport(position_of(poses) - position_of(poses).mean(0))
    on_positions = (motions * ~space.angular[:, None]).reshape(-1, space.dof)
    rest = np.eye(len(covariance)) - motions.reshape(-1, space.dof) @ np.linalg.pinv(on_positions)
    return rest @ covariance @ rest.T


def _height_by_ranges(fit: Linearised, name: str, recorders: Sequence[Recorder]) -> float | None:
    graph = fit.problem.graph
    state = fit.problem.state
    error = graph.heights.get(name)
    if error is None or graph.errors.priors[error] <= EXACT:
        return None
    radios = [e.height for recorder in recorders for e in recorder.readings if e.target == name]
    return float(np.mean(radios) + max(state.errors[error], 0.0) ** 0.5)


def _residuals(fit: Linearised) -> dict[int, Residuals]:
    """The residuals of each node, in metres if any of its measurements has a length."""
    graph = fit.problem.graph
    state = fit.problem.state
    counts, outliers, *sums = np.zeros((6, len(state.placed)))
    for each, rows, is_outlier in zip(fit.problem.readings, fit.rows, fit.outliers, strict=False):
        targets = each.nodes[:, 1]
        angular = each.kind.angular(graph.space)
        misses = rows.residuals * np.sqrt(state.noise[each.groups])
        misses *= reciprocal(abs(each.whiteners.diagonal(0, 1, 2)))
        squares, used = sums[2:] if angular.all() else sums[:2]
        np.add.at(counts, targets, 1)
        np.add.at(outliers, targets, is_outlier)
        np.add.at(used, targets, ~is_outlier)
        np.add.at(
            squares, targets, np.square(misses[:, angular == angular.all()]).sum(1) * ~is_outlier
        )
    found = {}
    for node in graph.landmarks.values():
        (squares, used), unit = (sums[:2], "m") if sums[1][node] else (sums[2:], "rad")
        rms = float(squares[node] / max(used[node], 1)) ** 0.5
        found[node] = Residuals(int(counts[node]), int(outliers[node]), rms, unit)
    return found
