"""Warns of a target that is no landmark, and that no robot answers to."""

from collections import Counter
from collections.abc import Iterable

from oci_fusion.estimator.health import Health
from oci_fusion.estimator.readings.observation import Observation
from oci_fusion.settings.fields import nearest
from oci_fusion.settings.robot import Settings

PATIENCE = 6  # ticks with a sighting
MAX_NAMES = 1024


class UnknownTargets:
    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings, self._health = settings, health
        self._known = {"", *settings.landmarks, *settings.neighbors}
        self._sightings: Counter[str] = Counter()

    def know(self, robots: Iterable[str]) -> None:
        if len(self._known) < MAX_NAMES + len(self._settings.landmarks):
            self._known.update(robots)

    def review(self, observations: Iterable[Observation]) -> None:
        """Takes the observations of one tick."""
        unknown = {
            each.target: each.source for each in observations if each.target not in self._known
        }
        if len(self._sightings) > MAX_NAMES:
            self._sightings.clear()
        self._sightings.update(unknown.keys())
        for target, source in unknown.items():
            if self._sightings[target] >= PATIENCE:
                hint = nearest(target, sorted(self._known - {""}))
                detail = f"{target!r} is no landmark, and no robot of that name was heard{hint}"
                detail += "; `oci-fusion map` finds landmarks that are not listed"
                self._health.note(self._settings.sensors[source].topic, "unknown target", detail)
