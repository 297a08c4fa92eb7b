"""A scenario file: a team, its paths, its sensors and its radio."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oci_fusion.models.spaces import SPACES, PoseSpace
from oci_fusion.recordings.team import robots_section
from oci_fusion.settings.checks import require_choice
from oci_fusion.settings.fields import Numbers, SettingsError, nearest, parameter, read_fields
from oci_fusion.settings.parameters import flatten, split_groups
from oci_fusion.settings.radio import Radio, radio_from
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import FileError, blaming, read_yaml, require_version, section
from oci_fusion.simulation.faults import Faults
from oci_fusion.simulation.misreading import Spans, take_spans
from oci_fusion.simulation.sensors import SensorSuite

SECTIONS = ("version", "parameters", "robots", "sensors", "radio", "odometry_errors", "faults")
# The names of these inputs.
WHEELS = "odom"
GYRO = "imu"


@dataclass(frozen=True)
class Run:
    duration: float = parameter(60.0, "Seconds simulated.", 0.01, 1e7)
    seed: int = parameter(0, "Of all noise and loss.", 0, 2**32)
    odometry_rate: float = parameter(20.0, "Odometry messages per second.", 1.0, 1000.0)
    odometry_noise: Numbers = parameter(
        (0.05, 0.02), "Standard deviations per square root of a second, as for an input.", 1e-4, 1e3
    )
    gyro_noise: float = parameter(0.0, "The same for a gyro on each robot; none if 0.", 0.0, 1e3)


@dataclass(frozen=True)
class Route:
    waypoints: tuple[Numbers, ...] = parameter(
        (), "Positions on a smooth path; one to stand still."
    )
    speed: float = parameter(0.5, "Metres per second, roughly.", 1e-3, 1e3)
    loop: bool = parameter(True, "Go round and round; otherwise stop at the last waypoint.")
    odometry: bool = parameter(True, "If false it has none, and its speed is its `typical_speed`.")
    clock_offset: float = parameter(0.0, "Seconds by which its clock is ahead.", -900.0, 2e9)
    clock_drift: float = parameter(0.0, "Parts per million by which it is fast.", -500.0, 500.0)


@dataclass(frozen=True)
class Scenario:
    run: Run
    radio: Radio
    routes: dict[str, Route]
    sensors: dict[str, dict[str, Any]]
    parameters: dict[str, Any]  # of every robot's node
    space: PoseSpace
    landmarks: dict[str, Numbers]
    odometry_errors: Spans = field(default_factory=dict)
    faults: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def is_ideal(self) -> bool:
        """Whether its sensors have no error but their noise."""
        keys = (key for sensor in self.sensors.values() for key in flatten(sensor))
        has_errors = self.odometry_errors or any(key.startswith("errors.") for key in keys)
        return not (has_errors or self.faults)

    def sensor_suite(self) -> SensorSuite:
        return SensorSuite(self.space, self.sensors, list(self.routes), self.landmarks)

    def fresh_faults(self) -> Faults:
        sizes = {name: len(each.noise) for name, each in self.sensor_suite().sensors.items()}
        sizes |= {GYRO: int(self.space.angular.sum())} if self.run.gyro_noise else {}
        sizes[WHEELS] = self.space.dof
        return Faults(self.faults, sizes, list(self.routes), list(self.landmarks))


def find_scenario(name: str) -> Path:
    """A file, or the name of a scenario that ships with the package."""
    shipped = {path.stem: path for path in sorted(shared("config/scenarios").glob("*.yaml"))}
    if Path(name).is_file() or name in shipped:
        return Path(name) if Path(name).is_file() else shipped[name]
    raise FileError(f"{name} is no file and none of {', '.join(shipped)}{nearest(name, shipped)}")


def load_scenario(path: Path) -> Scenario:
    content = read_yaml(path)
    with blaming(path):
        return scenario_from(content)


def scenario_from(content: dict[str, Any]) -> Scenario:
    content = section("the file", content, (*SECTIONS, *Run.__annotations__))
    require_version(content)
    parameters = section("parameters", content.get("parameters"))
    plain, _, landmarks = split_groups(parameters, "inputs")
    require_choice("parameters.pose_space", str(plain.get("pose_space", "planar")), SPACES)
    space = SPACES[plain.get("pose_space", "planar")]
    routes = {
        name: _route(f"robots.{name}", entry, space)
        for name, entry in robots_section(content).items()
    }
    if not routes:
        raise SettingsError("robots must name at least one robot")
    radio = radio_from(content.get("radio"), routes)
    sensors = _entries(content, "sensors")
    faults = _entries(content, "faults")
    run = Run(**read_fields(Run, {k: v for k, v in content.items() if k not in SECTIONS}, ""))
    taken = {WHEELS, "ground_truth", *([GYRO] if run.gyro_noise else [])} & set(sensors)
    if taken:
        raise SettingsError(f"sensors.{min(taken)}: that name is taken by the simulator")
    errors = flatten(section("odometry_errors", content.get("odometry_errors")), "errors.")
    spans = take_spans(errors, "odometry", "odometry")
    return Scenario(run, radio, routes, sensors, parameters, space, landmarks, spans, faults)


def _entries(content: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    entries = section(key, content.get(key)).items()
    return {name: section(f"{key}.{name}", entry) for name, entry in entries}


def _route(key: str, entry: Any, space: PoseSpace) -> Route:
    route = Route(**read_fields(Route, section(key, entry), f"{key}."))
    points = route.waypoints
    if not points or any(len(point) != space.dimensions for point in points):
        raise SettingsError(f"{key}.waypoints needs positions of {space.dimensions} numbers each")
    if route.loop and len(points) == 2:
        raise SettingsError(f"{key}.waypoints: a loop needs three; or set loop to false")
    following = points[1:] + points[: route.loop and len(points) > 1]
    if any(a[:2] == b[:2] for a, b in zip(points, following, strict=False)):
        raise SettingsError(f"{key}.waypoints: successive ones must differ in x or y")
    return route
