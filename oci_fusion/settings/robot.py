"""Every parameter of a robot, with its default, description and range."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

from oci_fusion.models.augmented_states import AugmentedState, AugmentedStates
from oci_fusion.models.constant_velocity import rate_states
from oci_fusion.models.map_errors import MARGIN
from oci_fusion.models.spaces import SPACES, PoseSpace
from oci_fusion.settings.calibration import augmented_states_of, within_limit
from oci_fusion.settings.checks import (
    MAX_NAME,
    full_pose,
    is_name,
    per_value,
    require_choice,
    require_kind,
)
from oci_fusion.settings.fields import Numbers, SettingsError, nearest, parameter
from oci_fusion.settings.inputs import (
    IMU,
    INPUT_TYPES,
    ODOMETRY,
    ORIENTATION,
    ImuInput,
    Input,
    OdometryInput,
    SensorInput,
)

SECOND = 1_000_000_000  # all stamps are whole nanoseconds
MAX_NEIGHBORS = 16
MAX_REMEMBERED = 48
MAX_AUGMENTED = 48
USUAL_LANDMARK_NOISE = 0.05, 0.01  # metres and radians: what a tape measure gives
MAX_ROUGH = 1e3  # the largest deviation of a landmark
MAX_REMEMBERED_AUGMENTED = 96  # in one bound block; beyond it, an error is remembered by its pose


@dataclass(frozen=True)
class Settings:
    """One robot. After construction, every list of numbers has its full length."""

    robot_name: str = parameter("", "Name in the team; the node's namespace if empty.")
    pose_space: str = parameter("planar", "planar or spatial. The same for the whole team.")
    period: float = parameter(0.5, "Seconds per tick. The same for the whole team.", 0.01, 60.0)
    sensor_lag: float = parameter(0.1, "Least seconds that a tick waits for sensors.", 0.0, 60.0)
    map_frame: str = parameter("map", "Frame of the poses. The same for the whole team.")
    odom_frame: str = parameter(
        "odom", "Child of the published transform; the odometry's if not set."
    )
    base_link_frame: str = parameter(
        "base_link", "Frame whose pose is estimated; the odometry's child if not set."
    )
    frame_prefix: str = parameter("", "Put before the odom and base frames, such as `robot1/`.")
    publish_tf: bool = parameter(True, "Publish the transform from map to odom.")
    initial_pose: Numbers = parameter(
        (), "Pose at the start; found from the measurements if empty."
    )
    initial_noise: Numbers = parameter(
        (), "Standard deviations of that pose; 0.1 m and 0.05 rad if empty.", 1e-9, 1e6
    )
    initial_independent: bool = parameter(
        False, "The error of `initial_pose` is new to the team: not so after a restart in place."
    )
    neighbors: tuple[str, ...] = parameter((), "Robots to listen to; discovered if empty.")
    max_neighbors: int = parameter(8, "Most robots subscribed to and fused.", 0, MAX_NEIGHBORS)
    report_topic: str = parameter(
        "/{robot}/oci_report",
        "Each robot publishes its report on this topic, with `/compact3` appended.",
    )
    report_repeats: int = parameter(2, "Most extra transmissions of a report, against loss.", 0, 5)
    recovery_ticks: int = parameter(
        6, "Ticks of refused measurements that agree, after which it moves; 0 never.", 0, 10_000
    )
    criterion: str = parameter("relative", "What fusion minimises: relative, trace or determinant.")
    solver: str = parameter("newton", "newton, osqp, or an SDP solver of cvxpy such as scs.")
    solver_tolerance: float = parameter(1e-4, "Relative gap at which a solve stops.", 1e-9, 0.1)
    solver_time_share: float = parameter(
        0.2, "Share of the period after which a live solve stops with a looser bound.", 0.0, 0.5
    )
    inputs: dict[str, Input] = field(default_factory=dict)
    landmarks: dict[str, Numbers] = field(default_factory=dict)
    max_remembered: int = parameter(
        16, "Most past errors that a bound block keeps for absent robots.", 0, MAX_REMEMBERED
    )
    augmented_states: tuple[AugmentedState, ...] = ()
    datum: Numbers = parameter(
        (), "Latitude, longitude and altitude of the map's origin, with x east. The same for all."
    )
    transform_tolerance: float = parameter(
        0.3, "Seconds by which the published transform is dated ahead.", 0.0, 60.0
    )
    tf_topic: str = parameter(
        "/tf", "Where transforms are read and published; `tf` in Nav2 fleets."
    )
    output_topic: str = parameter("odometry/filtered", "Where the live pose is published.")
    given_frames: frozenset[str] = frozenset()  # those that were set, even if to their default
    given_landmarks: dict[str, Numbers] = field(default_factory=dict)  # before projection
    self_check: bool = parameter(True, "Find inputs that are wrong, believe them less, and say so.")
    solver_steps: int = parameter(
        3, "Steps from the last tick's weights in a large solve; 0 solves it exactly.", 0, 100
    )
    max_report_bytes: int = parameter(
        100_000, "Size past which a report rounds more coarsely, and forgets.", 1000, 1_000_000
    )

    typical_speed: float = parameter(
        1.0, "Of a robot whose inputs list no odometry, in m/s.", 1e-3, 1e3
    )
    typical_turn_rate: float = parameter(0.5, "Of a robot with no odometry, in rad/s.", 1e-3, 100.0)
    output_rate: float = parameter(
        20.0, "Poses per second of a robot with no odometry.", 0.1, 1000.0
    )
    own_origin: bool = parameter(
        False,
        "With no `initial_pose`, start at once in a frame of its own, and merge frames later.",
    )
    landmark_noise: Numbers = parameter(
        (),
        "Standard deviations of each listed landmark: 0.05 m and 0.01 rad if empty; 0 is exact.",
        0.0,
        MAX_ROUGH,
    )
    landmark_noises: dict[str, Numbers] = field(default_factory=dict)  # of those that differ
    state_file: str = parameter(
        "",
        "Where a node keeps its pose for a restart: under `ROS_HOME` if empty; `none` for nowhere.",
    )

    def __post_init__(self) -> None:
        require_choice("pose_space", self.pose_space, SPACES)
        require_choice("criterion", self.criterion, ("relative", "trace", "determinant"))
        for name in (self.robot_name, *self.neighbors, *self.landmarks):
            if not is_name(name):
                raise SettingsError(f"{name!r} is not a name of 1 to {MAX_NAME} printable letters")
        if not self.map_frame.isprintable():
            raise SettingsError(f"map_frame must be printable, got {self.map_frame!r}")
        if not self.report_topic.startswith("/") or "{robot}" not in self.report_topic:
            raise SettingsError("report_topic must start with / and contain {robot}")
        if self.datum and (
            len(self.datum) != 3 or abs(self.datum[0]) > 90 or abs(self.datum[1]) > 180
        ):
            raise SettingsError(
                "datum needs a latitude and a longitude in degrees, and an altitude"
            )
        for name, source in self.inputs.items():
            if source.type not in INPUT_TYPES:
                require_kind(f"inputs.{name}.type", source.type, self.space, (ODOMETRY, IMU))
        if not self.inputs:
            raise SettingsError("inputs must list at least one")
        shared = {self.robot_name, *self.neighbors} & set(self.landmarks)
        if shared:
            raise SettingsError(f"landmarks: {min(shared)!r} is also the name of a robot")
        unplaced = [name for name, pose in self.landmarks.items() if not len(pose)]
        if unplaced:
            raise SettingsError(f"landmarks.{unplaced[0]} needs a position, got an empty list")
        space = self.space
        if len(self.initial_pose) > space.dof:
            raise SettingsError(f"initial_pose needs at most {space.dof} values in this pose_space")
        completed = {
            "initial_pose": self.initial_pose
            and full_pose("initial_pose", self.initial_pose, space),
            "initial_noise": per_value("initial_noise", self.initial_noise, space.angular),
            "neighbors": tuple(sorted(set(self.neighbors) - {self.robot_name})),
            "inputs": {
                name: self._with_topic(each).completed(f"inputs.{name}", space)
                for name, each in self.inputs.items()
            },
            "given_landmarks": {
                name: self.given_landmarks.get(name, pose) for name, pose in self.landmarks.items()
            },
            "landmarks": {
                name: full_pose(f"landmarks.{name}", pose, space)
                for name, pose in self.landmarks.items()
            },
        }
        for name, value in completed.items():
            object.__setattr__(self, name, value)
        self._check_landmark_noise()
        _ = self.augmented  # refuses more states than the limit

    @cached_property
    def space(self) -> PoseSpace:
        return SPACES[self.pose_space]

    @cached_property
    def map_frame_id(self) -> str:
        """The map frame as tf2 spells it, without a leading slash."""
        return self.map_frame.lstrip("/")

    @cached_property
    def landmark_deviations(self) -> dict[str, Numbers]:
        """The standard deviations of each landmark that is not exact, along the map's axes."""
        usual = self.landmark_noise or USUAL_LANDMARK_NOISE
        noises = dict.fromkeys(self.landmarks, usual) | self.landmark_noises
        return {
            name: per_value("landmark_noise", noise, self.space.angular)
            for name, noise in noises.items()
            if any(noise)
        }

    @cached_property
    def bias_margin(self) -> float:
        """The factor on the variance of an error that may be correlated with the landmarks'."""
        return MARGIN if self.landmark_deviations else 1.0

    @cached_property
    def odometries(self) -> dict[str, OdometryInput]:
        return {name: each for name, each in self.inputs.items() if isinstance(each, OdometryInput)}

    @cached_property
    def sensors(self) -> dict[str, SensorInput]:
        sensors = {
            name: each.as_fused(self.space)
            for name, each in self.inputs.items()
            if isinstance(each, SensorInput)
        }
        return sensors | {
            name + ORIENTATION: each.orientation(self.space)
            for name, each in self.inputs.items()
            if isinstance(each, ImuInput)
        }

    @cached_property
    def compasses(self) -> list[str]:
        """The IMUs whose heading is fused."""
        inputs = self.inputs.items()
        return [name for name, each in inputs if isinstance(each, ImuInput) and each.use_heading]

    @cached_property
    def leading_odometry(self) -> str:
        """The input that paces the output and names the frames; empty if there is none."""
        return next((name for name, each in self.inputs.items() if each.type == ODOMETRY), "")

    @cached_property
    def uses_constant_velocity(self) -> bool:
        """Whether the robot has no odometry."""
        return not self.leading_odometry

    @cached_property
    def period_ns(self) -> int:
        return round(self.period * SECOND)

    @cached_property
    def augmented(self) -> AugmentedStates:
        states = within_limit(self.wanted_states, self.inputs, MAX_AUGMENTED)
        return AugmentedStates(self.space, states, self.period)

    @cached_property
    def wanted_states(self) -> list[AugmentedState]:
        """All that the settings ask for, which may be more than there is room for."""
        targets = sorted({*self.landmarks, *self.neighbors})
        states = [
            augmented_states_of(name, each, self.space, targets, not self.uses_constant_velocity)
            for name, each in self.inputs.items()
        ]
        rates = (
            rate_states(self.space, self.typical_speed, self.typical_turn_rate)
            if self.uses_constant_velocity
            else []
        )
        return [*rates, *self.augmented_states, *chain(*states)]

    def topic_of(self, robot: str) -> str:
        """Returns the topic of that robot's reports."""
        return self.report_topic.replace("{robot}", robot) + "/compact3"

    def _check_landmark_noise(self) -> None:
        per_value("landmark_noise", self.landmark_noise, self.space.angular)
        for name, noise in self.landmark_noises.items():
            key = f"landmark_noises.{name}"
            if name not in self.landmarks:
                raise SettingsError(
                    f"{key}: no landmark has that name{nearest(name, self.landmarks)}"
                )
            if not noise or not all(0.0 <= each <= MAX_ROUGH for each in noise):
                raise SettingsError(f"{key} must be between 0 and {MAX_ROUGH:g}, got {list(noise)}")
            per_value(key, noise, self.space.angular)

    def _with_topic(self, source: Input) -> Input:
        on_tf = source.message_name == "TFMessage" and not source.topic
        return replace(source, topic=self.tf_topic) if on_tf else source
