"""The whole team on one map, as SVG with a group for each moment.

The page's slider and the animation show the same groups in turn. Robots' names are escaped.
"""

import math
from collections.abc import Iterator
from html import escape
from itertools import cycle, islice, starmap
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.evaluation.reporting.plots import ROBOTS
from oci_fusion.evaluation.runs.results import Comparison, Contact, Track
from oci_fusion.models.spaces import rotation_of
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import SECOND
from oci_fusion.solver.linalg import Array

WIDTH, HEIGHT, MARGIN, LEGEND = 760, 500, 44, 26  # a flat scene gets less height
MOST_SHOWN, MOST_MARKS = 100, 9000  # robots; robots times moments
PALETTE = ROBOTS
STYLE = """
.map text { font: 12px system-ui, sans-serif; fill: #333 } .map .moment { visibility: hidden }
.map .moment.now { visibility: visible } .map polyline { fill: none; opacity: .22 }
.map .radio { stroke: #c4ccd4; stroke-width: 4; stroke-linecap: round }
.map .sighting { stroke: #222; stroke-dasharray: 3 3 } .map ellipse { fill-opacity: .2 }
.map .truth { stroke: #000; fill: none } .map .fix { fill: none; stroke: #222 }
.map .blind { fill: #000; opacity: .07 }
.map .group { opacity: .13; stroke-width: 44; stroke-linejoin: round; stroke-linecap: round }
"""
SCRIPT = """
const slider = document.getElementById("time"), moments = document.querySelectorAll(".moment");
const show = () => moments.forEach((each, i) => each.classList.toggle("now", i == slider.value));
const button = document.getElementById("play");
let playing = null;
slider.addEventListener("input", show);
button.addEventListener("click", () => {
  playing = playing ? clearInterval(playing) : setInterval(() => {
    slider.value = (+slider.value + 1) % moments.length;
    show();
  }, 120);
  button.textContent = playing ? "Pause" : "Play";
});
show();
"""


