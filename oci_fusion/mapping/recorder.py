"""One robot's odometry and measurements, as its own readers give them, kept for a batch solve."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from oci_fusion.conversion.inputs import message_types, side_topics
from oci_fusion.conversion.readers.base import Reader, Reading
from oci_fusion.conversion.readers.poses import UncertainPoseReader
from oci_fusion.conversion.router import Router
from oci_fusion.estimator.estimator import LONGEST_STEP
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.measurements.buffer import MAX_LATENESS, MeasurementBuffer
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.combining import Measured
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.estimator.motion.odometry import Odometer
from oci_fusion.estimator.motion.predictor import motion_model, moved_until
from oci_fusion.estimator.report import SLOTS
from oci_fusion.estimator.schedule import Schedule
from oci_fusion.mapping.errors import MappingError
from oci_fusion.mapping.unlisted import UnlistedTargets
from oci_fusion.models.augmented_states import AugmentedState, AugmentedStates
from oci_fusion.models.constant_velocity import TURN_RATE, VELOCITY
from oci_fusion.models.motion import Motion
from oci_fusion.models.sensor_errors import PER_TARGET
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team
from oci_fusion.settings.calibration import augmented_states_of
from oci_fusion.settings.inputs import ErrorSettings, SensorInput
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array

# Between keyframes.
STEP = SECOND
STEP_WITHOUT_ODOMETRY = SECOND // 2
STEPS_AT_ONCE = 8
LONGEST_SILENCE = 3600 * SECOND
PARKED = 0.01  # the share of their variance that wheels keep while they report exactly no motion


class Recorder:
    """It takes messages through its `router`, and fuses nothing."""

    def __init__(self, settings: Settings, unlisted: UnlistedTargets) -> None:
        self.settings = settings
        self.health = Health()
        self.router = Router(settings, self.health, self._take)
        for reader in self.router.readers.values():
            if isinstance(reader, UncertainPoseReader):
                reader.place_target = unlisted.placed
        self._schedule = Schedule(settings)
        self._model = motion_model(settings, Corrections())
        self._odometers = {
            name: Odometer(settings.space, source, self.health)
            for name, source in settings.odometries.items()
        }
        self.step = STEP_WITHOUT_ODOMETRY if settings.uses_constant_velocity else STEP
        self.start: int | None = None  # the time of the first keyframe
        self.motions: list[Motion] = []  # from each keyframe to the next
        self.readings: list[Measurement] = []
        rates = [each for each in settings.augmented.states if each.name in (VELOCITY, TURN_RATE)]
        self._of_motion = [*rates, *self._usual_errors(settings.odometries)]
        self.motion_states = AugmentedStates(settings.space, self._of_motion, self.step / SECOND)
        self._buffer = MeasurementBuffer(settings, self.health)
        self._taken = 0
        self._unlisted = unlisted

    def all_states(self) -> AugmentedStates:
        """All the augmented states. Those of the motion model come first."""
        states = [*self._of_motion, *self._usual_errors(self.settings.sensors)]
        return AugmentedStates(self.settings.space, states, self.step / SECOND)

    def follow(self, now: int, ended: bool = False) -> None:
        """Takes over what no late message can change any more."""
        settled = now if ended else now - MAX_LATENESS
        period = self.settings.period_ns
        if self.start is None and self.settings.uses_constant_velocity:
            self.start = now
        for tick in range(self._taken or settled // period - 1, settled // period + ended):
            self.readings += self._buffer.take(tick + 1)
            self._taken = tick + 1
        if self.start is not None:
            known = (
                settled
                if self.settings.uses_constant_velocity
                else min(moved_until(self._odometers) or 0, settled)
            )
            waiting = (known - self.start) // self.step - len(self.motions)
            while waiting >= (1 if ended else STEPS_AT_ONCE):
                count = min(waiting, STEPS_AT_ONCE)
                self._add_steps(self.start, count)
                waiting -= count

    def _take(self, reader: Reader[Any], reading: Reading, now: int) -> None:
        self._schedule.refuse_if_ahead(reading.stamp, now)
        if isinstance(reading, Measurement):
            source = self.settings.sensors[reading.source]
            self._buffer.add(self._unlisted.without_robot_tag(reading, source))
            return
        odometer = self._odometers[reader.name]
        odometer.add(reading)
        if self.start is None and not odometer.turns_only:
            self.start = reading.stamp

    def _add_steps(self, start: int, count: int) -> None:
        first = start + len(self.motions) * self.step
        model = self._model
        edges = first + np.arange(count * SLOTS + 1) * (self.step // SLOTS)
        inputs = {name: self._measured(name, edges) for name in self._odometers}
        for slot in range(0, count * SLOTS, SLOTS):
            part = slice(slot, slot + SLOTS)
            own = {name: _in_slots(each, part) for name, each in inputs.items()}
            augmented = self.motion_states.start
            self.motions.append(model.motion(edges[slot : part.stop + 1], own, augmented, None))
        for odometer in self._odometers.values():
            odometer.use_until(int(edges[-1]))

    def _measured(self, name: str, edges: Array) -> Measured:
        odometer = self._odometers[name]
        states = self.motion_states
        raw, white, drift, measured = odometer.over(edges)
        seconds = self.step / SLOTS / SECOND
        excess = states.excess(name, raw / seconds, states.start) * seconds
        effects = states.effect(name, raw / seconds) * seconds
        each = Measured(raw - excess, white, drift, measured, effects, odometer.axes, raw)
        if not odometer.turns_only:  # wheels that stand have no offset, and hardly any noise
            still = each.still
            each.twists[still] = 0.0
            effects[still] = 0.0
            white[still] *= PARKED
        return each

    def _usual_errors(self, names: Collection[str]) -> list[AugmentedState]:
        """Every input calibrates, but for a fix that the user calls ideal. Delays are left out,
        since the graph takes every stamp as right."""
        settings = self.settings
        states = list[AugmentedState]()
        for name in (each for each in settings.inputs if each in names):
            source = settings.inputs[name]
            targets = {*settings.landmarks, *settings.neighbors}
            is_sensor = isinstance(source, SensorInput)
            if not (is_sensor and settings.sensors[name].kind.absolute):
                source = replace(source, calibrate=True)
            if is_sensor and PER_TARGET in settings.sensors[name].kind.sensor_errors:
                source = replace(source, errors={PER_TARGET: ErrorSettings(), **source.errors})
                targets |= {each.target for each in self.readings if each.source == name}
            states += augmented_states_of(name, source, settings.space, sorted(targets))
        return [each for each in states if not each.is_delay]


def _in_slots(measured: Measured, slots: slice) -> Measured:
    return Measured._make(field[slots] for field in measured)._replace(axes=measured.axes)


def record(team: Team, records: Iterable[Record], unlisted: UnlistedTargets) -> Sequence[Recorder]:
    recorders = [Recorder(settings, unlisted) for settings in team.robots.values()]
    readers: dict[str, list[tuple[Router, str]]] = {}
    for recorder in recorders:
        settings = recorder.settings
        for topic in {*message_types(settings), *side_topics(settings)}:
            played = team.topic(settings.robot_name, topic)
            readers.setdefault(played, []).append((recorder.router, topic))
    now = followed = 0
    for each in records:
        if now and not -LONGEST_STEP <= each.time - now <= LONGEST_SILENCE:
            leap = (each.time - now) / SECOND
            raise MappingError(f"the recording's clock jumps by {leap:.0f} s; map one side of that")
        now = max(now, each.time)
        for router, topic in readers.get(each.topic, ()):
            router.receive(topic, each.message, each.time)
        if now >= followed + STEP:
            followed = now
            for recorder in recorders:
                recorder.follow(now)
    for recorder in recorders if now else ():
        recorder.follow(now, ended=True)
    return recorders
