"""Which of its sensors' errors a robot learns, and which it takes as given."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from oci_fusion.models.augmented_states import DELAY, AugmentedState
from oci_fusion.models.kinds import HEIGHT
from oci_fusion.models.registry import sensor_errors_of
from oci_fusion.models.sensor_errors import (
    ANGLE_WANDER,
    COMPASS,
    COMPASS_OFFSET,
    FIX_DELAY,
    OF_TARGET,
    PER_TARGET,
    REPLY,
    SENSOR_DELAY,
    WANDER,
    SensorError,
)
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.fields import Numbers, SettingsError, nearest
from oci_fusion.settings.inputs import ORIENTATION, ErrorSettings, ImuInput, Input, SensorInput

MOST_TARGETS = 8  # with more, `calibrate` gives none of them an offset of its own
LEAST_PRIOR = 1e-4


def augmented_states_of(
    name: str, source: Input, space: PoseSpace, targets: Sequence[str], has_odometry: bool = True
) -> Iterator[AugmentedState]:
    """`targets` are the landmarks and listed neighbours. A prior of 0 makes a fixed correction."""
    known = _known_errors(source)
    given = _given_errors(source, known)
    chosen = set(known) if source.calibrate else set()
    if not has_odometry:  # a velocity that the measurements gave would pass for their delay
        chosen -= {DELAY}
    if isinstance(source, ImuInput) and not source.use_heading:
        chosen -= {COMPASS_OFFSET}
    only_for = {}
    if PER_TARGET in known:
        fixed_target = getattr(source, "target", "")
        only_for = {OF_TARGET + each: each for each in [fixed_target] if each}
        only_for = only_for or {OF_TARGET + each: each for each in targets}
        known |= dict.fromkeys(only_for, known.pop(PER_TARGET))
        for_each = given.pop(PER_TARGET, None)
        if for_each is not None:
            given = dict.fromkeys(only_for, for_each) | given
        chosen |= set(only_for) if chosen and len(only_for) <= MOST_TARGETS else set()
        chosen -= {REPLY} if fixed_target else set()
    unknown = given.keys() - known.keys()
    if unknown:
        error = min(unknown)
        raise SettingsError(f"unknown key inputs.{name}.errors.{error}{nearest(error, known)}")
    for error, usual in known.items():
        if error in chosen or error in given:
            asked = given.get(error, ErrorSettings())
            state = _state(name, source, space, error, usual, asked)
            if error in (WANDER, ANGLE_WANDER) and source.type in ("pose", "position"):
                yield from _in_stated_deviations(state, asked)
            else:
                yield replace(state, target=only_for.get(error, ""))


def within_limit(
    states: Sequence[AugmentedState], inputs: Mapping[str, Input], limit: int
) -> list[AugmentedState]:
    """Leaves out errors that only `calibrate` asks for, until at most `limit` values are learned.

    The offsets of single links go first, then the delays, and then the last inputs' errors.
    """
    count = sum(len(each.start) for each in states if any(each.prior))
    spare = [each for each in states[::-1] if any(each.prior) and not _is_named(each, inputs)]
    kept = list(states)
    for state in sorted(spare, key=lambda each: (not each.target, not each.is_delay)):
        if count > limit:
            kept.remove(state)
            count -= len(state.start)
    if count > limit:
        raise SettingsError(f"the inputs calibrate {count} values; the limit is {limit}")
    return kept


def _is_named(state: AugmentedState, inputs: Mapping[str, Input]) -> bool:
    source = inputs.get(state.source.removesuffix(ORIENTATION))
    names = {state.error, PER_TARGET} if state.target else {state.error}
    return source is None or not names.isdisjoint(source.errors)


def _known_errors(source: Input) -> dict[str, SensorError]:
    known = sensor_errors_of(source.type)
    if isinstance(source, ImuInput):
        known[COMPASS_OFFSET] = COMPASS
    if isinstance(source, SensorInput) and source.kind is not HEIGHT:
        known.setdefault(DELAY, FIX_DELAY if source.kind.absolute else SENSOR_DELAY)
    return known


def _given_errors(source: Input, known: Collection[str]) -> dict[str, ErrorSettings]:
    """The angles of a pose wander for as long as its position does, and not at all if that does
    not."""
    given = dict(source.errors)
    wander = given.get(WANDER)
    if wander is not None and ANGLE_WANDER in known:
        none = (0.0,) if wander.prior and not any(wander.prior) else ()
        given.setdefault(ANGLE_WANDER, ErrorSettings((), none, wander.correlation_time))
    return given


def _state(
    name: str, source: Input, space: PoseSpace, error: str, usual: SensorError, asked: ErrorSettings
) -> AugmentedState:
    key = f"inputs.{name}.errors.{error}"
    size = usual.effect(space, np.zeros((1, len(source.noise)))).shape[-1]
    start = _sized(f"{key}.start", asked.start or (0.0,), size)
    prior = _sized(f"{key}.prior", asked.prior or (usual.prior,), size)
    # Neighbours must hear of a range's offset, so even a fixed one is part of the state.
    if any(prior) or (error == REPLY and any(start)):
        prior = tuple(max(each, LEAST_PRIOR) for each in prior)
    time = asked.correlation_time or usual.correlation_time
    sensor = name + ORIENTATION if usual is COMPASS else name
    return AugmentedState(f"{name}.{error}", sensor, usual.effect, start, prior, time)


def _in_stated_deviations(state: AugmentedState, asked: ErrorSettings) -> Iterator[AugmentedState]:
    """Splits a fix's bias into its fixed `start`, and a state of unit variance."""
    zeros = (0.0,) * len(state.start)
    yield replace(state, prior=zeros)
    if any(state.prior):
        least = state.prior if asked.prior else zeros
        yield replace(state, start=zeros, prior=(1.0,) * len(zeros), least=least)


def _sized(key: str, values: Numbers, size: int) -> Numbers:
    if len(values) not in (1, size):
        raise SettingsError(f"{key} needs {size} values, or one for all; got {len(values)}")
    return values * (size // len(values))