class Snapshot(NamedTuple):
    pose: Array
    covariance: Array
    contact: Contact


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
        self._space = run.settings.space
        self._blind_zones = run.blind_zones
        tracks = *self._robots.values(), *self._truth.values()
        paths = [moment.pose[:2] for moments in tracks for moment in moments.values()]
        points = np.reshape([*paths, *self._landmarks.values()] or [0, 0], (-1, 2))
        self._centre = (points.min(0) + points.max(0)) / 2
        span = np.maximum(np.ptp(points, axis=0), 1.0)
        self._scale = min((np.array([WIDTH, HEIGHT - LEGEND]) - 2 * MARGIN) / span)
        self._height = round(span[1] * self._scale) + 2 * MARGIN + LEGEND

    def with_slider(self) -> str:
        last = max(len(self.stamps) - 1, 0)
        slider = (
            f'<input id="time" type="range" min="0" max="{last}" value="{last}" aria-label="time">'
        )
        controls = f'<div class="controls"><button id="play">Play</button>{slider}</div>'
        return f"{self._svg('')}{controls}<script>{SCRIPT}</script>"

    def animated(self, interval: float = 0.12) -> str:
        """A file of its own, which needs no script."""
        count = max(len(self.stamps), 1)
        style = (
            f"@keyframes turn {{ 0% {{ visibility: visible }} {100 / count:.4f}%, 100% "
            f"{{ visibility: hidden }} }} .map .moment {{ animation: turn {count * interval:.2f}s "
            f"step-end infinite; animation-delay: calc(var(--n) * {interval}s) }}"
        )
        return self._svg(style)

    def _svg(self, style: str) -> str:
        parts = [
            f'<rect width="{WIDTH}" height="{self._height}" fill="#fff" stroke="#ddd"/>',
            *self._zones(),
            self._legend(),
        ]
        for colour, moments in zip(cycle(PALETTE), self._robots.values()):
            points = " ".join("{},{}".format(*self._xy(each.pose)) for each in moments.values())
            parts.append(f'<polyline stroke="{colour}" points="{points}"/>')
        for name, at in self._landmarks.items():
            x, y = self._xy(at)
            parts.append(
                f'<path d="M{x} {y}m-4 -4h8v8h-8z" fill="#555"><title>{escape(name)}</title></path>'
            )
        parts += starmap(self._moment, enumerate(self.stamps))
        return (
            '<svg class="map" xmlns="http://www.w3.org/2000/svg" role="img" '
            f'viewBox="0 0 {WIDTH} {self._height}" aria-label="The team over time">'
            f"<style>{STYLE}{style}</style>"
            f"{''.join(parts)}</svg>"
        )

    def _zones(self) -> Iterator[str]:
        for sensor, zones in self._blind_zones.items():
            for zone in zones:
                corners = self._xy(zone[:2]), self._xy(zone[2:])
                (left, bottom), (right, top) = np.clip(
                    corners, 0, (WIDTH, self._height - LEGEND - 4)
                )
                if left < right and top < bottom:
                    yield f'<path class="blind" d="M{left} {top}H{right}V{bottom}H{left}z"/>'
                    place = f'x="{(left + right) / 2}" y="{bottom - 6}" text-anchor="middle"'
                    yield f"<text {place}>no {escape(sensor)}</text>"

    def _moment(self, number: int, stamp: int) -> str:
        now = {robot: moments[stamp] for robot, moments in self._robots.items() if stamp in moments}
        places = {n: self._xy(at) for n, at in self._landmarks.items()}
        places |= {robot: self._xy(each.pose) for robot, each in now.items()}
        parts = self._groups(now)
        for kind, field_name in (("radio", "heard"), ("sighting", "seen")):
            pairs = {
                tuple(sorted((places[robot], places[other])))
                for robot, each in now.items()
                for other in getattr(each.contact, field_name)
                if other in places
            }
            if lines := "".join(f"M{a[0]} {a[1]}L{b[0]} {b[1]}" for a, b in sorted(pairs)):
                parts.append(f'<path class="{kind}" d="{lines}"/>')
        for colour, robot in zip(cycle(PALETTE), self._robots):
            if robot in now:
                parts.append(self._robot(robot, now[robot], colour))
            if truth := self._truth.get(robot, {}).get(stamp):
                parts.append(
                    '<path class="truth" d="M{} {}m-4 0h8m-4 -4v8"/>'.format(*self._xy(truth.pose))
                )
        clock = (
            f'<text class="clock" x="12" y="20">{(stamp - self.stamps[0]) / SECOND:.1f} s</text>'
        )
        return f'<g class="moment" style="--n:{number}">{"".join(parts)}{clock}</g>'

    def _groups(self, now: dict[str, Snapshot]) -> list[str]:
        """Each frame but the map is a shaded area around its robots, in its founder's colour."""
        groups: dict[str, list[tuple[float, float]]] = {}
        for each in now.values():
            if each.contact.frame:
                groups.setdefault(each.contact.frame, []).append(self._xy(each.pose))
        colours, parts = dict(zip(self._robots, cycle(PALETTE))), []
        for frame, points in groups.items():
            x, y = np.mean(points, 0).tolist()
            around = [p for _, p in sorted((math.atan2(p[1] - y, p[0] - x), p) for p in points)]
            colour, (left, bottom) = (
                colours.get(frame.rpartition("/")[0], "#555"),
                max(points, key=lambda p: p[1]),
            )
            outline = "L".join(f"{a} {b}" for a, b in around)
            parts.append(f'<path class="group" d="M{outline}z" fill="{colour}" stroke="{colour}"/>')
            if len(groups) <= 20:
                place = f'x="{left}" y="{bottom + 36:.1f}" text-anchor="middle"'
                parts.append(f'<text {place} style="fill:{colour}">{escape(frame)}</text>')
        return parts

    def _robot(self, name: str, moment: Snapshot, colour: str) -> str:
        variances, axes = np.linalg.eigh(moment.covariance[:2, :2])
        rx, ry = np.minimum(3 * self._scale * np.sqrt(abs(variances)), 10 * WIDTH)
        ahead = rotation_of(self._space.matrix(moment.pose))[:2, 0]
        lean, yaw = (-math.degrees(math.atan2(y, x)) for x, y in (axes[:, 0], ahead))
        fix = '<circle class="fix" r="10"/>' * ("" in moment.contact.seen)
        label = f'<text x="9" y="-8">{escape(name)}</text>' * (len(self._robots) <= 20)
        return (
            '<g transform="translate({} {})" '.format(*self._xy(moment.pose)) + f'fill="{colour}">'
            f'<ellipse rx="{rx:.1f}" ry="{ry:.1f}" transform="rotate({lean:.0f})"/>'
            f'<path d="M8 0L-5 5L-5 -5z" transform="rotate({yaw:.0f})"/>{fix}{label}</g>'
        )

    def _legend(self) -> str:
        metres = 10.0 ** math.floor(math.log10(110 / self._scale))
        entries = {
            "3-sigma bound": '<ellipse cx="10" rx="10" ry="6" fill="#555"/>',
            "truth": '<path class="truth" d="M8 0h8m-4 -4v8"/>',
            "radio link": '<path class="radio" d="M0 0h20"/>',
            "sighting": '<path class="sighting" d="M0 0h20"/>',
            "fix": '<circle class="fix" cx="12" r="7"/>',
            "landmark": '<path d="M8 -4h8v8h-8z" fill="#555"/>',
        }
        keys = "".join(
            f'<g transform="translate({12 + 122 * i} {self._height - 16})">'
            f'{mark}<text x="26" y="4">{text}</text></g>'
            for i, (text, mark) in enumerate(entries.items())
        )
        ruler = f'<path class="truth" d="M{WIDTH - 12} 26h{-metres * self._scale:.1f}"/>'
        return f'{keys}{ruler}<text x="{WIDTH - 12}" y="20" text-anchor="end">{metres:g} m</text>'

    def _xy(self, pose: Any) -> tuple[float, float]:
        x, y = ((np.array(pose[:2]) - self._centre) * self._scale).tolist()
        return round(WIDTH / 2 + x, 1), round((self._height - LEGEND) / 2 - y, 1)


def _at(stamps: list[int], track: Track, contacts: list[Contact]) -> dict[int, Snapshot]:
    all_stamps, poses, covariances = track.stamps, track.poses, track.covariances
    return {
        int(all_stamps[i]): Snapshot(
            poses[i],
            covariances[i] if len(covariances) else NOTHING,
            contacts[i] if contacts else Contact((), ()),
        )
        for i in np.isin(all_stamps, stamps).nonzero()[0]
    }
