"""Whether each input's messages come as they usually do."""

from collections import Counter, deque
from collections.abc import Collection, Mapping
from statistics import median
from typing import NamedTuple

from oci_fusion.conversion.inputs import side_topics
from oci_fusion.settings.inputs import ODOMETRY, SensorInput
from oci_fusion.settings.robot import SECOND, Settings

OK, WARN, ERROR = range(3)
LEAST_SILENCE = 2.5  # seconds
UNUSUAL = 5  # times the usual interval
LONGEST_LOOK = 5.0  # seconds between two looks; more is a step of the clock
EMPTY_MESSAGES = 10  # that show a detector to publish even when nothing is in sight


class Traffic(NamedTuple):
    """What the node has received so far, by topic."""

    received: Counter[str]
    empty: Counter[str]
    publishers: Mapping[str, int]
    disabled: Collection[str]  # the inputs' names


class Finding(NamedTuple):
    level: int
    cause: str
    text: str


class Pace:
    """One input's usual interval, and its present silence."""

    def __init__(self) -> None:
        self.silence = 0.0
        self._received = 0
        self._intervals: deque[float] = deque(maxlen=60)

    def note(self, received: int, seconds: float) -> None:
        self.silence += seconds
        if received > self._received:
            if self._received:
                self._intervals.append(self.silence / (received - self._received))
            self.silence = 0.0
        self._received = received

    @property
    def is_silent(self) -> bool:
        return self.silence > max(LEAST_SILENCE, UNUSUAL * median(self._intervals or [0.0]))


class InputWatch:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._paces = {name: Pace() for name in settings.inputs}
        self._last = 0

    def review(self, traffic: Traffic, is_parked: bool, now: int) -> dict[str, list[Finding]]:
        """Returns the findings on each input. Call it about once a second."""
        seconds = (now - self._last) / SECOND
        seconds = seconds if 0 < seconds < LONGEST_LOOK else 0.0
        self._last = now
        for name, source in self._settings.inputs.items():
            received = traffic.received[source.topic]
            # A localiser renews its pose only when the robot moves.
            is_excused = is_parked and source.type == "pose" and received
            self._paces[name].note(received, 0.0 if is_excused else seconds)
        return {name: self._findings(name, traffic) for name in self._paces}

    def _findings(self, name: str, traffic: Traffic) -> list[Finding]:
        source = self._settings.inputs[name]
        topic = source.topic
        publishers = traffic.publishers.get(topic, 0)
        has_targets = isinstance(source, SensorInput) and not source.kind.absolute
        pace = self._paces[name]
        if name in traffic.disabled:
            return [Finding(OK, "switched off", "switched off")]
        found = []
        if publishers > 1 and topic not in side_topics(self._settings):
            # Several sensors may well share a topic of observations.
            text = f"{topic}: several publishers: there are {publishers}"
            found.append(Finding(OK if has_targets else WARN, "several publishers", text))
        if pace.is_silent:
            cause = "no odometry" if source.type == ODOMETRY else "silent"
            since = f"for {pace.silence:.0f} s" if traffic.received[topic] else "so far"
            text = f"{topic}: {cause}: no message {since}"
            if has_targets and publishers and traffic.empty[topic] < EMPTY_MESSAGES:
                return [*found, Finding(OK, "", f"no message {since}; nothing may be in sight")]
            text += "" if publishers else ", and nothing publishes there"
            found.append(Finding(WARN, cause, text))
        return found

    def has_dead_odometry(self, disabled: Collection[str]) -> bool:
        """Returns whether the robot has odometry, and none of it comes."""
        odometries = self._settings.odometries
        wheels = [name for name, source in odometries.items() if source.type == ODOMETRY]
        return bool(wheels) and all(n in disabled or self._paces[n].is_silent for n in wheels)
