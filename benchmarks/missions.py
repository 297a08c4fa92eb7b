"""How often a team misleads: `python -m benchmarks.missions FIRST_SEED COUNT`.

With a seed alone, it flies that mission and prints each robot's error, bound and warnings. Noise
is as stated, and every other setting is the default. docs/figures.md defines the scores.
"""

import math
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.incidents import ANCHORS, RANGED, Mission, draw
from benchmarks.teams import print_row
from oci_fusion import Robot
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.models.kinds import KINDS
from oci_fusion.solver.linalg import Array

STEP = 0.1
SECONDS = 60
MEASURED_EVERY = 5  # steps
TIME_TO_ALERT = 6.0  # seconds after each change that are not scored
LONGEST_MISLEADING = 3.0  # seconds in all
ALERT_LIMIT = 0.3  # metres
INTEGRITY_RISK = 1e-4
ODOMETRY_NOISE = 0.02, 0.01
NOISE = {
    "range": (0.1, 0.0),
    "range_bearing": (0.1, 0.03),
    "relative_pose": (0.05, 0.03),
    "pose": (0.1, 0.05),
    "position": (0.3, 0.0),
}


class Row(NamedTuple):
    time: float
    robot: str
    error: float
    bound: float
    is_outside: bool


class Score(NamedTuple):
    seconds_misled: float  # by the worst robot
    has_recovered: bool

    @property
    def misleads(self) -> bool:
        return self.seconds_misled > LONGEST_MISLEADING


class Flight:
    """Moves the true robots, draws their measurements, and runs a `Robot` for each."""

    def __init__(self, mission: Mission) -> None:
        self._mission = mission
        self._space = space = mission.space
        self._rng = rng = mission.rng
        self._true = {}
        self._drives = {}
        for index, name in enumerate(mission.robots):
            place = 6 * np.array([math.cos(1.6 * index), math.sin(1.6 * index), 0.1 * index])
            self._true[name] = self._pose(
                place + rng.normal(size=3) * (1, 1, 0), rng.uniform(-3, 3)
            )
            radius = mission.pick((-1, 1)) * rng.uniform(3, 6)
            self._drives[name] = rng.uniform(0.4, 1.0), radius, rng.uniform(0, 6)
        self._felt = dict.fromkeys(mission.robots, space.matrix(np.zeros(space.dof)))
        self._parameters = {name: self._parameters_of(name) for name in mission.robots}
        self.robots: dict[str, Robot] = {}
        self.rows: list[Row] = []

    def fly(self) -> "Flight":
        mission = self._mission
        for count in range(round(SECONDS / STEP) + 1):
            time = count * STEP
            for name in mission.robots:
                if count:
                    self._move(name, time)
                if mission.acting(name, "node", time):
                    self.robots.pop(name, None)
                elif name not in self.robots:
                    self.robots[name] = Robot(self._parameters[name])
            for name, robot in self.robots.items():
                if name != mission.without_odometry:
                    robot.odometry("odom", 1000 + time, self._space.vector(self._felt[name]))
                if count % MEASURED_EVERY == 3:
                    self._sense(name, time)
            self._exchange(time)
            if count % MEASURED_EVERY == 0:
                self._note_errors(time)
        return self

    def score(self) -> Score:
        mission = self._mission
        misled = Counter(
            row.robot
            for row in self.rows
            if row.is_outside
            and row.error > ALERT_LIMIT
            and row.time > mission.unknowable_until
            and not any(0 <= row.time - each <= TIME_TO_ALERT for each in mission.changes)
        )
        last = [row for row in self.rows if row.time > SECONDS - TIME_TO_ALERT]
        limit = 1.5 if mission.sources and mission.link != "range" else 4.0
        is_near = all(row.error < limit and row.bound < 2 * limit for row in last)
        seconds = max(misled.values(), default=0) * MEASURED_EVERY * STEP
        return Score(seconds, is_near and {row.robot for row in last} == {*mission.robots})

    def _pose(self, place: Any, yaw: float = 0.0) -> Array:
        vector = np.zeros(self._space.dof)
        vector[: self._space.dimensions] = place[: self._space.dimensions]
        vector[-1] = yaw
        return self._space.matrix(vector)

    def _parameters_of(self, name: str) -> dict[str, Any]:
        mission = self._mission
        kinds = {"camera": mission.link} if len(mission.robots) > 1 else {}
        for robot, source in mission.sources:
            kinds |= {source: source.replace(RANGED, "range")} if robot == name else {}
        inputs: dict[str, Any] = {
            key: {"type": kind, "noise": self._deviations(kind).tolist()}
            for key, kind in kinds.items()
        }
        if name != mission.without_odometry:
            inputs["odom"] = {"type": "odometry", "noise": ODOMETRY_NOISE}
        given: dict[str, Any] = {
            "robot_name": name,
            "pose_space": self._space.name,
            "inputs": inputs,
        }
        if RANGED in kinds:
            given["landmarks"] = {key: at[: self._space.dimensions] for key, at in ANCHORS.items()}
        if mission.own_origin:
            return given | {"own_origin": True}
        return given | {"initial_pose": self._space.vector(self._true[name]).tolist()}

    def _deviations(self, kind: str) -> Array:
        return np.array(NOISE[kind])[1 * KINDS[kind].angular(self._space)]

    def _move(self, name: str, time: float) -> None:
        space = self._space
        speed, radius, phase = self._drives[name]
        twist = np.zeros(space.dof)
        twist[0] = speed * (1 + 0.3 * math.sin(time / 2 + phase))
        twist[-1] = speed * (1 + 0.7 * math.sin(time / 3 + phase)) / radius
        self._true[name] = self._true[name] @ space.exp(STEP * twist)
        for offset in self._mission.acting(name, "place", time):
            self._true[name] = space.corrected(self._true[name], offset())
        for excess in self._mission.acting(name, "odom", time):
            twist = twist + excess()
        noise = self._rng.normal(0, np.array(ODOMETRY_NOISE)[1 * space.angular])
        self._felt[name] = self._felt[name] @ space.exp(STEP * twist + math.sqrt(STEP) * noise)

    def _sense(self, name: str, time: float) -> None:
        mission = self._mission
        space = self._space
        camera = pose = self._true[name]
        for knock in mission.acting(name, "camera", time):
            camera = knock(camera)
        for target in mission.targets_of(name):
            seen = space.between(camera, self._true[target])
            self._observe(name, "camera", mission.link, time, seen, target)
        for source in (source for robot, source in mission.sources if robot == name):
            for anchor, place in ANCHORS.items() if source == RANGED else ():
                at = self._pose(place)
                for offset in mission.acting(name, anchor, time):
                    at = space.corrected(at, offset())
                self._observe(name, source, "range", time, space.between(pose, at), anchor)
            if source != RANGED:
                fix = pose
                for fault in mission.acting(name, source, time):
                    fix = fault(time, fix)
                self._observe(name, source, source, time, fix, "")

    def _observe(
        self, name: str, input: str, kind: str, time: float, seen: Array, target: str
    ) -> None:
        space = self._space
        noise = self._rng.normal(0, self._deviations(kind))
        if kind.endswith("pose"):
            values = space.vector(space.corrected(seen, noise))
        else:
            values = KINDS[kind].predict(space, seen[None])[0] + noise
        for relabel in self._mission.acting(name, "ids", time):
            target = relabel(target)
        self.robots[name].observe(input, 1000 + time, values, target)

    def _exchange(self, time: float) -> None:
        for name, robot in self.robots.items():
            packets = robot.step(1000 + time)
            for other, receiver in self.robots.items():
                if other != name and not self._mission.acting(other, "radio", time):
                    for packet in packets:
                        receiver.receive(packet, 1000.005 + time)

    def _note_errors(self, time: float) -> None:
        d = self._space.dimensions
        for name, robot in self.robots.items():
            estimate = robot.estimate
            if estimate and estimate.frame == "map":
                error = estimate.pose[:d] - self._true[name][:d, -1]
                bound = estimate.covariance[:d, :d]
                is_outside = error @ np.linalg.solve(bound, error) > chi_square_limit(
                    d, INTEGRITY_RISK
                )
                self.rows.append(
                    Row(time, name, math.hypot(*error), bound.trace() ** 0.5, bool(is_outside))
                )


