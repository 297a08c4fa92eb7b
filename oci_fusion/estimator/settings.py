"""Every parameter of a robot, with its default, description and range."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from oci_fusion.estimator.kinds import KINDS, Kind
from oci_fusion.estimator.spaces import SPACES, PoseSpace
from oci_fusion.solver.errors import OciError
from oci_fusion.solver.linalg import Array

SECOND = 1_000_000_000  # all stamps are whole nanoseconds
MAX_NEIGHBORS = 16
MAX_NAME = 64
ODOMETRY = "odometry"

Numbers = tuple[float, ...]


class SettingsError(OciError, ValueError):
    """A parameter or a key of a file is unknown, missing or out of range."""


def parameter(default: Any, about: str, low: float | None = None, high: float | None = None) -> Any:
    return field(default=default, metadata={"about": about, "low": low, "high": high})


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


@dataclass(frozen=True)
class Settings:
    """One robot. After construction, every list of numbers has its full length."""

    robot_name: str = parameter("", "Name in the team; the node's namespace if empty.")
    pose_space: str = parameter("planar", "planar or spatial. The same for the whole team.")
    period: float = parameter(0.5, "Seconds per tick. The same for the whole team.", 0.01, 60.0)
    sensor_lag: float = parameter(0.1, "Seconds that a tick waits for own sensors.", 0.0, 60.0)
    map_frame: str = parameter("map", "Frame of the poses. The same for the whole team.")
    odom_frame: str = parameter("odom", "Child of the published transform.")
    base_link_frame: str = parameter("base_link", "Frame whose pose is estimated.")
    frame_prefix: str = parameter("", "Put before the odom and base frames, such as `robot1/`.")
    publish_tf: bool = parameter(True, "Publish the transform from map to odom.")
    initial_pose: Numbers = parameter((), "Pose at the start; the first absolute fix if empty.")
    initial_noise: Numbers = parameter(
        (), "Standard deviations of that pose; 0.1 m and 0.05 rad if empty.", 1e-9, 1e6
    )
    initial_independent: bool = parameter(
        False, "The error of `initial_pose` is new to the team: not so after a restart in place."
    )
    neighbors: tuple[str, ...] = parameter((), "Robots to listen to; discovered if empty.")
    max_neighbors: int = parameter(8, "Most robots subscribed to and fused.", 0, MAX_NEIGHBORS)
    report_topic: str = parameter("/{robot}/oci_report", "Where each robot publishes its report.")
    report_repeats: int = parameter(2, "Extra transmissions of a report, against loss.", 0, 5)
    recovery_ticks: int = parameter(
        6, "Ticks of gated fixes after which the robot counts as lost; 0 never.", 0, 10_000
    )
    criterion: str = parameter("trace", "What fusion minimises: trace or determinant.")
    solver: str = parameter("newton", "newton, osqp, or an SDP solver of cvxpy such as scs.")
    solver_tolerance: float = parameter(1e-4, "Relative gap at which a solve stops.", 1e-9, 0.1)
    solver_time_share: float = parameter(
        0.2, "Share of the period after which a live solve stops with a looser bound.", 0.0, 0.5
    )
    inputs: dict[str, Input] = field(default_factory=dict)
    landmarks: dict[str, Numbers] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("pose_space", self.pose_space, SPACES)
        require_choice("criterion", self.criterion, ("trace", "determinant"))
        for name in (self.robot_name, *self.neighbors, *self.landmarks):
            if not is_name(name):
                raise SettingsError(f"{name!r} is not a name of 1 to {MAX_NAME} printable letters")
        if not self.report_topic.startswith("/") or "{robot}" not in self.report_topic:
            raise SettingsError("report_topic must start with / and contain {robot}")
        if not any(source.type == ODOMETRY for source in self.inputs.values()):
            raise SettingsError(f"inputs: at least one must have type {ODOMETRY}")
        if shared := {self.robot_name, *self.neighbors} & set(self.landmarks):
            raise SettingsError(f"landmarks: {min(shared)!r} is also the name of a robot")
        space = self.space
        completed = {
            "initial_pose": self.initial_pose
            and full_pose("initial_pose", self.initial_pose, space),
            "initial_noise": per_value("initial_noise", self.initial_noise, space.angular),
            "neighbors": tuple(sorted(set(self.neighbors) - {self.robot_name})),
            "inputs": {name: _completed(name, each, space) for name, each in self.inputs.items()},
            "landmarks": {
                name: full_pose(f"landmarks.{name}", pose, space)
                for name, pose in self.landmarks.items()
            },
        }
        for name, value in completed.items():
            object.__setattr__(self, name, value)

    @cached_property
    def space(self) -> PoseSpace:
        return SPACES[self.pose_space]

    @cached_property
    def period_ns(self) -> int:
        return round(self.period * SECOND)

    def topic_of(self, robot: str) -> str:
        return self.report_topic.replace("{robot}", robot)


def is_name(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME and text.isprintable()


def require_choice(key: str, value: str, choices: Any) -> None:
    if value not in choices:
        raise SettingsError(f"{key} must be one of {', '.join(choices)}, got {value!r}")


def full_pose(key: str, values: Numbers, space: PoseSpace) -> Numbers:
    """A pose vector from nothing, a position, or a whole one."""
    if len(values) not in (0, space.dimensions, space.dof):
        raise SettingsError(
            f"{key} needs {space.dimensions} values (a position) or {space.dof} (a {space.name} "
            f"pose), got {len(values)}"
        )
    return (*values, *[0.0] * (space.dof - len(values)))


def per_value(key: str, values: Numbers, angular: Array, usual: Numbers = (0.1, 0.05)) -> Numbers:
    """One number per measured value, from all of them, one for all, or (metres, radians)."""
    if len(values) == len(angular):
        return values
    if len(values) > 2:
        raise SettingsError(
            f"{key} needs {len(angular)} values, or one for all, or one for metres and one for "
            f"radians; got {len(values)}"
        )
    values = values or usual
    return tuple(np.where(angular, values[-1], values[0]).tolist())


def _completed(name: str, source: Input, space: PoseSpace) -> Input:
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
