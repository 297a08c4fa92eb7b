"""Warnings of mistakes in a team's setup, which the estimator sees but cannot correct."""

import math
from collections import Counter
from collections.abc import Iterable

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.reciprocal_ranges import contradiction
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.models.kinds import KINDS
from oci_fusion.settings.fields import nearest
from oci_fusion.settings.robot import MAX_AUGMENTED, Settings

MAX_NAMES = 1024  # of robots and targets that are remembered
UNKNOWN_TICKS = 6  # in which a target is measured, before it is called unknown
SAME_PLACE = 0.3  # metres from this robot's initial pose, when a neighbour is first heard
JOINING_TICKS = 2  # for which a robot may have driven before its first report
REFUSALS = 2  # before any measurement of that neighbour has agreed
RESTART_TICKS = 3  # that an ordinary restart takes, after those of a recovery
USUAL_START = 30.0  # seconds that finding the first pose may take
WITHOUT_HEADING = 10.0  # seconds, after which a robot without odometry says that it has none


class SetupWarnings:
    """Counts what shows such a mistake, and words its warning."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._known_targets = {"", *settings.landmarks, *settings.neighbors}
        self._unknown_targets = Counter[str]()  # with the ticks in which each was measured
        self._met: set[str] = set()
        self._started_here = Counter[str]()  # neighbours, with the measurements that were refused
        self._has_been_in_team = False
        self._ticks_out = 0
        self._ticks_without_heading = 0
        learned = settings.augmented.blocks
        left_out = [
            e.name for e in settings.wanted_states if any(e.prior) and e.name not in learned
        ]
        if left_out:
            detail = (
                f"a robot learns {MAX_AUGMENTED} values, so the bound does not cover "
                f"{', '.join(left_out)}. Set calibrate: false on inputs that are ideal"
            )
            health.note_once("estimator", "too many errors", detail)

    def note_robots(self, robots: Iterable[str]) -> None:
        if len(self._known_targets) < MAX_NAMES + len(self._settings.landmarks):
            self._known_targets.update(robots)

    def check_targets(self, measurements: Iterable[Measurement]) -> None:
        """Warns of a target in one tick's measurements that is no landmark and no known robot."""
        known = self._known_targets
        unknown = {each.target: each.source for each in measurements if each.target not in known}
        if len(self._unknown_targets) > MAX_NAMES:
            self._unknown_targets.clear()
        self._unknown_targets.update(unknown.keys())
        for target, source in unknown.items():
            if self._unknown_targets[target] >= UNKNOWN_TICKS:
                hint = nearest(target, sorted(known - {""}))
                detail = f"{target!r} is no landmark, and no robot of that name was heard{hint}"
                detail += "; `oci-fusion map` finds landmarks that are not listed"
                self._health.note(self._settings.sensors[source].topic, "unknown target", detail)

    def check_mutual_ranges(self, outcome: Outcome) -> None:
        own = outcome.reports[outcome.own]
        for batch in (each for each in own.observations if KINDS[each.kind].symmetric):
            for other in (each for each in outcome.reports if each.name.robot in batch.targets):
                metres = contradiction(own, other, batch.kind)
                if metres:
                    detail = (
                        f"of {metres:.2f} m between its range to {other.name.robot} and that "
                        "robot's range to it; neither is used. Check the ids of both"
                    )
                    self._health.note("estimator", "disagreement", detail)

    def check_initial_poses(self, outcome: Outcome) -> None:
        """Warns of robots that were given one initial pose, though measurements put them apart."""
        settings = self._settings
        d = settings.space.dimensions
        for report in outcome.reports if settings.initial_pose else ():
            robot = report.name.robot
            if robot not in self._met and len(self._met) < MAX_NAMES:
                self._met.add(robot)
                distance = math.dist(report.belief.pose[:d], settings.initial_pose[:d])
                driven = JOINING_TICKS * math.hypot(*report.own_twist(settings.space)[:d])
                if robot != settings.robot_name and distance < SAME_PLACE + driven:
                    self._started_here[robot] = 0
        for measurements, passed in outcome.gated if self._started_here else ():
            ends = measurements.observer.tolist(), measurements.target.tolist(), passed.tolist()
            for observer, target, agrees in zip(*ends, strict=True):
                if outcome.own in (observer, target) and target != MAP:
                    other = outcome.reports[observer + target - outcome.own]
                    self._count_verdict(other.name.robot, agrees)

    def check_status(self, why_out: str, lacks_heading: bool) -> None:
        """Warns of a long absence from the team, or of a heading. Call it once in each tick."""
        settings = self._settings
        self._has_been_in_team |= not why_out
        self._ticks_out = self._ticks_out + 1 if why_out else 0
        seconds = self._ticks_out * settings.period
        is_long = self._ticks_out > settings.recovery_ticks + RESTART_TICKS
        if is_long and (self._has_been_in_team or seconds > USUAL_START):
            self._health.note("estimator", "out of the team", f"for {seconds:.1f} s: {why_out}")
        self._ticks_without_heading = self._ticks_without_heading + 1 if lacks_heading else 0
        if (
            settings.uses_constant_velocity
            and self._ticks_without_heading * settings.period > WITHOUT_HEADING
        ):
            detail = "nothing measures it; the position does not need it"
            self._health.note_once("estimator", "heading unknown", detail)

    def _count_verdict(self, robot: str, agrees: bool) -> None:
        if robot not in self._started_here:
            return
        self._started_here[robot] += 1
        if agrees:
            del self._started_here[robot]
        elif self._started_here[robot] >= REFUSALS:
            detail = (
                f"this robot and {robot} began at one pose, but their measurements put them apart. "
                "Give each its own initial_pose, or none and own_origin: true"
            )
            self._health.note("estimator", "same initial pose", detail)
