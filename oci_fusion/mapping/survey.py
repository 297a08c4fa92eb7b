"""From a team's recording to its landmarks, each with the covariance of its pose."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np

from oci_fusion.mapping.building import GraphBuilder
from oci_fusion.mapping.datum import Scale, first_guess, scale_of
from oci_fusion.mapping.errors import MappingError
from oci_fusion.mapping.findings import findings_of
from oci_fusion.mapping.graph import Graph, State
from oci_fusion.mapping.growth import unsteady_landmarks
from oci_fusion.mapping.landmarks import Landmark, landmarks_of
from oci_fusion.mapping.noise import estimate_correlation, estimate_noise
from oci_fusion.mapping.placing import Obstacle, Placing
from oci_fusion.mapping.recorder import Recorder, record
from oci_fusion.mapping.solving import Linearised, Problem
from oci_fusion.mapping.unlisted import UnlistedTargets
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.spaces import position_of
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team
from oci_fusion.solver.linalg import Array

MOVED = 0.5, 1.0  # metres and radians from its start, that some robot must have come
HEIGHT_SQUARED = 25.0  # the prior deviation of an anchor's squared height above a planar team
BY_CHANCE = 1e-4  # that anchors which are level seem not to be

Progress = Callable[[int], AbstractContextManager[Callable[[int], object]]]


class Survey(NamedTuple):
    landmarks: dict[str, Landmark]
    left_out: dict[str, str]  # with the reason and the cure
    frame: str  # a sentence on what fixed it
    scale: str  # likewise
    paths: dict[str, Array]  # positions at the keyframes; NaN where a robot is not on the map
    warnings: list[str]


@contextmanager
def _silently(total: int) -> Iterator[Callable[[int], object]]:
    yield int


def survey(
    team: Team,
    records: Iterable[Record],
    free_network: bool = False,
    progress: Progress = _silently,
) -> Survey:
    """With `free_network`, covariances leave out the shift and the turn that all landmarks share.
    `progress` is given the number of keyframes, and yields a function that counts them off."""
    unlisted = UnlistedTargets(team)
    everyone = record(team, records, unlisted)
    recorders = [each for each in everyone if each.motions]
    seen = {each.target for recorder in everyone for each in recorder.readings}
    names = sorted(seen - unlisted.robots - {""})
    if not names:
        raise MappingError(_because("no reading names a target that is not a robot", everyone))
    if not recorders:
        raise MappingError(_because("no robot has a second of odometry", everyone))
    graph = GraphBuilder(recorders, names).graph()
    _require_motion(graph)
    with progress(int(graph.steps.linked.sum())) as advance, _naming_failure():
        state, obstacles, frame, start = first_guess(graph, advance)
        fit, scale = _refine(graph, state, obstacles)
    left_out = {
        n: obstacles[node].value for n, node in graph.landmarks.items() if not state.placed[node]
    }
    if len(left_out) == len(names):
        reasons = "".join(f"\n  {name!r}: {reason}" for name, reason in left_out.items())
        raise MappingError(f"the recording determines no landmark:{reasons}")
    landmarks = landmarks_of(fit, recorders, unlisted, scale.variance, start, free_network)
    if free_network:
        frame += " The noise is in the frame that the landmarks themselves define."
    paths = {
        each.robot: np.where(
            state.placed[each.nodes, None], position_of(state.poses[each.nodes]), np.nan
        )
        for each in graph.paths
    }
    warnings = [*_refusals(everyone), *findings_of(fit, everyone, landmarks)]
    return Survey(landmarks, left_out, frame, scale.sentence, paths, warnings)


@contextmanager
def _naming_failure() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then taken back
            yield
    except np.linalg.LinAlgError as error:
        cause = "check the inputs' noise and units"
        raise MappingError(f"the readings give singular equations; {cause}") from error


def _refine(graph: Graph, state: State, obstacles: dict[int, Obstacle]) -> tuple[Linearised, Scale]:
    problem = Problem.of_all(graph, state)
    estimate_noise(problem.solve(10))
    _try_heights(problem)
    fit = problem.solve(10)
    estimate_noise(fit)
    for node in unsteady_landmarks(fit):
        state.placed[node] = False
        obstacles[node] = Obstacle.UNSTEADY
    problem = Problem.of_all(graph, state, strict=True)
    estimate_correlation(problem.solve(6))
    scale = scale_of(problem.solve(6))
    state.held_scales = scale.held
    while True:
        fit = Problem.of_all(graph, state, strict=True).solve(20)
        blurred = _blurred(fit)
        if not blurred:
            return fit, scale
        obstacles |= blurred
        state.placed[[*blurred]] = False


def _blurred(fit: Linearised) -> dict[int, Obstacle]:
    graph = fit.problem.graph
    state = fit.problem.state
    found = {}
    for name, node in graph.landmarks.items():
        if state.placed[node] and name not in graph.listed:
            body = np.arange(len(state.placed)) == node
            obstacle = Placing(graph, state, body, node, oriented=False).review(fit)
            if obstacle:
                found[node] = obstacle
    return found


def _try_heights(problem: Problem) -> None:
    """A planar team's anchors get heights only if the ranges show that they have some. A height is
    much like an offset of the range, so allowing for it costs accuracy."""
    graph = problem.graph
    state = problem.state
    placed = [e for name, e in graph.heights.items() if state.placed[graph.landmarks[name]]]
    if not placed:
        return
    level = problem.solve(6).cost
    before = problem.saved()
    priors = graph.errors.priors[placed]
    graph.errors.priors[placed] = HEIGHT_SQUARED
    gain = level - problem.solve(20).cost
    if gain < chi_square_limit(len(placed), BY_CHANCE) or state.errors[placed].mean() <= 0:
        graph.errors.priors[placed] = priors
        problem.restore(before)


def _require_motion(graph: Graph) -> None:
    space = graph.space
    steps = graph.steps
    if steps.uses_constant_velocity.any():
        return
    for path in graph.paths:
        moves = space.vector(steps.nominal[path.nodes]) * steps.linked[path.nodes, None]
        sums = np.cumsum(moves, axis=0)
        if (abs(sums) > np.array(MOVED)[1 * space.angular]).any():
            return
    raise MappingError("no robot moves in this recording; drive among the landmarks, with bends")


def _refusals(recorders: Sequence[Recorder]) -> list[str]:
    return [
        f"{each.settings.robot_name}: {source}: {each.health.details[source, cause]} (x{count})"
        for each in recorders
        for (source, cause), count in sorted(each.health.faults.items())
        if cause != "zero covariance"
    ]


def _because(complaint: str, recorders: Sequence[Recorder]) -> str:
    return "\n  ".join((complaint, *_refusals(recorders)))
