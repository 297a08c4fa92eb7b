"""What fixes the map's frame, and its scale. Measurements between robots and landmarks fix
neither."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from oci_fusion.mapping.building import EXACT, known_pose
from oci_fusion.mapping.graph import ORIGIN, Graph, Path, SensorError, State
from oci_fusion.mapping.growth import Growth
from oci_fusion.mapping.placing import Obstacle, links_of, move, thinned
from oci_fusion.mapping.rigid_fit import RigidFit
from oci_fusion.mapping.solving import Linearised

OPEN = 10.0, 0.3  # metres and radians of deviation, from which the frame counts as not determined
MOST_TIES = 200  # measurements of each kind by which the map is aligned
DETERMINED = 0.5  # of the deviation that the sensors' priors alone leave the scale


class FirstGuess(NamedTuple):
    state: State
    obstacles: dict[int, Obstacle]
    frame: str  # a sentence
    start: int  # the first robot's first keyframe


class Scale(NamedTuple):
    sentence: str
    held: tuple[int, ...] = ()
    variance: float = 0.0  # that the covariance lacks once they are held


def first_guess(graph: Graph, advance: Callable[[int], object]) -> FirstGuess:
    """Grows from what is known of the map. If that places no robot, it grows from the first one's
    start, and is then aligned as a whole. The graph gains the poses that fix its frame."""
    space = graph.space
    starts = _initial_poses(graph)
    ties = _ties(graph)
    state = State.empty(graph)
    growth = Growth(graph, state, advance)
    growth.start_at(ORIGIN, state.poses[ORIGIN])
    for name, (pose, _) in graph.listed.items():
        growth.start_at(graph.landmarks[name], pose)
    defines_frame = len(starts) == 1 and not ties
    for path in starts:
        pose = space.matrix(np.array(path.settings.initial_pose))
        node = path.nodes.start
        deviations = np.full(space.dof, EXACT) if defines_frame else path.settings.initial_noise
        whitener = np.diag(np.reciprocal(deviations))
        graph.readings.append(known_pose(space, node, pose, whitener, robust=len(starts) > 1))
        growth.start_at(node, pose)
    growth.run()
    if state.placed[graph.paths[0].nodes.start :].any():
        given = [f"the initial pose of {each.robot}" for each in starts]
        given = given if len(given) < 2 else ["the robots' initial poses"]
        start = graph.paths[0].nodes.start + int(
            state.placed[graph.paths[0].nodes.start :].argmax()
        )
        return FirstGuess(state, growth.obstacles, _frame_of([*ties, *given]), start)
    state = State.empty(graph)
    growth = Growth(graph, state, advance)
    start = _first_keyframe(graph)
    growth.start_at(start, state.poses[ORIGIN])
    graph.readings.append(known_pose(space, start, state.poses[start], np.eye(space.dof) / EXACT))
    _grow_apart(graph, state, growth)
    is_held = _align(graph, state, start)
    for name, (pose, _) in graph.listed.items():
        node = graph.landmarks[name]
        if not state.placed[node]:
            growth.start_at(node, pose)
    growth.run()
    robot = next(each.robot for each in graph.paths if start in each.nodes)
    frame = _frame_of([*ties, *([f"the start of {robot}"] if is_held else [])])
    return FirstGuess(state, growth.obstacles, frame, start)


def scale_of(fit: Linearised) -> Scale:
    """If nothing measures the scale, the inputs that are trusted most are taken as right: those
    that do not calibrate, and then wheels before sensors. The variance covers their equals."""
    graph = fit.problem.graph
    state = fit.problem.state
    used = np.zeros(len(state.errors), bool)
    used[graph.steps.errors[state.placed]] = True
    for readings in fit.problem.readings:
        used[readings.errors] = True
    scales = [each for each in graph.sensor_errors if each.is_scale and used[each.errors.start]]
    if not scales:
        return Scale("The scale is that of the inputs, whose settings give theirs as known.")
    settings = {each.robot: each.settings for each in graph.paths}
    errors = np.array([each.errors.start for each in scales])
    weights = graph.errors.priors[errors] ** -2.0
    covariance = fit.covariance(errors + graph.space.dof * len(state.poses))
    deviation = float(np.sqrt(weights @ covariance @ weights) / weights.sum())
    by_priors = float(weights.sum() ** -0.5)
    if deviation < DETERMINED * by_priors:
        fixing = " and ".join(
            _ties(graph) + (["the initial poses"] if len(_initial_poses(graph)) > 1 else [])
        )
        fixing = fixing or "the inputs whose scale the settings give"
        return Scale(f"The scale is fixed by {fixing}, to {100 * deviation:.2g} %.")
    unsure = np.array([settings[e.robot].inputs[e.source].calibrate for e in scales])
    trusted = ~unsure if not unsure.all() else unsure
    wheels = trusted & [each.source in settings[each.robot].odometries for each in scales]
    held = wheels if wheels.any() else trusted
    values = state.errors[errors]
    variance = values[held].var() / held.sum()
    equals = trusted & ~held
    if equals.any():
        variance += (values[equals].mean() - values[held].mean()) ** 2
    variance = max(variance, by_priors**2 * unsure.all())
    named = [each for each, is_held in zip(scales, held, strict=True) if is_held]
    return Scale(_held_scale(named, variance**0.5), tuple(errors[held].tolist()), float(variance))


def _held_scale(held: Sequence[SensorError], deviation: float) -> str:
    sources = " and ".join(sorted({each.source for each in held}))
    sentence = f"The scale is that of {sources}, which is taken as right"
    if deviation < 0.01:
        return f"{sentence}."
    return (
        f"{sentence}; the noise allows for {100 * deviation:.0f} % of error in it. To do better, "
        "set calibrate: false on the one input whose scale you trust, or list two "
        "landmarks."
    )


def _first_keyframe(graph: Graph) -> int:
    """The first from which odometry and measurements lead to a landmark, if any does."""
    steps = np.flatnonzero(graph.steps.linked)
    count = len(graph.steps.linked)
    pairs = np.vstack((np.column_stack((steps, steps + 1)), *(r.nodes for r in graph.readings)))
    pairs = pairs[pairs[:, 1] != ORIGIN]
    links = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    parts = connected_components(links, directed=False)[1]
    return int(steps[np.isin(parts[steps], parts[[*graph.landmarks.values()]]).argmax()])


def _grow_apart(graph: Graph, state: State, growth: Growth) -> None:
    """With no tie to the map but the last of the measurements, which holds the start."""
    everything = graph.readings
    apart = (each.subset(each.nodes[:, 1] != ORIGIN) for each in everything)
    graph.readings = [*(each for each in apart if len(each.values)), everything[-1]]
    growth.start_at(ORIGIN, state.poses[ORIGIN])
    growth.run()
    graph.readings = everything[:-1]


def _align(graph: Graph, state: State, start: int) -> bool:
    """Moves everything to where its ties put it. What those leave open stays as the start has it.
    Returns whether there is any such direction."""
    space = graph.space
    body = state.placed.copy()
    body[ORIGIN] = False
    information = np.zeros((space.dof, space.dof))
    links = [thinned(each, MOST_TIES) for each in links_of(graph, state, body)]
    if links:
        fitted = RigidFit(graph, state, body, start, links).best()
        move(graph, state, body, start, fitted.poses[0])
        information = fitted.information
    units = np.array(OPEN)[1 * space.angular]
    sizes, directions = np.linalg.eigh(information * np.outer(units, units))
    whitener = (sizes < 1)[:, None] * directions.T * (units.min() / units) / EXACT**1.5
    is_held = bool(whitener.any())
    if is_held:
        graph.readings.append(known_pose(space, start, state.poses[start], whitener))
    return is_held


def _initial_poses(graph: Graph) -> list[Path]:
    """Robots that were all given one pose are not all there, so only the first of them counts."""
    given = {each.settings.initial_pose: each for each in graph.paths[::-1]}
    return [each for pose, each in given.items() if pose and graph.steps.linked[each.nodes.start]][
        ::-1
    ]


def _ties(graph: Graph) -> list[str]:
    has_fixes = any(((r.nodes[:, 1] == ORIGIN) & (r.runs >= 0)).any() for r in graph.readings)
    return (["the fixes"] if has_fixes else []) + (["the listed landmarks"] if graph.listed else [])


def _frame_of(parts: Sequence[str]) -> str:
    return f"The frame is that of {' and '.join(parts)}."
