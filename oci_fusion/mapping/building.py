"""From the robots' recordings to the graph."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.mapping.graph import NO_ERROR, ORIGIN, Errors, Graph, Listed, Readings, SensorError
from oci_fusion.mapping.keyframes import Keyframes, joined_steps
from oci_fusion.mapping.recorder import Recorder
from oci_fusion.models.augmented_states import AugmentedState
from oci_fusion.models.kinds import KINDS, Kind
from oci_fusion.models.sensor_errors import REPLY, STEADY, reply_index
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

EXACT = 1e-4  # the deviation of what is held: metres, radians, or a share
RUN = 10 * SECOND  # over which the correlation of a link's noise is measured
AT_REST = 4  # measurements that all those of one link during one stop are worth


class GraphBuilder:
    def __init__(self, recorders: Sequence[Recorder], landmarks: Sequence[str]) -> None:
        self._space = recorders[0].settings.space
        self._landmarks = {name: node for node, name in enumerate(landmarks, 1)}
        self._listed = {
            name: Listed(
                self._space.matrix(np.array(pose)),
                np.maximum(each.settings.landmark_deviations.get(name, np.zeros(len(pose))), EXACT),
            )
            for each in recorders[::-1]
            for name, pose in each.settings.landmarks.items()
            if name in self._landmarks
        }
        self._errors = [Errors(*np.array([[1.0], [ORIGIN], [NO_ERROR], [0.0]]))]
        self._error_count = 1
        self._sensor_errors = list[SensorError]()
        self._groups = {("", "", False): 0}  # the first is for what has no noise to estimate
        self._heights: dict[str, int] = {}
        self._robots: dict[str, Keyframes] = {}
        self._readings: dict[Kind, list[Readings]] = defaultdict(list)
        self._runs = 0
        node = 1 + len(landmarks)
        for recorder in recorders:
            keyframes = self._robots[recorder.settings.robot_name] = Keyframes(recorder, node)
            self._add_errors(keyframes)
            node = keyframes.path.nodes.stop

    def graph(self) -> Graph:
        links: dict[tuple[str, str, str], list[Measurement]] = defaultdict(list)
        for robot, keyframes in self._robots.items():
            for each in keyframes.recorder.readings:
                links[robot, each.source, each.target].append(each)
        ranged = {(r, t) for r, source, t in links if self._kind(r, source).symmetric}
        for (robot, source, target), link in links.items():
            if target in ("", *self._landmarks, *self._robots):
                # Both ends may report one range, which must not count twice.
                copies = 1 + (self._kind(robot, source).symmetric and (target, robot) in ranged)
                self._add_link(self._robots[robot], link, copies)
        self._add_listed()
        steps = joined_steps(1 + len(self._landmarks), [*self._robots.values()], self._group)
        priors, nodes, previous, decays = map(np.concatenate, zip(*self._errors, strict=True))
        readings = [_joined(parts) for parts in self._readings.values()]
        within = (each.nodes[each.shares > 0] for each in readings)
        return Graph(
            self._space,
            [each.path for each in self._robots.values()],
            self._landmarks,
            self._listed,
            steps,
            Errors(priors, nodes.astype(int), previous.astype(int), decays),
            readings,
            self._sensor_errors,
            self._heights,
            list(self._groups),
            np.bincount(np.concatenate([[ORIGIN], *within]), minlength=len(steps.linked)),
        )

    def _kind(self, robot: str, source: str) -> Kind:
        return self._robots[robot].path.settings.sensors[source].kind

    def _group(self, robot: str, source: str, angular: Array) -> Array:
        keys = ((robot, source, each) for each in angular.tolist())
        return np.array([self._groups.setdefault(key, len(self._groups)) for key in keys])

    def _new_errors(self, priors: Array, nodes: range = range(1), decay: float = 0.0) -> Array:
        """Adds error states, and returns their numbers as (nodes, values). Without keyframes they
        are constant."""
        size = len(priors)
        ones = np.ones((len(nodes), len(priors)))
        numbers = self._error_count + np.arange(ones.size).reshape(ones.shape)
        previous = (numbers - size) * (np.arange(len(nodes)) > 0)[:, None]
        parts = priors * ones, np.array(nodes)[:, None] * ones, previous, decay * ones
        self._errors.append(Errors(*(each.ravel() for each in parts)))
        self._error_count += ones.size
        return numbers

    def _add_errors(self, keyframes: Keyframes) -> None:
        states = keyframes.states
        path = keyframes.path
        for each in states.states:
            priors = np.array(each.prior)
            block = states.blocks[each.name]
            if each.correlation_time < STEADY:
                decay = float(states.process_model.decay[block.start])
                keyframes.errors[:, block] = self._new_errors(priors, path.nodes, decay)
                continue
            numbers = self._new_errors(priors)[0]
            keyframes.errors[:, block] = numbers
            span = range(numbers[0], numbers[-1] + 1)
            is_scale = _is_scale(each, keyframes)
            error = SensorError(path.robot, each.source, each.name, span, is_scale)
            self._sensor_errors.append(error)
            if is_scale:
                keyframes.scales[each.source] = span.start

    def _add_link(self, observer: Keyframes, readings: list[Measurement], copies: int) -> None:
        """One input's measurements of one target."""
        space = self._space
        source = readings[0].source
        target = readings[0].target
        seen = self._robots.get(target)
        stamps = np.array([each.stamp for each in readings])
        covered = observer.covers(stamps) & (seen.covers(stamps) if seen else True)
        readings = [each for each, ok in zip(readings, covered, strict=True) if ok]
        if not readings:
            return
        stamps = stamps[covered]
        sensor = observer.path.settings.sensors[source]

        def stacked(field: str) -> Array:
            return np.array([getattr(each, field) for each in readings], float)

        count = len(readings)
        kind = sensor.kind
        own = observer.at(stamps)
        fixed = _fixed_end(space, self._landmarks.get(target, ORIGIN), count)
        ends = zip(own, seen.at(stamps) if seen else fixed, strict=True)
        mountings, tags = (
            space.matrix(np.array([getattr(each, field) or default for each in readings]))
            for field, default in (("mounting", sensor.mounting), ("target_pose", (0,) * space.dof))
        )
        if target in self._listed:
            tags = space.between(self._listed[target].pose, tags)
        whiteners = stacked("whitener")
        raw = stacked("values")
        values, errors, effects, stretches = self._sensor_effects(
            observer, readings[0], stamps, raw, stacked("whitener")
        )
        fraction = sensor.correlated_fraction
        if fraction:  # a bias of this link, which nothing averages
            errors.append(self._new_errors(np.full(raw.shape[1], fraction**0.5)).repeat(count, 0))
            effects.append(np.linalg.pinv(whiteners))
        variance_inflation = stacked("variance_inflation") * copies
        if not seen:
            variance_inflation = np.maximum(
                variance_inflation, _share_of_stop(observer.stops(own[0]))
            )
        runs = self._runs + (stamps - stamps.min()) // RUN
        self._runs = int(runs.max()) + 1
        nodes, shares, travels = (np.stack(pair, 1) for pair in ends)
        self._readings[kind].append(
            Readings(
                kind,
                nodes,
                shares,
                travels,
                np.stack((mountings, tags), 1),
                values,
                whiteners,
                np.hstack(errors),
                np.dstack(effects),
                stretches=_widened(stretches, sum(each.shape[1] for each in errors)),
                rises=stacked("rise") ** 2,
                heights=np.full(count, self._height(target, kind)),
                groups=np.tile(
                    self._group(observer.path.robot, source, kind.angular(space)), (count, 1)
                ),
                variance_inflation=variance_inflation,
                runs=runs,
                robust=np.ones(count, bool),
            )
        )

    def _sensor_effects(
        self, observer: Keyframes, first: Measurement, stamps: Array, raw: Array, whiteners: Array
    ) -> tuple[Array, list[Array], list[Array], Array]:
        """The values less their known corrections, and the next three fields of `Readings`."""
        states = observer.states
        source = first.source
        target = first.target
        kind = self._kind(observer.path.robot, source)
        seen = self._robots.get(target)
        values = kind.shifted(self._space, raw, -states.excess(source, raw, states.start, target))
        effect = states.effect(source, raw, target, whiteners)
        felt = np.flatnonzero(effect.any((0, 1)))
        errors = [observer.errors_at(stamps, felt)]
        effects = [effect[..., felt]]
        reply = reply_index(seen.states.names) if seen and REPLY in kind.sensor_errors else None
        if seen and reply is not None:
            values = values - seen.states.start[reply]
            errors.append(seen.errors_at(stamps, np.array([reply])))
            effects.append(np.ones((*raw.shape, 1)))
        longer = states.effect(source, raw + np.eye(raw.shape[1])[0], target, whiteners)
        return values, errors, effects, (longer - effect)[:, 0, felt]

    def _height(self, target: str, kind: Kind) -> int:
        """A planar team's anchor may hang above its radios. That is tried at the end."""
        unlisted = target in self._landmarks and target not in self._listed
        if not (unlisted and kind.symmetric and self._space.dimensions == 2):
            return NO_ERROR
        if target not in self._heights:
            self._heights[target] = int(self._new_errors(np.array([EXACT]))[0, 0])
        return self._heights[target]

    def _add_listed(self) -> None:
        """The orientation of a landmark that no measurement depends on says nothing of the
        frame."""
        space = self._space
        oriented = {
            n for parts in self._readings.values() for r in parts for n in turning(space, r)
        }
        for name, (pose, deviations) in self._listed.items():
            node = self._landmarks[name]
            weights = (~space.angular | (node in oriented)) / deviations
            self._readings[KINDS["pose"]].append(known_pose(space, node, pose, np.diag(weights)))


