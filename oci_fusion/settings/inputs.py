"""The parameters of one input."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from oci_fusion.models.kinds import HEIGHT, Kind, kind_of
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.settings.checks import full_pose, is_name, per_value, require_choice, require_kind
from oci_fusion.settings.fields import (
    Numbers,
    SettingsError,
    described_fields,
    parameter,
    read_fields,
    take_group,
)
from oci_fusion.solver.linalg import Array

ODOMETRY = "odometry"
IMU = "imu"
ORIENTATION = ".orientation"  # after an IMU's name
USUAL_FLOOR = 1e-4
INPUT_TYPES = (ODOMETRY, IMU, *BUILT_IN)
SENSOR_NOISE = (0.1, 0.05)  # the default, in metres and radians
# Likewise, per square root of a second.
WHEEL_NOISE = 0.05
GYRO_NOISE = 0.005
PLAIN_GNSS = 3.0  # metres, where a receiver states nothing
ORIENTATION_TIME = 10.0  # seconds for which an IMU's error of tilt or heading stays alike
BAROMETER_NOISE = 0.5  # metres
DENSITIES = {"water": 997.0, "seawater": 1025.0}  # kg per cubic metre
# The prior and the correlation time of a pressure sensor's offset. In air it is the height at
# which the node starts, and drifts by about 0.3 m in a minute. In water the weather sets it.
OFFSET_IN_AIR = (100.0, 1e7)
OFFSET_IN_WATER = (0.3, 1e5)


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
class Identity:
    target: str = parameter("", "The robot or landmark that has this id.")
    mounting: Numbers = parameter((), "Pose of this tag or antenna on it.")


@dataclass(frozen=True)
class Input:
    """What odometry and sensors have in common."""

    type: str = parameter("", f"One of {', '.join(INPUT_TYPES)}, height; or a kind of your own.")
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
    mounting: Numbers = parameter((), "Pose of the sensor in the base frame; from tf if empty.")
    use_receive_time: bool = parameter(False, "Ignore header stamps and use the time of arrival.")
    calibrate: bool = parameter(True, "Learn this type's usual errors; false for an ideal sensor.")
    _: KW_ONLY
    self_check: bool = parameter(True, "If false, take this input at its word.")
    enabled: bool = parameter(True, "If false, ignore it. A running node accepts a change.")
    errors: Mapping[str, ErrorSettings] = field(default_factory=dict)
    unused: tuple[str, ...] = ()  # given, but of the other family

    given_poses: Mapping[str, Numbers] = field(default_factory=dict)
    has_noise: bool = False  # whether `noise` was given

    def as_given(self, name: str) -> Any:
        """A mounting before it was filled up or projected; any other parameter as it is."""
        return self.given_poses.get(name, getattr(self, name))

    @property
    def message_name(self) -> str:
        return self.message.rpartition("/")[2]

    def completed(self, key: str, space: PoseSpace) -> "Input":
        """Checked, and with every list of numbers at its full length."""
        raise NotImplementedError

    def _filled(self, key: str, space: PoseSpace, angular: Array, usual: Numbers) -> dict[str, Any]:
        poses = {name: self.as_given(name) for name in described_fields(self) if "mounting" in name}
        return {
            "topic": self.topic or key.partition(".")[2],
            "noise": per_value(f"{key}.noise", self.noise, angular, usual),
            "noise_floor": per_value(f"{key}.noise_floor", self.noise_floor, angular),
            **{name: full_pose(f"{key}.{name}", pose, space) for name, pose in poses.items()},
            "given_poses": poses,
            "has_noise": self.has_noise if self.given_poses else bool(self.noise),
        }


@dataclass(frozen=True)
class OdometryInput(Input):
    use_twist: bool = parameter(False, "Integrate the twist, and use the pose only to check it.")
    timeout: float = parameter(0.5, "Least silence (s) that is an outage.", 0.001, 60.0)
    max_speed: float = parameter(
        2.0, "Least speed (m/s) of a jump, and of an outage; faster driving raises it.", 1e-3, 1e4
    )
    max_turn_rate: float = parameter(
        2.0, "Faster turning (rad/s) is a jump; the bound grows so fast in an outage.", 1e-3, 100.0
    )

    def completed(self, key: str, space: PoseSpace) -> "OdometryInput":
        filled = self._filled(key, space, space.angular, (WHEEL_NOISE, WHEEL_NOISE))
        return replace(self, **filled, use_twist=self.use_twist or "Twist" in self.message_name)


@dataclass(frozen=True)
class ImuInput(OdometryInput):
    use_tilt: bool = parameter(
        True, "Fuse the roll and pitch of its orientation; if planar, tilt lever arms by them."
    )
    use_heading: bool = parameter(False, "Fuse the yaw of its orientation.")
    heading_offset: float = parameter(
        0.0, "Added to that yaw: the declination, and the map's turn from east.", -7.0, 7.0
    )
    orientation_noise: float = parameter(0.05, "Least deviation (rad) of either.", 1e-6, 3.0)

    def completed(self, key: str, space: PoseSpace) -> "ImuInput":
        filled = self._filled(key, space, space.angular, (WHEEL_NOISE, GYRO_NOISE))
        filled["mounting"] = (0.0,) * space.dof  # its reader turns the rates to the base's axes
        return replace(self, **filled, use_twist=True)

    def orientation(self, space: PoseSpace) -> "SensorInput":
        """The sensor that its tilt and heading count as."""
        noise = (self.orientation_noise,)
        sensor = SensorInput(
            "pose", self.topic, noise=noise, noise_floor=noise, noise_time=ORIENTATION_TIME
        )
        return replace(sensor, self_check=self.self_check, calibrate=self.calibrate).completed(
            "", space
        )


@dataclass(frozen=True)
class SensorInput(Input):
    gate: float = parameter(0.999, "Chi-square gate; 1 turns it off.", 0.5, 1.0)
    target: str = parameter("", "The robot or landmark, if messages name none.")
    target_mounting: Numbers = parameter((), "Pose of the tag on the robot seen.")
    max_per_tick: int = parameter(1, "Newest measurements kept per target.", 1, 64)
    noise_time: float = parameter(
        -1.0,
        "Seconds for which the noise stays correlated. If -1: 2 for a calibrated range, else 0.",
        -1.0,
        1e3,
    )

    value_field: str = parameter("", "Path to the ranges or poses, such as `nodes[].dis`.")
    id_field: str = parameter(
        "", "Path to their ids; several, with commas, are joined by `:`. The index if empty."
    )
    variance_field: str = parameter("", "Path to the ranges' variances.")
    frame: str = parameter("", "For tags on tf: their parent; any on this robot if empty.")
    unit: float = parameter(
        1.0, "Metres per unit of those ranges; pascals per unit of a pressure.", 1e-9, 1e3
    )
    time_field: str = parameter("", "Path to the device's own time, which shows a backlog.")
    time_unit: float = parameter(0.001, "Seconds per unit of that time.", 1e-9, 1e3)
    tag_axes: str = parameter(
        "", "The detector's: isaac, apriltag or unchanged. By the message type if empty."
    )
    fluid: str = parameter("air", "What a `FluidPressure` is measured in: air, water or seawater.")
    surface_pressure: float = parameter(
        101_325.0, "What it reads (Pa) at the water's surface; 0 for a gauge pressure.", 0.0, 2e5
    )
    ids: Mapping[str, Identity] = field(default_factory=dict, kw_only=True)

    @property
    def kind(self) -> Kind:
        return kind_of(self.type)

    def completed(self, key: str, space: PoseSpace) -> "SensorInput":
        kind = require_kind(f"{key}.type", self.type, space, (ODOMETRY, IMU))
        if self.tag_axes:
            require_choice(f"{key}.tag_axes", self.tag_axes, ("isaac", "apriltag", "unchanged"))
        for name, identity in self.ids.items():
            full_pose(f"{key}.ids.{name}.mounting", identity.mounting, space)
            if not is_name(identity.target):
                raise SettingsError(f"{key}.ids.{name} must name a robot or a landmark")
        usual_time = kind.calibrated_noise_time * self.calibrate
        usual = (PLAIN_GNSS,) if self.message_name == "NavSatFix" else SENSOR_NOISE
        require_choice(f"{key}.fluid", self.fluid, ("air", *DENSITIES))
        if self.reads_pressure and self.fluid == "air":
            usual = (BAROMETER_NOISE,)
        return replace(
            self,
            **self._filled(key, space, kind.angular(space), usual),
            noise_time=self.noise_time if self.noise_time >= 0 else usual_time,
            errors=self._pressure_errors() if self.reads_pressure else self.errors,
        )

    @property
    def reads_pressure(self) -> bool:
        return self.message_name == "FluidPressure" and self.kind is HEIGHT

    def as_fused(self, space: PoseSpace) -> "SensorInput":
        """A height is the z of a position."""
        if self.kind is not HEIGHT:
            return self
        d = space.dimensions
        return replace(
            self, type="position", noise=self.noise * d, noise_floor=self.noise_floor * d
        )

    def _pressure_errors(self) -> dict[str, ErrorSettings]:
        """A pressure means nothing without its offset, so that is always learned."""
        prior, time = OFFSET_IN_AIR if self.fluid == "air" else OFFSET_IN_WATER
        given = self.errors.get("height_offset", ErrorSettings())
        offset = ErrorSettings(given.start, given.prior or (prior,), given.correlation_time or time)
        return {"height_scale": ErrorSettings(), **self.errors, "height_offset": offset}


def input_from(
    values: Mapping[str, Any], prefix: str = "", unknown: list[str] | None = None
) -> OdometryInput | SensorInput:
    """The structure that `type` calls for. Keys of the others are set aside, not refused."""
    own: Any = {ODOMETRY: OdometryInput, IMU: ImuInput}.get(str(values.get("type")), SensorInput)
    known = described_fields(ImuInput).keys() | described_fields(SensorInput).keys()
    foreign = known - described_fields(own).keys()
    used = {key: value for key, value in values.items() if key not in foreign}
    groups: dict[str, Any] = {"errors": ErrorSettings}
    if own is SensorInput:
        groups["ids"] = Identity
        used = {_with_target(key): value for key, value in used.items()}
    nested = {
        group: {
            name: kind(**read_fields(kind, given, f"{prefix}{group}.{name}.", unknown))
            for name, given in take_group(used, group).items()
        }
        for group, kind in groups.items()
    }
    unused = tuple(sorted(foreign & values.keys()))
    return own(**read_fields(own, used, prefix, unknown), **nested, unused=unused)


def _with_target(key: str) -> str:
    """`ids.7: dock` is short for `ids.7.target: dock`."""
    return f"{key}.target" if key.startswith("ids.") and key.count(".") == 1 else key
