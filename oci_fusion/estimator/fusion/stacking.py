"""One robot's prediction and the accepted innovations, stacked into one linear system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fusion.columns import DRIFT, NOISE, STATE
from oci_fusion.estimator.fusion.linearise import Innovations, Model
from oci_fusion.estimator.report import Report
from oci_fusion.models.blocks import runs
from oci_fusion.models.map_errors import EXACT_MAP, MapErrors
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array


class StackedRows(NamedTuple):
    """`[prediction error; innovation] = T e[k-1] + V v[k] + U c[k]`.

    The columns for a robot's v and c follow from its report alone, so every robot that hears it
    means the same by them: its odometry first, then each value that it observed.
    """

    innovation: Array
    T: Array
    V: Array
    noise_sizes: tuple[int, ...]
    U: Array
    bias_sizes: tuple[int, ...]
    landmark_rows: Array = NOTHING  # by the errors of the landmarks that are read

    def map_errors(self, model: Model, T: Array, gain: Array | None = None) -> MapErrors:
        """Returns the map errors of the rows, or of their sums by a `gain`. `T` is the transition
        of the same."""
        keys, of_states = model.map_errors
        if not keys:
            return EXACT_MAP
        read = self.landmark_rows if gain is None else gain @ self.landmark_rows
        return MapErrors(keys, T @ of_states + read)


def stack_rows(
    reports: Sequence[Report], own: int, model: Model, accepted: Sequence[Innovations]
) -> StackedRows:
    layout = model.layout
    size = len(reports[own].belief.bound)
    shape = layout.robots, layout.columns.size
    prediction = np.zeros((size, *shape))
    prediction[:, own] = model.predictions[own, :size]
    return _stacked(reports, model, prediction, accepted)


def stack_all_poses(
    reports: Sequence[Report], model: Model, accepted: Sequence[Innovations]
) -> StackedRows:
    """Stacks the predictions of every robot's pose, in place of one robot's state."""
    layout = model.layout
    dof = len(reports[0].belief.pose)
    each = np.arange(len(reports))
    prediction = np.zeros((layout.robots, dof, layout.robots, layout.columns.size))
    prediction[each, :, each] = model.predictions[:, :dof]
    return _stacked(reports, model, prediction.reshape(-1, *prediction.shape[2:]), accepted)


def _stacked(
    reports: Sequence[Report], model: Model, prediction: Array, accepted: Sequence[Innovations]
) -> StackedRows:
    layout = model.layout
    size = len(prediction)
    shape = prediction.shape[1:]
    rows = np.concatenate([prediction, *(r.rows.reshape(-1, *shape) for r in accepted)])
    innovation = np.concatenate([np.zeros(0), *(r.innovation.ravel() for r in accepted)])

    def by_sensor_errors(odometry: Array, scales: list[Array]) -> tuple[Array, Array]:
        width = odometry.shape[2]
        sizes = np.array([width + report.observed_values for report in reports])
        starts = sizes.cumsum() - sizes
        matrix = np.zeros((len(rows), sizes.sum()))
        top = size
        for robot, start in enumerate(starts.tolist()):
            matrix[:, start : start + width] = odometry[:, robot]
        for measurements, scale in zip(accepted, scales, strict=True):
            count, values = measurements.innovation.shape
            own_columns = runs(
                starts[measurements.observer] + width + measurements.first_value, values
            )
            matrix[runs(top + values * np.arange(count), values), own_columns] = scale[:, None]
            top += count * values
        return matrix, sizes

    noise = rows[..., layout.columns[NOISE]]
    drift = rows[..., layout.columns[DRIFT]]
    V, noise_sizes = by_sensor_errors(noise, [r.noise_scale for r in accepted])
    biased = np.array([report.has_bias for report in reports])
    U = V[:, :0]
    bias_sizes = 0 * noise_sizes
    if biased.any():
        U, bias_sizes = by_sensor_errors(drift, [r.bias_scale for r in accepted])
        U = U[:, biased.repeat(bias_sizes)]
        bias_sizes = bias_sizes * biased
    T = rows[..., layout.columns[STATE]][:, layout.present]
    landmark_rows = np.zeros((len(rows), len(model.map_errors.keys)))
    if landmark_rows.size and accepted:
        landmark_rows[size:] = np.concatenate([np.concatenate(r.map_jacobian) for r in accepted])
    return StackedRows(
        innovation, T, V, tuple(noise_sizes.tolist()), U, tuple(bias_sizes.tolist()), landmark_rows
    )
