"""The ground below a range finder steps at the edge of every table."""

from dataclasses import dataclass, field

from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.settings.robot import SECOND

NOISY = 6.0  # deviations of one reading by which two successive ones may differ
ACCELERATION = 10.0  # metres per square second, that a climb or a tilt may give the range
LONGEST_GAP = 0.5  # seconds, over which the robot's own climb may explain any change
SMOOTHING = 0.3  # seconds over which the rate of climb is averaged


@dataclass
class GroundSteps:
    """Finds the steps between one range finder's successive messages.

    The filter sees one of them in each tick, and in so long a drone could have descended as far.
    """

    last: Measurement | None = None
    rate: float = 0.0
    steps: list[tuple[int, float]] = field(default_factory=list)  # with their stamps

    def note(self, measurement: Measurement) -> None:
        last = self.last
        if last and measurement.stamp <= last.stamp:
            return
        self.last = measurement
        seconds = (measurement.stamp - last.stamp) / SECOND if last else LONGEST_GAP
        if last is None or seconds >= LONGEST_GAP:
            self.rate = 0.0
            return
        step = measurement.raw[-1] - last.raw[-1] - self.rate * seconds
        if abs(step) > NOISY / measurement.whitener[-1, -1] + ACCELERATION * seconds**2:
            self.steps.append((measurement.stamp, step))
        change = step / max(seconds, SMOOTHING)
        self.rate += min(max(change, -ACCELERATION * seconds), ACCELERATION * seconds)

    def take(self, until: int) -> float:
        """Returns the sum of the steps up to this stamp, and forgets them."""
        total = sum(step for stamp, step in self.steps if stamp <= until)
        self.steps = [each for each in self.steps if each[0] > until]
        return total
