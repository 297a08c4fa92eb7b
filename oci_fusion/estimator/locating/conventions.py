"""Tests each input that reads landmarks for a wrong unit, a wrong scale, and missing heights.

These are mistakes in the settings, which are there from the start. They keep a robot from finding
any pose, or give it an absurd one, so the self-check's linear filters cannot test them. The search
for a pose can: it is run under each convention, and the one that fits far better is taken.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.locating.search import best_fit
from oci_fusion.estimator.locating.sightings import OwnReadings, Sighting, sightings_of, thinned
from oci_fusion.estimator.motion.combining import combined_motion
from oci_fusion.estimator.motion.reckoning import Reckoning
from oci_fusion.estimator.motion.trail import Past, Trail
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.estimator.readings.packing import in_batches
from oci_fusion.estimator.report import SLOTS
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import position_of, rotation_of
from oci_fusion.settings.inputs import SENSOR_NOISE
from oci_fusion.settings.robot import Settings

UNITS = {1000.0: "millimetres", 100.0: "centimetres"}
SCALED = ("range", "range_bearing", "relative_position", "relative_pose")
TRIALS = (4, 8, 16, 32, 64, 128)  # ticks with readings, after which an input is tested
FITS = 0.85  # the share of the readings that must fit a convention
# The chi-square by which it must win. Heights are as likely as not, and a wrong scale is rare.
BETTER_HEIGHTS, BETTER_SCALE = 6.0, 40.0
SCALE_DOUBT = 0.05  # of a distance: noise that keeps the error of an estimated scale in the bound
WRONG_SCALE = 1.15  # a smaller factor is left to calibration


class Convention(NamedTuple):
    scale: float = 1.0  # by which the input reads too much
    heights: bool = False  # the third value of a planar team's landmark is its z
    rough: bool = False  # the scale is an estimate, so the readings get SCALE_DOUBT

    @property
    def margin(self) -> float:
        return BETTER_HEIGHTS if self.scale == 1.0 else BETTER_SCALE


@dataclass
class Trial:
    readings: list[Observation] = field(default_factory=list)
    ticks: int = 0


class Conventions:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._space, self._health = settings, settings.space, health
        self._found: dict[str, Convention] = {}
        self._trail, self._root = Trail(settings), np.sqrt(settings.extras.prior)
        self.evidence: list[Sighting] = []  # for the last convention that was found, corrected
        self._trials = {
            name: Trial()
            for name, each in settings.sensors.items()
            if each.type in SCALED
            and each.self_check
            and settings.self_check
            and settings.landmarks
        }
        kinds = [each.kind for each in settings.sensors.values() if not each.kind.absolute]
        has_use = self._space.dof == 6 or any(each.needs_target_heading for each in kinds)
        self._heights = {
            name: pose[2]
            for name, pose in settings.given_landmarks.items()
            if len(pose) == 3 and pose[2] > 0 and not has_use
        }

    @property
    def misread_topics(self) -> list[str]:
        return [self._settings.sensors[name].topic for name in self._found]

    def corrected(self, reading: Observation) -> Observation:
        if found := self._found.get(reading.source):
            return self._under(found, reading)
        if self._may_be_a_slant(reading):
            detail = (
                f"the third value of landmarks.{reading.target} is a yaw, which a range does not "
                "use. If it is a height, give six values: x, y, z and three zeros"
            )
            self._health.note_once(
                self._settings.sensors[reading.source].topic, "unused yaw", detail
            )
        return reading

    def review(self, own: OwnReadings, reckoning: Reckoning, trail: Trail) -> bool:
        """Call it once in each tick. Returns whether an input is read differently from now on."""
        before, settings = len(self._found), self._settings
        seen = [e for e in own.observations if e.source in self._trials]
        seen = [each for each in seen if each.target in settings.landmarks]
        if not settings.glides and (seen or any(each.ticks for each in self._trials.values())):
            trail, own = self._as_measured(own.tick, reckoning), own._replace(extra_root=self._root)
        for name, trial in [*self._trials.items()]:
            new = [each for each in seen if each.source == name]
            trial.readings, trial.ticks = trial.readings + new, trial.ticks + bool(new)
            if new and trial.ticks in TRIALS:
                trial.readings = thinned([e for e in trial.readings if e.stamp > trail.start])
                if self._decides(trial.readings, own, trail) or trial.ticks == TRIALS[-1]:
                    del self._trials[name]
        for name in self._found.keys() & {each.source for each in own.observations}:
            self._say(name)
        return len(self._found) > before

    def _as_measured(self, tick: int, reckoning: Reckoning) -> Trail:
        """Calibration and the self-check would bend the robot's own trail to fit the mistake."""
        settings = self._settings
        edges = (tick - 1) * settings.period_ns + np.arange(SLOTS + 1) * settings.period_ns // SLOTS
        motion = combined_motion([*reckoning.odometers.values()], edges, settings.extras.start)
        self._trail.add(motion, tick * settings.period_ns, self._root)
        return self._trail

    def _decides(self, readings: list[Observation], own: OwnReadings, trail: Trail) -> bool:
        """One landmark cannot tell the sensor's scale from the odometry's."""
        if len({each.target for each in readings}) < 2:
            return False
        settings, stamps = self._settings, np.array([each.stamp for each in readings])
        past = trail.past(stamps, own.tick * settings.period_ns, own.extra_root)

        def sightings(convention: Convention) -> list[Sighting]:
            read = [self._under(convention, each) for each in readings]
            batches = in_batches(settings, read, own.tick, settings.extras.start)
            alone = OwnReadings(own.tick, read, batches, self._root)
            return [*sightings_of(settings, alone).values()]

        cost, share = best_fit(self._space, as_set := sightings(Convention()), past)
        slants = [False, True][: 1 + any(map(self._may_be_a_slant, readings))]
        scales = [1.0, *(self._scales(as_set, past) if share < FITS else ())]
        others = [Convention(s, h, s not in (1.0, *UNITS)) for s in scales for h in slants][1:]
        fits = {each: best_fit(self._space, sightings(each), past) for each in others}
        best = min((e for e in others if fits[e][1] >= FITS), key=fits.__getitem__, default=None)
        to_beat = cost
        if best is not None and best.rough:  # its added noise alone would help a noisy sensor
            unscaled = sightings(best._replace(scale=1.0))
            to_beat = min(cost, best_fit(self._space, unscaled, past)[0])
        if best is not None and fits[best][0] < to_beat - best.margin:
            self._found[readings[0].source], self.evidence = best, sightings(best)
            return True
        # Too few values fit under any convention, so only many of them clear an input.
        is_tested = sum(len(each.values) for each in readings) >= 2 * self._space.dof
        return (
            share >= FITS and is_tested and all(f[0] > cost + BETTER_SCALE for f in fits.values())
        )

    def _scales(self, sightings: Sequence[Sighting], past: Past) -> Iterator[float]:
        """The usual units; and the factor that puts the landmarks as far apart as listed."""
        yield from UNITS
        # Of two landmarks, one that is misplaced would pass for any scale.
        kind, landmarks = KINDS[sightings[0].kind], {each.witness for each in sightings}
        if kind.symmetric or len(landmarks) < 3:
            return
        sensors = past.poses @ np.array([each.mounting for each in sightings])
        rays = [kind.located(self._space, each.values, each.values) for each in sightings]
        origins, seen = position_of(sensors), np.einsum("sij,sj->si", rotation_of(sensors), rays)
        scales = []
        for i, j in combinations(range(len(sightings)), 2):
            listed = math.dist(position_of(sightings[i].other), position_of(sightings[j].other))
            moved, apart = origins[i] - origins[j], seen[i] - seen[j]
            # The positive root of |moved + apart / scale| = listed, if there is just one.
            if (spare := listed**2 - moved @ moved) > 0:
                along = moved @ apart
                scales.append((along + math.sqrt(along**2 + spare * apart @ apart)) / spare)
        scale = float(np.median(scales)) if scales else 0.0
        is_a_unit = any(abs(scale / each - 1) < WRONG_SCALE - 1 for each in UNITS)
        if scale and abs(math.log(scale)) > math.log(WRONG_SCALE) and not is_a_unit:
            yield scale

    def _may_be_a_slant(self, reading: Observation) -> bool:
        ranges = self._settings.sensors[reading.source].kind.begins_with_range
        return ranges and reading.target in self._heights

    def _under(self, convention: Convention, reading: Observation) -> Observation:
        """A noise that was stated in the wrong unit shrinks too, but not below the usual one."""
        if convention.heights and self._may_be_a_slant(reading):
            reading = reading._replace(rise=self._heights[reading.target] - reading.height)
        if convention.scale == 1.0 and not convention.rough:
            return reading
        lengths = int((~self._settings.sensors[reading.source].kind.angular(self._space)).sum())
        values, whitener = np.array(reading.values, float), reading.whitener.copy()
        values[:lengths] /= convention.scale
        deviation = 1 / max(abs(whitener[:, :lengths]).max(), 1e-12)
        whitener[:, :lengths] *= min(convention.scale, max(deviation / SENSOR_NOISE[0], 1.0))
        if convention.rough:
            doubt = (
                SCALE_DOUBT * np.linalg.norm(values[:lengths]) * abs(whitener[:, :lengths]).max()
            )
            whitener[:, :lengths] /= math.hypot(1.0, doubt)
        return reading._replace(values=values.tolist(), whitener=whitener)

    def _say(self, name: str) -> None:
        (scale, heights, _), source = self._found[name], self._settings.sensors[name]
        if heights:
            detail = (
                f"{name} fits the landmarks only if their third value is a height, not a yaw; "
                "corrected. Give each six values: x, y, z and three zeros"
            )
            self._health.note(source.topic, "landmark heights", detail)
        if scale != 1.0:
            cure = "Check the tag size that its detector is given, and the landmarks' unit"
            if scale in UNITS:
                cure = f"It seems to give {UNITS[scale]}: convert them to metres"
                if source.type == "range" and source.message_name not in (
                    "",
                    "Observation",
                    "Range",
                ):
                    cure += f", by setting inputs.{name}.unit to {source.unit / scale:g}"
            detail = f"{name} reads {scale:.4g} times the distances in the map; corrected. {cure}"
            self._health.note(source.topic, "wrong scale", detail)
