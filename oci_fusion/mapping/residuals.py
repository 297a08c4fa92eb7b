"""Each measurement's residual and Jacobian, at a state.

A sensor's noise is in the units that it reads, so a length's residual is divided by one less the
sensor's scale error. Otherwise shrinking the whole map would shrink every residual.
"""

from typing import NamedTuple

import numpy as np

from oci_fusion.mapping.graph import NO_ERROR, Graph, Readings, State
from oci_fusion.models.measurement import predict
from oci_fusion.models.spaces import position_of, transposed
from oci_fusion.solver.linalg import Array

HELD = 1e-4  # the deviation of a mean scale that is held


class Rows(NamedTuple):
    """Whitened by the noise as estimated. Columns count the nodes' axes, and then the errors."""

    residuals: Array  # (measurements, values)
    jacobians: Array  # (measurements, values, width)
    columns: Array  # (measurements, width)
    groups: Array  # (measurements, values): of noise; 0 where nothing was measured
    variance_inflation: Array  # (measurements,)
    robust: Array  # whether it may be an outlier
    runs: Array  # as in `Readings`; -1 for noise that is not correlated in time


class Ends(NamedTuple):
    """The two ends of each measurement: the sensor and the target."""

    bases: Array  # (measurements, 2, matrix): at the time of the measurement
    # (measurements, 2, dimensions): by which a turn of the keyframe before moves those.
    levers: Array
    to_map: Array  # (measurements, 2, dof, dof): from the axes of the step's errors


def moved(graph: Graph, starts: Array, steps: Array, uses_constant_velocity: Array) -> Array:
    ends = starts @ steps
    d = graph.space.dimensions
    ends[uses_constant_velocity, :d, d] = position_of(starts[uses_constant_velocity]) + position_of(
        steps[uses_constant_velocity]
    )
    return ends


def corrected_steps(graph: Graph, state: State, nodes: Array) -> Array:
    steps = graph.steps
    change = steps.slopes[nodes] @ state.errors[steps.errors[nodes]][..., None]
    return graph.space.corrected(steps.nominal[nodes], change[..., 0])


def ends_of(graph: Graph, state: State, readings: Readings) -> Ends:
    """Between two keyframes a robot follows its odometry, and makes up evenly for what that
    misses of the second."""
    space = graph.space
    nodes = readings.nodes
    starts = state.poses[nodes]
    uses_constant_velocity = graph.steps.uses_constant_velocity[nodes]
    then, reached = (
        moved(graph, starts, each, uses_constant_velocity)
        for each in (readings.travels, graph.steps.nominal[nodes])
    )
    shares = readings.shares[..., None]
    missed = space.error(reached, state.poses[graph.following(readings)])
    origins = position_of(starts)
    levers = position_of(then) - origins - shares * (position_of(reached) - origins)
    return Ends(
        space.corrected(then, shares * missed),
        levers,
        _to_map(graph, starts, uses_constant_velocity),
    )


def corrected_values(graph: Graph, state: State, readings: Readings) -> Array:
    excess = readings.effects @ state.errors[readings.errors][..., None]
    return readings.kind.shifted(graph.space, readings.values, -excess[..., 0])


def reading_rows(graph: Graph, state: State, readings: Readings) -> Rows:
    space = graph.space
    kind = readings.kind
    count = len(readings.values)
    ends = ends_of(graph, state, readings)
    values = corrected_values(graph, state, readings)
    sensor, target = (ends.bases @ readings.offsets).swapaxes(0, 1)
    unit = np.asarray(readings.whiteners.any(1))[..., None] * np.eye(values.shape[1])
    predicted = predict(space, kind, sensor, target, values, unit)
    residuals = predicted.residual
    bases = position_of(ends.bases).swapaxes(0, 1)
    by_bases = np.stack(
        (predicted.observer_jacobian(bases[0]), predicted.target_jacobian(bases[1])), 1
    )
    by_bases = np.nan_to_num(by_bases)
    by_height = np.zeros((*values.shape, 1))
    if kind.begins_with_range and (readings.rises.any() or readings.heights.any()):
        ground = values[:, 0] - residuals[:, 0]
        squares = ground**2 + readings.rises + state.errors[readings.heights]
        slant = np.sqrt(np.maximum(squares, 1e-4))
        residuals[:, 0] = values[:, 0] - slant
        by_height[:, 0, 0] = 0.5 / slant
        by_bases[:, :, 0] *= (ground / slant)[:, None, None]
    shares = readings.shares[..., None, None]
    by_before = by_bases @ (space.transport(ends.levers) - shares * np.eye(space.dof))
    by_poses = np.concatenate((by_before, shares * by_bases), 1).swapaxes(1, 2)
    jacobians = np.dstack((by_poses.reshape(*values.shape, -1), by_height, readings.effects))
    _to_own_units(
        residuals, jacobians, state.errors[readings.errors], readings.stretches, kind.angular(space)
    )
    # Between two keyframes the odometry's noise is a Brownian bridge, which adds to the sensor's.
    # The n measurements of one step share it, so each counts it n times.
    by_bridge = readings.whiteners[:, None] @ by_bases @ ends.to_map
    by_bridge = by_bridge @ _step_roots(graph, state, readings.nodes)
    parts = shares * (1 - shares) * graph.sharers[readings.nodes][..., None, None]
    bridge = (np.square(by_bridge) * parts).sum((1, 3))
    whiteners = readings.whiteners / np.sqrt(state.noise[readings.groups] + bridge)[..., None]
    nodes = np.hstack((readings.nodes, graph.following(readings)))
    errors = np.column_stack((readings.heights, readings.errors))
    return Rows(
        (whiteners @ residuals[..., None])[..., 0],
        whiteners @ jacobians,
        _columns(graph, nodes, errors).reshape(count, -1),
        readings.groups * readings.whiteners.any(2),
        readings.variance_inflation,
        readings.robust,
        readings.runs,
    )


