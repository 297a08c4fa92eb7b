"""Random missions: a team, its sensors, and what goes wrong. benchmarks/missions.py flies them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from oci_fusion.models.spaces import SPACES, PoseSpace
from oci_fusion.solver.linalg import Array

ANCHORS = {
    "north": (2, 16, 3.0),
    "east": (17, -3, 0.5),
    "south": (-4, -15, 4.0),
    "west": (-16, 5, 1.0),
}
RANGED = "anchors"
VARIANT_SHARE = 0.2  # of the missions are spatial; as many lack an odometry, or have two incidents
T = TypeVar("T")


@dataclass
class Fault:
    """Something that acts on one robot's input from `start` to `end`."""

    robot: str
    input: str
    start: float
    end: float
    effect: Callable[..., Any]


@dataclass
class Mission:
    rng: np.random.Generator
    space: PoseSpace
    robots: list[str]
    link: str  # the kind of measurement between robots
    is_chain: bool  # each robot measures only the next
    sources: list[tuple[str, str]]  # robots, each with "pose", "position" or RANGED
    without_odometry: str = ""
    own_origin: bool = False
    incidents: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)  # the times at which a fault begins or ends
    unknowable_until: float = 0.0
    is_decidable: bool = True  # the measurements can show where every robot is

    def pick(self, choices: Sequence[T]) -> T:
        return choices[self.rng.integers(len(choices))]

    def span(self) -> tuple[float, float]:
        start = self.rng.uniform(12, 22)
        return start, start + self.rng.uniform(3, 12)

    def offset(self, least: float, most: float) -> Array:
        """Returns a pose at a distance in this range, which is turned in half the draws."""
        distance = math.exp(self.rng.uniform(math.log(least), math.log(most)))
        bearing = self.rng.uniform(-math.pi, math.pi)
        offset = np.zeros(self.space.dof)
        offset[:2] = distance * math.cos(bearing), distance * math.sin(bearing)
        offset[-1] = self.pick((0, 1)) * self.rng.uniform(-3, 3)
        return offset

    def add(
        self, robot: str, input: str, start: float, end: float, effect: Callable[..., Any]
    ) -> None:
        self.faults.append(Fault(robot, input, start, end, effect))
        self.changes += start, end

    def acting(self, robot: str, input: str, time: float) -> list[Callable[..., Any]]:
        chosen = (each for each in self.faults if (each.robot, each.input) == (robot, input))
        return [each.effect for each in chosen if each.start <= time < each.end]

    def targets_of(self, robot: str) -> list[str]:
        after = self.robots.index(robot) + 1
        others = [each for each in self.robots if each != robot]
        return self.robots[after : after + 1] if self.is_chain else others

    @property
    def fixes(self) -> list[tuple[str, str]]:
        return [each for each in self.sources if each[1] != RANGED]

    @property
    def can_place_a_robot(self) -> bool:
        """Whether the others can tell a robot that has been displaced where it is."""
        is_sparse = self.is_chain and len(self.robots) > 2
        has_majority = len(self.robots) > 2 and not is_sparse
        return (bool(self.sources) or has_majority) and not (is_sparse and self.link == "range")


def nothing(mission: Mission) -> bool:
    return True


def blackout(mission: Mission) -> bool:
    span = mission.span()
    for robot in mission.robots:
        mission.add(robot, "radio", *span, bool)
    return len(mission.robots) > 1


def fix_wrong_at_first(mission: Mission) -> bool:
    if len(mission.sources) != 1 or not mission.fixes or mission.link == "range":
        return False
    space = mission.space
    shift = space.matrix(mission.offset(2, 60))
    mission.own_origin = True
    mission.unknowable_until = end = mission.rng.uniform(5, 18)
    mission.add(*mission.fixes[0], 0, end, lambda _, pose: shift @ pose)
    return True


def fix_jumps_and_returns(mission: Mission) -> bool:
    if not mission.fixes:
        return False
    offset = mission.offset(1, 40)
    source = mission.pick(mission.fixes)
    mission.add(*source, *mission.span(), lambda _, pose: mission.space.corrected(pose, offset))
    return True


def one_source_drifts(mission: Mission) -> bool:
    if len(mission.sources) < 2:
        return False
    space = mission.space
    rate = mission.offset(0.05, 0.4) * ~space.angular
    start = mission.span()[0]
    source = mission.pick(mission.fixes)
    mission.add(*source, start, math.inf, lambda t, pose: space.corrected(pose, rate * (t - start)))
    mission.is_decidable = False
    return True


