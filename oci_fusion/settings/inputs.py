"""The parameters of one input."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from oci_fusion.models.kinds import KINDS, Kind
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.checks import full_pose, per_value, require_choice
from oci_fusion.settings.fields import Numbers, described_fields, parameter, read_fields, take_group
from oci_fusion.solver.linalg import Array

ODOMETRY = "odometry"
USUAL_FLOOR = 1e-4
INPUT_TYPES = (ODOMETRY, *KINDS)


@dataclass(frozen=True)
class ErrorSettings:
    start: Numbers = parameter((), "Its value before anything is learned; 0 if empty.", -1e3, 1e3)
    prior: Numbers = parameter(
        (), "Its standard deviation around that; the usual one if empty. 0 fixes it.", 0.0, 1e3
    )
    correlation_time: float = parameter(
        0.0, "Seconds over which it changes; the usual if 0.", 0.0, 1e9
    )


@dataclass(frozen=True)
class Input:
    """What odometry and sensors have in common."""

    type: str = parameter("", f"One of {', '.join(INPUT_TYPES)}.")
    topic: str = parameter("", "Topic; the input's name if empty.")
    message: str = parameter("", "Message type; the usual one for `type` if empty.")
    noise: Numbers = parameter(
        (),
        "Standard deviations where a message has none: 0.1 m and 0.05 rad if empty; for odometry "
        "0.05 m and 0.05 rad per square root of a second.",
        1e-9,
        1e3,
    )
    noise_floor: Numbers = parameter(
        (USUAL_FLOOR,), "Least standard deviations, as `noise`.", 1e-9, 1e3
    )
    correlated_fraction: float = parameter(
        0.0, "Share of the variance that is not white, such as a bias.", 0.0, 1.0
    )
    ignore_covariance: bool = parameter(False, "Always use `noise`, whatever messages state.")
    mounting: Numbers = parameter((), "Pose of the sensor in the base frame.")
    use_receive_time: bool = parameter(False, "Ignore header stamps and use the time of arrival.")
    calibrate: bool = parameter(False, "Learn this type's usual errors while running.")
    errors: Mapping[str, ErrorSettings] = field(default_factory=dict, kw_only=True)
    unused: tuple[str, ...] = field(default=(), kw_only=True)  # given, but of the other family

    def completed(self, key: str, space: PoseSpace) -> "Input":
        """Checked, and with every list of numbers at its full length."""
        raise NotImplementedError

    def _filled(self, key: str, space: PoseSpace, angular: Array, usual: Numbers) -> dict[str, Any]:
        return {
            "topic": self.topic or key.partition(".")[2],
            "noise": per_value(f"{key}.noise", self.noise, angular, usual),
            "noise_floor": per_value(f"{key}.noise_floor", self.noise_floor, angular),
            "mounting": full_pose(f"{key}.mounting", self.mounting, space),
        }


@dataclass(frozen=True)
class OdometryInput(Input):
    use_twist: bool = parameter(False, "Integrate the twist and ignore the pose.")
    timeout: float = parameter(0.5, "A longer silence (s) is an outage.", 0.001, 60.0)
    max_speed: float = parameter(
        2.0, "Faster (m/s) is a jump; the bound grows so fast in an outage.", 1e-3, 1e4
    )
    max_turn_rate: float = parameter(2.0, "The same for turning (rad/s).", 1e-3, 100.0)

    def completed(self, key: str, space: PoseSpace) -> "OdometryInput":
        return replace(self, **self._filled(key, space, space.angular, (0.05, 0.05)))


@dataclass(frozen=True)
class SensorInput(Input):
    gate: float = parameter(0.999, "Chi-square gate; 1 turns it off.", 0.5, 1.0)
    target: str = parameter("", "The robot or landmark, if messages name none.")
    target_mounting: Numbers = parameter((), "Pose of the tag on the robot seen.")
    max_per_tick: int = parameter(1, "Newest readings kept per target.", 1, 64)
    noise_time: float = parameter(
        -1.0,
        "Seconds for which the noise stays correlated. If -1: 2 for a calibrated range, else 0.",
        -1.0,
        1e3,
    )

    @property
    def kind(self) -> Kind:
        return KINDS[self.type]

    def completed(self, key: str, space: PoseSpace) -> "SensorInput":
        require_choice(f"{key}.type", self.type, INPUT_TYPES)
        usual_time = 2.0 if self.calibrate and self.type == "range" else 0.0
        return replace(
            self,
            **self._filled(key, space, self.kind.angular(space), (0.1, 0.05)),
            noise_time=self.noise_time if self.noise_time >= 0 else usual_time,
            target_mounting=full_pose(f"{key}.target_mounting", self.target_mounting, space),
        )


def input_from(
    values: Mapping[str, Any], prefix: str = "", unknown: list[str] | None = None
) -> OdometryInput | SensorInput:
    """The structure that `type` calls for. Keys of the other one are set aside, not refused."""
    families: list[Any] = [SensorInput, OdometryInput]
    own, other = families[::-1] if values.get("type") == ODOMETRY else families
    foreign = described_fields(other).keys() - described_fields(own).keys()
    used = {key: value for key, value in values.items() if key not in foreign}
    errors = {
        name: ErrorSettings(**read_fields(ErrorSettings, given, f"{prefix}errors.{name}.", unknown))
        for name, given in take_group(used, "errors").items()
    }
    unused = tuple(sorted(foreign & values.keys()))
    return own(**read_fields(own, used, prefix, unknown), errors=errors, unused=unused)
