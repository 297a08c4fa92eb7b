"""Simulated sensors: true poses in, noisy messages out. Shared by `simulate` and `sensor_node`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import Make, Message
from oci_fusion.models.kinds import kind_of
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.models.spaces import PoseSpace, position_of
from oci_fusion.settings.checks import full_pose, per_value, require_kind
from oci_fusion.settings.fields import Numbers, SettingsError, parameter, read_fields
from oci_fusion.settings.parameters import flatten
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.faults import Faults, require_known, within
from oci_fusion.simulation.misreading import Misreading, Spans, take_spans
from oci_fusion.solver.linalg import Array

MAX_PAIRS = 200_000


@dataclass(frozen=True)
class Sensor:
    type: str = parameter("", f"One of {', '.join(BUILT_IN)}, height; or a kind of your own.")
    robots: tuple[str, ...] = parameter((), "The robots that carry it; all if empty.")
    targets: tuple[str, ...] = parameter((), "The robots and landmarks it can see; all if empty.")
    noise: Numbers = parameter((), "Standard deviations, as for an input.", 1e-9, 1e3)
    correlated_fraction: float = parameter(
        0.0, "Share of the variance that is a constant bias, drawn per robot and target.", 0.0, 1.0
    )
    rate: float = parameter(2.0, "Measurements per second.", 1e-3, 1e3)
    max_range: float = parameter(1e6, "Metres beyond which a target is not seen.", 0.0, 1e9)
    outages: Numbers = parameter((), "Start and end (s) of each time without measurements.")
    blind_zones: Numbers = parameter((), "x min, y min, x max, y max of each area without them.")
    noise_time: float = parameter(0.0, "Seconds for which the noise stays correlated.", 0.0, 1e3)
    outlier_share: float = parameter(
        0.0, "Chance that a measurement's first value is too large.", 0.0, 1.0
    )
    outlier_size: Numbers = parameter((0.3, 2.0), "By how much: the least and the most.", -1e6, 1e6)
    errors: Spans = field(default_factory=dict)


class Spoiling(NamedTuple):
    faults: Faults
    elapsed: float
    poses_at: Callable[[float], Array]  # the robots' true ones, by the time elapsed


class SensorSuite:
    def __init__(
        self,
        space: PoseSpace,
        sensors: Mapping[str, Mapping[str, Any]],
        robots: list[str],
        landmarks: Mapping[str, Numbers],
    ) -> None:
        self._space = space
        self._robots = robots
        self._names = [*robots, *landmarks]
        poses = [full_pose(f"landmarks.{name}", pose, space) for name, pose in landmarks.items()]
        self._landmarks = space.matrix(np.reshape(poses, (-1, space.dof)))
        self.sensors = {name: self._checked(name, values) for name, values in sensors.items()}
        self.misreadings = {
            name: Misreading(space, s.type, s.errors) for name, s in self.sensors.items()
        }
        self._last_reading: dict[str, int] = {}
        self._biases: dict[tuple[str, str, str], Array] = {}

    def carried_by(self, robot: str) -> dict[str, Sensor]:
        return {name: s for name, s in self.sensors.items() if robot in (s.robots or [robot])}

    def is_due(self, elapsed: float) -> list[str]:
        """The sensors that take a measurement now. Call it once per instant."""
        counts = {name: int(elapsed * s.rate + 1e-6) for name, s in self.sensors.items()}
        due = [name for name, count in counts.items() if count != self._last_reading.get(name, 0)]
        self._last_reading = counts
        return [name for name in due if not within(self.sensors[name].outages, elapsed)]

    def read(
        self,
        name: str,
        poses: Array,
        stamp: int,
        rng: np.random.Generator,
        make: Make,
        frame: str,
        spoiling: Spoiling | None = None,
    ) -> Iterator[tuple[str, str, Message]]:
        """(topic, type, message) from the robots' true pose matrices; NaN marks one not present."""
        sensor = self.sensors[name]
        space = self._space
        kind = kind_of(sensor.type)
        everything = np.concatenate((poses, self._landmarks))
        pairs = self._pairs(sensor, everything)
        if not pairs:
            return
        observers, targets = np.array(pairs).T
        relative = self._relative(sensor, poses, observers, targets)
        keys = [(name, self._names[observer], self._names[target]) for observer, target in pairs]
        size = len(sensor.noise)
        fraction = sensor.correlated_fraction
        for key in keys:
            if key not in self._biases:
                self._biases[key] = rng.normal(size=size) * np.sqrt(fraction)
        noise = rng.normal(size=(len(pairs), size))
        time = stamp / SECOND
        misreading = self.misreadings[name]
        for index, key in enumerate(keys if sensor.noise_time else ()):
            link = frozenset(key) if kind.symmetric else key
            noise[index] = misreading.correlated(link, time, sensor.noise_time, noise[index])
        noise = (noise * np.sqrt(1 - fraction) + [self._biases[key] for key in keys]) * sensor.noise
        drawn = noise.copy()
        for index, true in enumerate(kind.predict(space, relative) if sensor.errors else ()):
            _, robot, target = keys[index]
            ends = [robot, target] if targets[index] < len(self._robots) else [robot]
            noise[index] += misreading.excess(true, ends, target, time, rng)
        if sensor.outlier_share:
            # Of a generator of their own, so that runs with and without them can be compared.
            luck = np.random.default_rng([stamp, *name.encode(), int(1e9 * abs(noise[0, 0]))])
            sizes = luck.uniform(min(sensor.outlier_size), max(sensor.outlier_size), len(pairs))
            noise[:, 0] += sizes * (luck.random(len(pairs)) < sensor.outlier_share)
        covariance = np.diag(np.square(sensor.noise))
        readings = kind.perturbed(space, relative, noise)

        def read_anew(at: slice, delay: float, factor: float) -> Array:
            assert spoiling is not None
            then = spoiling.poses_at(spoiling.elapsed - delay) if delay else poses
            seen = self._relative(sensor, then, observers[at], targets[at])
            return kind.perturbed(space, seen, noise[at] + (factor - 1) * drawn[at])[0]

        for index, (key, values) in enumerate(zip(keys, readings, strict=True)):
            _, robot, target = key
            if spoiling:
                anew = partial(read_anew, slice(index, index + 1))
                values = spoiling.faults.spoiled(key, spoiling.elapsed, values, anew)
            is_pose = message_type(sensor) == messages.POSE_WITH_COVARIANCE
            header = messages.make_header(make, stamp, frame if is_pose else name)
            if is_pose:
                padding = (0, space.dof - size)
                padded = np.pad(covariance, padding) - np.diag(np.arange(space.dof) >= size)
                pose = messages.make_uncertain_pose(make, space, np.pad(values, padding), padded)
                message = make(messages.POSE_WITH_COVARIANCE, header=header, pose=pose)
            else:
                if kind.begins_with_range:
                    values[0] = abs(values[0])
                message = make(
                    messages.OBSERVATION, header=header, kind=sensor.type,
                    target="" if kind.absolute else target,
                    values=values.copy(), covariance=covariance.ravel(),
                )  # fmt: skip
            yield f"/{robot}/{name}", message_type(sensor), message

    def _relative(self, sensor: Sensor, poses: Array, observers: Array, targets: Array) -> Array:
        if kind_of(sensor.type).absolute:
            return poses[observers]
        everything = np.concatenate((poses, self._landmarks))
        return self._space.between(poses[observers], everything[targets])

    def _pairs(self, sensor: Sensor, everything: Array) -> list[tuple[int, int]]:
        positions = position_of(everything)
        zones = np.reshape(sensor.blind_zones, (-1, 2, 2))
        ground = positions[:, None, :2]
        inside = np.all((zones[:, 0] <= ground) & (ground <= zones[:, 1]), axis=2)
        blind: Array = np.any(inside, axis=1)
        present: Array = np.isfinite(positions[:, 0])
        observers = [
            i
            for i, robot in enumerate(self._robots)
            if robot in (sensor.robots or [robot]) and present[i] and not blind[i]
        ]
        if kind_of(sensor.type).absolute:
            return [(i, i) for i in observers]
        targets = [
            i
            for i, name in enumerate(self._names)
            if name in (sensor.targets or [name]) and present[i]
        ]
        if not observers or not targets:
            return []
        within_reach = partial(
            cKDTree(positions[targets]).query_ball_point, positions[observers], sensor.max_range
        )
        if (
            len(observers) * len(targets) > MAX_PAIRS
            and within_reach(return_length=True).sum() > MAX_PAIRS
        ):
            raise SettingsError(
                f"a sensor sees over {MAX_PAIRS:,} pairs at once; set its max_range"
            )
        near = within_reach()
        return [
            (i, targets[j])
            for i, found in zip(observers, near, strict=True)
            for j in sorted(found)
            if targets[j] != i
        ]

    def _checked(self, name: str, values: Mapping[str, Any]) -> Sensor:
        key = f"sensors.{name}"
        given = flatten(values)
        plain = {name: value for name, value in given.items() if not name.startswith("errors.")}
        read = read_fields(Sensor, plain, f"{key}.")
        kind = require_kind(f"{key}.type", read.get("type", ""), self._space)
        read["errors"] = take_spans(given, key, read["type"])
        read["outlier_size"] = read.get("outlier_size") or Sensor.outlier_size
        angular = kind.angular(self._space)
        read["noise"] = per_value(f"{key}.noise", read.get("noise", ()), angular)
        sensor = Sensor(**read)
        require_known(f"{key}.robots", sensor.robots, self._robots)
        require_known(f"{key}.targets", sensor.targets, self._names)
        if len(sensor.outages) % 2 or len(sensor.blind_zones) % 4:
            raise SettingsError(f"{key}: outages takes 2 numbers for each, and blind_zones 4")
        return sensor


def message_type(sensor: Sensor) -> str:
    is_pose = kind_of(sensor.type).absolute and sensor.type in BUILT_IN
    return messages.POSE_WITH_COVARIANCE if is_pose else messages.OBSERVATION
