"""A team file: each robot's node parameters, its own bag, and where its true pose is recorded."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from oci_fusion.conversion.inputs import message_types, side_topics
from oci_fusion.conversion.messages import POSE_TYPES
from oci_fusion.recordings.log_columns import for_logs
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.parameters import flatten, settings_from
from oci_fusion.settings.radio import Radio, radio_from
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.settings.text_files import (
    FORMAT_VERSION,
    blaming,
    read_yaml,
    require_version,
    section,
)

MAX_ROBOTS = 5000
TEAM_WIDE = ("period", "pose_space", "map_frame")
ROBOT_KEYS = ("parameters", "truth", "bag", "logs", "time_offset")
OF_THAT_RUN = ("initial_pose", "initial_independent")
LONGEST_OFFSET = 4e9  # seconds; a clock that was never set starts in 1970


class OwnBag(NamedTuple):
    path: Path
    offset: int = 0  # nanoseconds that are added to its times
    is_logs: bool = False  # it is a folder of CSV files


@dataclass(frozen=True)
class Team:
    parameters: dict[str, dict[str, Any]]  # by robot, as they were given
    robots: dict[str, Settings]
    truth: dict[str, str]  # topic by robot
    radio: Radio = field(default_factory=Radio)
    bags: dict[str, OwnBag] = field(default_factory=dict)  # by robot
    truth_files: dict[str, Path] = field(default_factory=dict)  # they are played on `truth`

    @property
    def common(self) -> Settings:
        """One robot's settings, from which to read those in `TEAM_WIDE`."""
        return next(iter(self.robots.values()))

    @property
    def has_map(self) -> bool:
        """Whether any robot has a fix, or any landmark is listed."""
        return any(
            each.landmarks
            or any(s.kind.absolute for name, s in each.sensors.items() if name in each.inputs)
            for each in self.robots.values()
        )

    def topic(self, robot: str, topic: str) -> str:
        """The name under which an input is played. Each robot's own bag may have an `/odom` and
        a `/tf`, so those move into the robot's namespace."""
        topic = resolve(robot, topic)
        is_outside = robot in self.bags and not topic.startswith(f"/{robot}/")
        return recorded_namespace(robot) + topic if is_outside else topic

    def parameters_to_replay(self, robot: str) -> dict[str, Any]:
        """Those of a node to which the recording is played."""
        given = self.parameters[robot]
        is_logged = robot in self.bags and self.bags[robot].is_logs
        return for_logs(given, settings_from(given)) if is_logged else given

    def parameters_to_run(self, robot: str) -> dict[str, Any]:
        """Those of a node on the robot itself, in any namespace. They leave out what belongs to
        the recorded run."""
        given = {k: v for k, v in self.parameters[robot].items() if k not in OF_THAT_RUN}
        keys = [key for key in given if key.startswith("inputs.") and key.endswith(".topic")]
        # Topics at the root are the robot's own only if its recording knew no namespace.
        prefix = f"/{robot}/"
        if robot in self.bags or len(self.robots) == 1:
            is_at_root = all(given[key].startswith("/") for key in keys)
            if is_at_root and not any(given[key].startswith(prefix) for key in keys):
                prefix = "/"
        if given.get("tf_topic", "").startswith(f"/{robot}/"):
            given["tf_topic"] = given["tf_topic"].removeprefix(f"/{robot}/")
        return given | {key: given[key].removeprefix(prefix) for key in keys}

    def remappings(self, robot: str) -> list[tuple[str, str]]:
        """The topic remappings that this robot's node needs."""
        topics = *message_types(self.robots[robot]), *side_topics(self.robots[robot])
        pairs = ((resolve(robot, each), self.topic(robot, each)) for each in dict.fromkeys(topics))
        return [(given, played) for given, played in pairs if given != played]

    def with_bags(self, bags: Mapping[str, OwnBag]) -> "Team":
        team = replace(self, bags={**self.bags, **bags})
        return replace(team, truth={r: team.topic(r, topic) for r, topic in self.truth.items()})

    def input_types(self) -> dict[str, str]:
        return {
            self.topic(robot, topic): kind
            for robot, settings in self.robots.items()
            for topic, kind in message_types(settings).items()
        }

    def needed_types(self, robot: str) -> dict[str, Collection[str]]:
        """The topics that a recording must have for this robot, with the types that each may be."""
        needed: dict[str, Collection[str]] = {}
        if robot in self.truth and robot not in self.truth_files:
            needed[self.truth[robot]] = POSE_TYPES
        inputs = message_types(self.robots[robot]).items()
        return needed | {self.topic(robot, topic): [kind] for topic, kind in inputs}

    def side_types(self) -> dict[str, str]:
        """The types of the topics that are read if they exist."""
        return {
            self.topic(robot, topic): kind
            for robot, settings in self.robots.items()
            for topic, kind in side_topics(settings).items()
        }


