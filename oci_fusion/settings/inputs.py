"""The parameters of one input."""

from dataclasses import dataclass, replace

from oci_fusion.models.kinds import KINDS, Kind
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.checks import full_pose, per_value, require_choice
from oci_fusion.settings.fields import Numbers, parameter

ODOMETRY = "odometry"


@dataclass(frozen=True)
class Input:
    """One source of odometry or of observations."""

    type: str = parameter("", f"One of {ODOMETRY}, {', '.join(KINDS)}.")
    topic: str = parameter("", "Topic; the input's name if empty.")
    message: str = parameter("", "Message type; the usual one for `type` if empty.")
    noise: Numbers = parameter(
        (),
        "Standard deviations where a message has none: 0.1 m and 0.05 rad if empty; for odometry "
        "0.05 m and 0.05 rad per square root of a second.",
        1e-9,
        1e3,
    )
    noise_floor: Numbers = parameter((1e-4,), "Least standard deviations, as `noise`.", 1e-9, 1e3)
    correlated_fraction: float = parameter(
        0.0, "Share of the variance that is not white, such as a bias.", 0.0, 1.0
    )
    ignore_covariance: bool = parameter(False, "Always use `noise`, whatever messages state.")
    mounting: Numbers = parameter((), "Pose of the sensor in the base frame.")
    use_receive_time: bool = parameter(False, "Ignore header stamps and use the time of arrival.")
    gate: float = parameter(0.999, "Observations: chi-square gate; 1 turns it off.", 0.5, 1.0)
    target: str = parameter("", "Observations: the robot or landmark, if messages name none.")
    target_mounting: Numbers = parameter((), "Observations: pose of the tag on the robot seen.")
    max_per_tick: int = parameter(1, "Observations: newest readings kept per target.", 1, 64)
    use_twist: bool = parameter(False, "Odometry: integrate the twist and ignore the pose.")
    timeout: float = parameter(0.5, "Odometry: a longer silence (s) is an outage.", 0.001, 60.0)
    max_speed: float = parameter(
        2.0, "Odometry: faster (m/s) is a jump; the bound grows so fast in an outage.", 1e-3, 1e4
    )
    max_turn_rate: float = parameter(2.0, "Odometry: the same for turning (rad/s).", 1e-3, 100.0)

    @property
    def kind(self) -> Kind:
        return KINDS[self.type]


def completed_input(name: str, source: Input, space: PoseSpace) -> Input:
    key = f"inputs.{name}"
    require_choice(f"{key}.type", source.type, (ODOMETRY, *KINDS))
    moves = source.type == ODOMETRY
    angular = space.angular if moves else source.kind.angular(space)
    return replace(
        source,
        topic=source.topic or name,
        noise=per_value(f"{key}.noise", source.noise, angular, (0.05 if moves else 0.1, 0.05)),
        noise_floor=per_value(f"{key}.noise_floor", source.noise_floor, angular),
        mounting=full_pose(f"{key}.mounting", source.mounting, space),
        target_mounting=full_pose(f"{key}.target_mounting", source.target_mounting, space),
    )