def nodes_restart(mission: Mission) -> bool:
    """They come back two seconds later with their first settings, and without a state file."""
    count = mission.rng.integers(1, max(len(mission.robots), 2))
    start = mission.span()[0]
    for robot in mission.rng.permutation(mission.robots)[:count].tolist():
        mission.add(robot, "node", start, start + 2, bool)
    mission.is_decidable &= mission.link != "range" or not mission.is_chain
    return True


def robot_carried(mission: Mission) -> bool:
    offset = mission.offset(1, 15)
    start = mission.span()[0]
    mission.add(mission.pick(mission.robots), "place", start, start + 0.1, lambda: offset)
    mission.is_decidable &= mission.can_place_a_robot
    return True


def wheels_spin(mission: Mission) -> bool:
    robot = mission.pick(mission.robots)
    excess = np.zeros(mission.space.dof)
    excess[0] = mission.rng.uniform(0.3, 0.9)
    excess[-1] = mission.pick((0, 1)) * mission.rng.uniform(-0.4, 0.4)
    mission.add(robot, "odom", *mission.span(), lambda: excess)
    mission.is_decidable &= mission.can_place_a_robot
    return robot != mission.without_odometry


def ids_swapped(mission: Mission) -> bool:
    robot = mission.pick(mission.robots)
    targets = [*ANCHORS] if (robot, RANGED) in mission.sources else mission.targets_of(robot)
    if len(targets) < 2:
        return False
    pair = mission.rng.permutation(targets)[:2].tolist()
    swapped = dict(zip(pair, pair[::-1], strict=True))
    mission.add(robot, "ids", mission.span()[0], math.inf, lambda name: swapped.get(name, name))
    mission.is_decidable = False
    return True


def camera_knocked(mission: Mission) -> bool:
    robot = mission.pick(mission.robots)
    turn = np.zeros(mission.space.dof)
    turn[-1] = mission.pick((-1, 1)) * mission.rng.uniform(0.15, 1.5)
    mounting = mission.space.matrix(turn)
    mission.add(robot, "camera", mission.span()[0], math.inf, lambda pose: pose @ mounting)
    mission.is_decidable = False
    return bool(mission.targets_of(robot)) and mission.link != "range"


def anchor_moved(mission: Mission) -> bool:
    ranging = [robot for robot, source in mission.sources if source == RANGED]
    if not ranging:
        return False
    anchor = mission.pick([*ANCHORS])
    offset = mission.offset(1, 10)
    mission.add(ranging[0], anchor, mission.span()[0], math.inf, lambda: offset)
    return True


INCIDENTS = (
    nothing,
    blackout,
    fix_wrong_at_first,
    fix_jumps_and_returns,
    one_source_drifts,
    nodes_restart,
    robot_carried,
    wheels_spin,
    ids_swapped,
    camera_knocked,
    anchor_moved,
)


def draw(seed: int) -> Mission:
    """The seeds take the incidents in turn. A team is drawn again until the incidents fit it."""
    rng = np.random.default_rng(seed)
    is_spatial, lacks_odometry, has_two = rng.random(3) < VARIANT_SHARE
    while True:
        robots = ["ada", "bo", "cy", "di"][: rng.choice([1, 2, 3, 3, 4])]
        first = robots[0]
        choices = (
            [],
            [(first, "pose")],
            [(first, "position")],
            [(first, RANGED)],
            [(first, "pose"), (first, RANGED)],
            [(first, "pose"), (robots[-1], "position")],
        )
        mission = Mission(
            rng,
            SPACES["spatial" if is_spatial else "planar"],
            robots,
            link=str(rng.choice(["relative_pose", "range_bearing", "range"])),
            is_chain=bool(rng.random() < 0.4),
            sources=choices[rng.integers(len(choices))],
        )
        mission.without_odometry = mission.pick(robots) if lacks_odometry else ""
        # Without odometry, a robot that has only ranges to its neighbours has no place.
        is_useful = bool(mission.sources) or len(robots) > 1
        is_useful &= not (lacks_odometry and mission.link == "range")
        incidents = [INCIDENTS[seed % len(INCIDENTS)]]
        incidents += [mission.pick(INCIDENTS[3:])] if has_two else []
        if is_useful and all(each(mission) for each in incidents):
            mission.incidents = [each.__name__ for each in incidents]
            return mission