def resolve(robot: str, topic: str) -> str:
    """A relative topic lies in the robot's namespace."""
    return topic if topic.startswith("/") else f"/{robot}/{topic}"


def recorded_namespace(robot: str) -> str:
    return f"/{robot}/recorded"


def is_truth_file(truth: str) -> bool:
    """A topic's name cannot hold a dot."""
    return "." in truth


def with_paths_from(folder: Path, content: dict[str, Any], former: Path) -> dict[str, Any]:
    """The content of a team file that moves from the folder `former` into `folder`."""

    def moved(key: str, value: Any) -> Any:
        is_path = value and (key in ("bag", "logs") or (key == "truth" and is_truth_file(value)))
        if not is_path or os.path.isabs(os.path.expanduser(value)):
            return value
        return os.path.relpath((former / value).resolve(), folder.resolve())

    robots = {
        name: entry and {key: moved(key, value) for key, value in entry.items()}
        for name, entry in content["robots"].items()
    }
    return content | {"robots": robots}


def load_team(path: Path) -> Team:
    content = read_yaml(path)
    with blaming(path):
        return team_from(content, path.parent)


def team_text(content: dict[str, Any]) -> str:
    content = {"version": FORMAT_VERSION, **content}
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=100)


def robots_section(content: dict[str, Any]) -> dict[str, Any]:
    robots = section("robots", content.get("robots"))
    if len(robots) > MAX_ROBOTS:
        raise SettingsError(f"robots names {len(robots):,}; the limit is {MAX_ROBOTS:,}")
    return robots


def team_from(content: dict[str, Any], folder: Path = Path()) -> Team:
    """The team in a file's content. Relative paths start at `folder`."""
    content = section("the file", content, ("version", "parameters", "robots", "radio"))
    require_version(content)
    common = flatten(section("parameters", content.get("parameters")))
    team = Team({}, {}, {})
    for name, entry in robots_section(content).items():
        entry = section(f"robots.{name}", entry, ROBOT_KEYS)
        with blaming(f"robot {name}"):
            given = {**common, **flatten(section("parameters", entry.get("parameters")))}
            if given.setdefault("robot_name", name) != name:
                raise SettingsError("robot_name must be left out, since the key gives the name")
            team.parameters[name] = given
            _add_bag(team, name, entry, folder)
            team.robots[name] = settings_from(team.parameters_to_replay(name))
            message_types(team.robots[name])
            for key in TEAM_WIDE:
                if getattr(team.robots[name], key) != getattr(team.common, key):
                    raise SettingsError(f"{key} must be the same for all robots")
            _add_truth(team, name, entry.get("truth"), folder)
    if not team.robots:
        raise SettingsError("robots must name at least one robot")
    if len({each.datum for each in team.robots.values()} - {()}) > 1:
        raise SettingsError("datum must be the same for all robots")
    radio = radio_from(content.get("radio"), team.robots)
    unknown = team.robots.keys() - team.truth.keys()
    if radio.range < Radio.range and unknown:
        raise SettingsError(f"radio.range needs every robot's truth, and {min(unknown)} has none")
    return replace(team, radio=radio)


def _add_bag(team: Team, robot: str, entry: dict[str, Any], folder: Path) -> None:
    keys = [key for key in ("bag", "logs") if entry.get(key) is not None]
    if len(keys) > 1:
        raise SettingsError("give a robot either bag or logs")
    offset = entry.get("time_offset", 0)
    if type(offset) not in (int, float) or not abs(offset) <= LONGEST_OFFSET:
        raise SettingsError(f"time_offset must be a number of seconds, got {offset!r:.60}")
    if keys:
        path = _path(keys[0], entry[keys[0]], folder)
        if keys == ["logs"] and path.resolve() in {e.path.resolve() for e in team.bags.values()}:
            raise SettingsError("logs must be a folder of this robot's own")
        team.bags[robot] = OwnBag(path, round(offset * SECOND), keys == ["logs"])
    elif offset:
        raise SettingsError(
            "time_offset shifts the robot's own recording, so it needs `bag` or `logs`"
        )


def _add_truth(team: Team, robot: str, truth: Any, folder: Path) -> None:
    if not isinstance(truth, str | None):
        raise SettingsError(f"truth must be a topic or a file, got {truth!r:.60}")
    if truth is not None and is_truth_file(truth):
        team.truth_files[robot] = _path("truth", truth, folder)
        team.truth[robot] = f"/{robot}/truth_from_file"
    elif truth is not None:
        team.truth[robot] = team.topic(robot, truth)


def _path(key: str, value: Any, folder: Path) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise SettingsError(f"{key} must be a path, got {value!r:.60}")
    return folder / os.path.expanduser(value)
