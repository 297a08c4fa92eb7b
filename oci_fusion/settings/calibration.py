"""Which of its sensors' errors a robot learns, and which it takes as given."""

from collections.abc import Iterator, Sequence

import numpy as np

from oci_fusion.models.augmented_states import AugmentedState
from oci_fusion.models.registry import sensor_errors_of
from oci_fusion.models.sensor_errors import PER_TARGET, REPLY
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.fields import Numbers, SettingsError, nearest
from oci_fusion.settings.inputs import ErrorSettings, Input

MOST_TARGETS = 8  # with more, `calibrate` gives none of them an offset of its own
LEAST_PRIOR = 1e-4


def augmented_states_of(
    name: str, source: Input, space: PoseSpace, targets: Sequence[str]
) -> Iterator[AugmentedState]:
    """`targets` are the landmarks and listed neighbours. A prior of 0 makes a fixed correction."""
    known = sensor_errors_of(source.type)
    given = dict(source.errors)
    chosen = set(known) if source.calibrate else set()
    only_for = {}
    if PER_TARGET in known:
        fixed_target = getattr(source, "target", "")
        only_for = {f"offset_{target}": target for target in [fixed_target] if target}
        only_for = only_for or {f"offset_{target}": target for target in targets}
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
            key = f"inputs.{name}.errors.{error}"
            asked = given.get(error, ErrorSettings())
            size = usual.effect(space, np.zeros((1, len(source.noise)))).shape[-1]
            start = _sized(f"{key}.start", asked.start or (0.0,), size)
            prior = _sized(f"{key}.prior", asked.prior or (usual.prior,), size)
            # Neighbours must hear of a range's offset, so even a fixed one is part of the state.
            if any(prior) or (error == REPLY and any(start)):
                prior = tuple(max(each, LEAST_PRIOR) for each in prior)
            time = asked.correlation_time or usual.correlation_time
            target = only_for.get(error, "")
            yield AugmentedState(f"{name}.{error}", name, usual.effect, start, prior, time, target)


def _sized(key: str, values: Numbers, size: int) -> Numbers:
    if len(values) not in (1, size):
        raise SettingsError(f"{key} needs {size} values, or one for all; got {len(values)}")
    return values * (size // len(values))