def known_pose(
    space: PoseSpace, node: int, pose: Array, whitener: Array, robust: bool = False
) -> Readings:
    """What the settings say of a node, as if a sensor on it had read that."""
    nodes, shares, travels = (
        np.stack(pair, 1)
        for pair in zip(_fixed_end(space, node, 1), _fixed_end(space, ORIGIN, 1), strict=True)
    )
    dof = space.dof
    return Readings(
        KINDS["pose"],
        nodes,
        shares,
        travels,
        offsets=travels,
        values=space.vector(pose)[None],
        whiteners=whitener[None],
        errors=np.zeros((1, 0), int),
        effects=np.zeros((1, dof, 0)),
        stretches=np.zeros((1, 0)),
        rises=np.zeros(1),
        heights=np.array([NO_ERROR]),
        groups=np.zeros((1, dof), int),
        variance_inflation=np.ones(1),
        runs=np.array([-1]),
        robust=np.array([robust]),
    )


def turning(space: PoseSpace, readings: Readings) -> set[int]:
    """The targets whose orientation these measurements depend on."""
    angles = readings.whiteners[:, readings.kind.angular(space)].any((1, 2))
    on_arm = readings.offsets[:, 1, :-1, -1].round(9).any(1)
    faces = readings.kind.needs_target_heading & (angles | ~readings.kind.angular(space).any())
    return set(readings.nodes[on_arm | faces, 1].tolist())


