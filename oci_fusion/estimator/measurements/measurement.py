"""One measurement of one of the robot's own sensors."""

from typing import NamedTuple

from oci_fusion.models.spaces import Floats
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array


class Measurement(NamedTuple):
    source: str  # the name of its input
    stamp: int
    target: str  # a robot or a landmark; "" for an absolute fix
    values: Floats
    whitener: Array
    least_gate: float = 0.0
    # The factor on its variance, if its noise is correlated in time.
    variance_inflation: float = 1.0
    mounting: Floats = ()  # of the sensor, if not its input's
    target_pose: Floats = ()  # likewise of the landmark, or of the tag on the robot seen
    rise: float = 0.0  # of the target above the sensor, which makes a planar robot's range a slant
    height: float = 0.0  # of a planar robot's sensor
    raw: Floats = ()  # what the driver gave, if the values do not show it
    link: str = ""  # tells apart the antennas, cameras or tags between which an input reads

    @property
    def series(self) -> tuple[str, str, str]:
        """Measurements that share this follow each other in time."""
        return self.source, self.target, self.link

    def is_of_map(self, settings: Settings) -> bool:
        """Returns whether it is an absolute fix, or a measurement of a landmark."""
        return not self.target or self.target in settings.landmarks
