"""The whole team on one map, as SVG with a group for each moment.

The page's slider and the animation show the same groups in turn.
"""

import math
from collections.abc import Iterator
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from oci_fusion.evaluation.reporting.plots import ROBOTS
from oci_fusion.evaluation.reporting.templating import render
from oci_fusion.evaluation.runs.results import Comparison, Contact, Track
from oci_fusion.models.spaces import rotation_of
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

WIDTH = 760  # pixels
HEIGHT = 500  # at most; a flat scene gets less
MARGIN = 44
LEGEND = 26
MOST_SHOWN = 100  # robots
MOST_MARKS = 9000  # robots times moments
MOST_LABELS = 20

Point = tuple[float, float]


class Snapshot(NamedTuple):
    pose: Array
    covariance: Array
    contact: Contact


class RobotMark(NamedTuple):
    name: str
    colour: str
    place: Point
    radii: list[float]  # of its 3-sigma ellipse
    tilt: int  # of that ellipse, in degrees
    heading: int
    has_fix: bool


class Group(NamedTuple):
    """The robots that share a frame other than the map."""

    frame: str
    colour: str
    outline: list[Point]


class Moment(NamedTuple):
    seconds: float
    groups: list[Group]
    heard: list[list[Point]]  # the two ends of each line
    measured: list[list[Point]]
    robots: list[RobotMark]
    truth: list[Point]


class TeamMap:
    """The first method's estimates, seen from above."""

    def __init__(self, run: Comparison, most_moments: int = 240) -> None:
        results = next(iter(run.methods.values())).items()
        shown = dict(
            islice(((r, each) for r, each in results if len(each.track.stamps)), MOST_SHOWN)
        )
        stamps = np.unique(
            np.concatenate([np.zeros(0, int), *(r.track.stamps for r in shown.values())])
        )
        most = min(most_moments, MOST_MARKS // max(len(shown), 1))
        self.stamps = stamps[:: -(-len(stamps) // most) or 1].tolist()
        self._robots = {r: _at(self.stamps, each.track, each.contacts) for r, each in shown.items()}
        self._truth = {r: _at(self.stamps, run.truth[r], []) for r in shown if r in run.truth}
        settings = run.team.robots.values() if run.team else [run.settings]
        self._landmarks = {name: at[:2] for each in settings for name, at in each.landmarks.items()}
        self._colours = dict(zip(self._robots, cycle(ROBOTS)))
        self._space = run.settings.space
        self._blind_zones = run.blind_zones
        tracks = *self._robots.values(), *self._truth.values()
        paths = [moment.pose[:2] for moments in tracks for moment in moments.values()]
        points = np.reshape([*paths, *self._landmarks.values()] or [0, 0], (-1, 2))
        self._centre = (points.min(0) + points.max(0)) / 2
        span = np.maximum(np.ptp(points, axis=0), 1.0)
        self._scale = min((np.array([WIDTH, HEIGHT - LEGEND]) - 2 * MARGIN) / span)
        self._height = round(span[1] * self._scale) + 2 * MARGIN + LEGEND

    def svg(self, interval: float = 0.0) -> Markup:
        """Renders the map. With an `interval` in seconds, it animates itself."""
        paths = [
            (self._colours[robot], [self._xy(each.pose) for each in snapshots.values()])
            for robot, snapshots in self._robots.items()
        ]
        return render(
            "map.svg",
            width=WIDTH,
            height=self._height,
            scale=self._scale,
            ruler=10.0 ** math.floor(math.log10(110 / self._scale)),
            interval=interval,
            most_labels=MOST_LABELS,
            blind_zones=self._zones(),
            paths=paths,
            landmarks={name: self._xy(at) for name, at in self._landmarks.items()},
            moments=[self._moment(stamp) for stamp in self.stamps],
        )

    def animated(self) -> str:
        """Returns a file of its own, which needs no script."""
        return str(self.svg(interval=0.12))

    def _zones(self) -> Iterator[tuple[str, float, float, float, float]]:
        """Yields the visible part of each zone in which a sensor is blind."""
        limits = WIDTH, self._height - LEGEND - 4
        for sensor, zones in self._blind_zones.items():
            for zone in zones:
                corners = self._xy(zone[:2]), self._xy(zone[2:])
                left, bottom, right, top = np.clip(corners, 0, limits).ravel().tolist()
                if left < right and top < bottom:
                    yield sensor, left, bottom, right, top

    def _moment(self, stamp: int) -> Moment:
        now = {robot: each[stamp] for robot, each in self._robots.items() if stamp in each}
        places = {name: self._xy(at) for name, at in self._landmarks.items()}
        places |= {robot: self._xy(each.pose) for robot, each in now.items()}

        def lines(partners: dict[str, tuple[str, ...]]) -> list[list[Point]]:
            pairs = {
                tuple(sorted((places[robot], places[other])))
                for robot, others in partners.items()
                for other in others
                if other in places
            }
            return [list(pair) for pair in sorted(pairs)]

        return Moment(
            seconds=(stamp - self.stamps[0]) / SECOND,
            groups=self._groups(now),
            heard=lines({robot: each.contact.heard for robot, each in now.items()}),
            measured=lines({robot: each.contact.seen for robot, each in now.items()}),
            robots=[self._robot(robot, each) for robot, each in now.items()],
            truth=[self._xy(each[stamp].pose) for each in self._truth.values() if stamp in each],
        )

    def _groups(self, now: dict[str, Snapshot]) -> list[Group]:
        """Each frame but the map is a shaded area around its robots, in its founder's colour."""
        members: dict[str, list[Point]] = {}
        for each in now.values():
            if each.contact.frame:
                members.setdefault(each.contact.frame, []).append(self._xy(each.pose))
        groups = []
        for frame, points in members.items():
            x, y = np.mean(points, 0).tolist()
            around = [p for _, p in sorted((math.atan2(p[1] - y, p[0] - x), p) for p in points)]
            groups.append(Group(frame, self._colours.get(frame.rpartition("/")[0], "#555"), around))
        return groups

    def _robot(self, name: str, snapshot: Snapshot) -> RobotMark:
        variances, axes = np.linalg.eigh(snapshot.covariance[:2, :2])
        radii = np.minimum(3 * self._scale * np.sqrt(abs(variances)), 10 * WIDTH).round(1).tolist()
        ahead = rotation_of(self._space.matrix(snapshot.pose))[:2, 0]
        tilt, heading = (round(-math.degrees(math.atan2(y, x))) for x, y in (axes[:, 0], ahead))
        has_fix = "" in snapshot.contact.seen
        place = self._xy(snapshot.pose)
        return RobotMark(name, self._colours[name], place, radii, tilt, heading, has_fix)

    def _xy(self, pose: Any) -> tuple[float, float]:
        x, y = ((np.array(pose[:2]) - self._centre) * self._scale).tolist()
        return round(WIDTH / 2 + x, 1), round((self._height - LEGEND) / 2 - y, 1)


def _at(stamps: list[int], track: Track, contacts: list[Contact]) -> dict[int, Snapshot]:
    all_stamps = track.stamps
    poses = track.poses
    covariances = track.covariances
    return {
        int(all_stamps[i]): Snapshot(
            poses[i],
            covariances[i] if len(covariances) else NOTHING,
            contacts[i] if contacts else Contact((), ()),
        )
        for i in np.isin(all_stamps, stamps).nonzero()[0]
    }