def step_rows(graph: Graph, state: State, nodes: Array) -> Rows:
    """The residuals and the Jacobians of the steps that begin at these nodes."""
    space = graph.space
    steps = graph.steps
    starts = state.poses[nodes]
    uses_constant_velocity = steps.uses_constant_velocity[nodes]
    reached = moved(graph, starts, corrected_steps(graph, state, nodes), uses_constant_velocity)
    back = transposed(_to_map(graph, starts, uses_constant_velocity))
    residuals = (back @ space.error(reached, state.poses[nodes + 1])[..., None])[..., 0]
    travel = (position_of(reached) - position_of(starts)) * ~uses_constant_velocity[:, None]
    jacobians = np.dstack((back @ space.transport(travel), -back, steps.slopes[nodes]))
    errors = steps.errors[nodes]
    _to_own_units(residuals, jacobians, state.errors[errors], steps.stretches[nodes], space.angular)
    whiteners = np.linalg.inv(_step_roots(graph, state, nodes))
    return Rows(
        (whiteners @ residuals[..., None])[..., 0],
        whiteners @ jacobians,
        _columns(graph, np.column_stack((nodes, nodes + 1)), errors),
        steps.groups[nodes],
        np.ones(len(nodes)),
        # Wheels slip, but a robot without them has no measurement to be wrong.
        ~uses_constant_velocity,
        np.full(len(nodes), -1),
    )


def error_rows(graph: Graph, state: State, chosen: Array) -> Rows:
    """Each error's prior; for one that wanders, given its value at the keyframe before."""
    priors, nodes, previous, decays = (each[chosen] for each in graph.errors)
    decays = decays * ((previous != NO_ERROR) & state.placed[nodes - 1])
    slopes = np.column_stack((np.ones(len(chosen)), -decays))
    slopes /= (priors * np.sqrt(1 - decays**2))[:, None]
    return _linear(graph, state, np.column_stack((chosen, previous)), slopes)


def scale_rows(graph: Graph, state: State) -> Rows:
    held = np.array([state.held_scales])
    return _linear(graph, state, held, np.full(held.shape, 1 / HELD / held.size))


def _linear(graph: Graph, state: State, errors: Array, slopes: Array) -> Rows:
    count = len(errors)
    residuals = -(slopes * state.errors[errors]).sum(1, keepdims=True)
    columns = _columns(graph, np.zeros((count, 0), int), errors)
    plain = np.zeros((count, 1), int), np.ones(count), np.zeros(count, bool), np.full(count, -1)
    return Rows(residuals, slopes[:, None], columns, *plain)


def _to_own_units(
    residuals: Array, jacobians: Array, errors: Array, stretches: Array, angular: Array
) -> None:
    """Divides the rows by the sensor's estimated scale, in place. The last columns of the Jacobians
    are those of these errors."""
    gains = np.maximum(1.0 - (errors * stretches).sum(1, keepdims=True) * ~angular, 0.1)
    residuals /= gains
    first = jacobians.shape[2] - errors.shape[1]
    jacobians[..., first:] -= (residuals * ~angular)[..., None] * stretches[:, None]
    jacobians /= gains[..., None]


def _step_roots(graph: Graph, state: State, nodes: Array) -> Array:
    return graph.steps.roots[nodes] * np.sqrt(state.noise[graph.steps.groups[nodes]])[..., None, :]


def _to_map(graph: Graph, starts: Array, uses_constant_velocity: Array) -> Array:
    to_map = graph.space.to_parent(starts)
    d = graph.space.dimensions
    to_map[uses_constant_velocity, :d, :d] = np.eye(d)
    return to_map


def _columns(graph: Graph, nodes: Array, errors: Array) -> Array:
    dof = graph.space.dof
    axes = (nodes[..., None] * dof + np.arange(dof)).reshape(len(nodes), nodes.shape[1] * dof)
    return np.hstack((axes, errors + dof * len(graph.steps.linked)))