def _fixed_end(space: PoseSpace, node: int, count: int) -> tuple[Array, Array, Array]:
    return np.full(count, node), np.zeros(count), space.matrix(np.zeros((count, space.dof)))


def _share_of_stop(stops: Array) -> Array:
    """Measurements from one place share their error, so a long stop must not outweigh the drive."""
    counts = Counter(stops.tolist())
    return np.array([counts[each] / AT_REST if each else 1.0 for each in stops.tolist()])


def _is_scale(state: AugmentedState, keyframes: Keyframes) -> bool:
    """Whether it lengthens the first value in proportion, and that value is a length."""
    settings = keyframes.path.settings
    source = settings.inputs.get(state.source)
    space = settings.space
    sensor = settings.sensors.get(state.source)
    if source is None or (sensor.kind.angular(space) if sensor else space.angular)[0]:
        return False
    effect = state.effect(space, np.outer([1.0, 2.0], np.eye(len(source.noise))[0]))
    return effect[:, 0].tolist() == [[1.0], [2.0]]


def _joined(parts: Sequence[Readings]) -> Readings:
    width = max(each.errors.shape[1] for each in parts)
    padded = [
        each._replace(
            errors=_widened(each.errors, width),
            effects=_widened(each.effects, width),
            stretches=_widened(each.stretches, width),
        )
        for each in parts
    ]
    fields: list[Any] = [*zip(*padded, strict=True)][1:]
    return Readings(parts[0].kind, *map(np.concatenate, fields))


def _widened(array: Array, width: int) -> Array:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])