def variants_of(mission: Mission) -> list[str]:
    flags = {
        "spatial": mission.space.name == "spatial",
        "a robot without odometry": bool(mission.without_odometry),
        "two incidents": len(mission.incidents) > 1,
    }
    return [name for name, applies in flags.items() if applies] or ["planar, with one incident"]


def scored(seed: int) -> Score:
    with threadpool_limits(1):
        return Flight(draw(seed)).fly().score()


def replay(seed: int) -> None:
    mission = draw(seed)
    flight = Flight(mission).fly()
    print(mission.incidents, variants_of(mission), mission.link, mission.sources, flight.score())
    print("chain:", mission.is_chain, "without odometry:", mission.without_odometry or "none")
    for fault in mission.faults:
        print(f"{fault.robot} {fault.input}: from {fault.start:.1f} to {fault.end:.1f} s")
    for name, robot in flight.robots.items():
        rows = [row for row in flight.rows if row.robot == name and round(row.time, 1) % 2 == 0]
        cells = (
            f"{r.time:.0f}: {r.error:.1f}/{r.bound:.1f}{'!' if r.is_outside else ''}" for r in rows
        )
        print(name, ", ".join(cells), *robot.warnings, sep="\n  ")


def main() -> None:
    first, *count = map(int, sys.argv[1:])
    if not count:
        return replay(first)
    seeds = range(first, first + count[0])
    groups = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, score in zip(seeds, pool.map(scored, seeds), strict=True):
            mission = draw(seed)
            for group in ("all", *variants_of(mission)):
                groups[group].append((score, mission.is_decidable))
            if score.misleads or (mission.is_decidable and not score.has_recovered):
                print(f"seed {seed}: {mission.incidents}: {score}", file=sys.stderr)
    print_row(["Missions", "Flown", "Mislead", "Can recover", "Recover"], heading=True)
    for group, results in groups.items():
        recovered = [score.has_recovered for score, is_decidable in results if is_decidable]
        misleading = sum(score.misleads for score, _ in results)
        print_row([group.capitalize(), len(results), misleading, len(recovered), sum(recovered)])
    return None


if __name__ == "__main__":
    main()
