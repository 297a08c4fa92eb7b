"""A team file: each robot's node parameters, and where its true pose is recorded."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from oci_fusion.conversion.inputs import message_types, side_topics
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.parameters import flatten, settings_from
from oci_fusion.settings.radio import Radio, radio_from
from oci_fusion.settings.robot import Settings
from oci_fusion.settings.text_files import (
    FORMAT_VERSION,
    blaming,
    read_yaml,
    require_version,
    section,
)

MAX_ROBOTS = 5000
TEAM_WIDE = ("period", "pose_space", "map_frame")


@dataclass(frozen=True)
class Team:
    parameters: dict[str, dict[str, Any]]  # by robot: what its node is given
    robots: dict[str, Settings]
    truth: dict[str, str]  # topic by robot
    radio: Radio = field(default_factory=Radio)

    @property
    def common(self) -> Settings:
        """For the settings in `TEAM_WIDE`."""
        return next(iter(self.robots.values()))

    def input_types(self) -> dict[str, str]:
        return {
            resolve(robot, topic): kind
            for robot, settings in self.robots.items()
            for topic, kind in message_types(settings).items()
        }

    def side_types(self) -> dict[str, str]:
        """Of the topics that are read if they exist."""
        return {
            resolve(robot, topic): kind
            for robot, settings in self.robots.items()
            for topic, kind in side_topics(settings).items()
        }


def resolve(robot: str, topic: str) -> str:
    """A relative topic lies in the robot's namespace."""
    return topic if topic.startswith("/") else f"/{robot}/{topic}"


def load_team(path: Path) -> Team:
    content = read_yaml(path)
    with blaming(path):
        return team_from(content)


def team_text(content: dict[str, Any]) -> str:
    content = {"version": FORMAT_VERSION, **content}
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=100)


def robots_section(content: dict[str, Any]) -> dict[str, Any]:
    if len(robots := section("robots", content.get("robots"))) > MAX_ROBOTS:
        raise SettingsError(f"robots names {len(robots):,}; the limit is {MAX_ROBOTS:,}")
    return robots


def team_from(content: dict[str, Any]) -> Team:
    content = section("the file", content, ("version", "parameters", "robots", "radio"))
    require_version(content)
    common = flatten(section("parameters", content.get("parameters")))
    team = Team({}, {}, {})
    for name, entry in robots_section(content).items():
        entry = section(f"robots.{name}", entry, ("parameters", "truth"))
        with blaming(f"robot {name}"):
            given = {**common, **flatten(section("parameters", entry.get("parameters")))}
            if given.setdefault("robot_name", name) != name:
                raise SettingsError("robot_name must be left out, since the key gives the name")
            team.parameters[name], team.robots[name] = given, settings_from(given)
            message_types(team.robots[name])
            for key in TEAM_WIDE:
                if getattr(team.robots[name], key) != getattr(team.common, key):
                    raise SettingsError(f"{key} must be the same for all robots")
            if (truth := entry.get("truth")) is not None:
                if not isinstance(truth, str):
                    raise SettingsError(f"truth must be a topic, got {truth!r}")
                team.truth[name] = resolve(name, truth)
    if not team.robots:
        raise SettingsError("robots must name at least one robot")
    if len({each.datum for each in team.robots.values()} - {()}) > 1:
        raise SettingsError("datum must be the same for all robots")
    radio = radio_from(content.get("radio"), team.robots)
    if radio.range < Radio.range and (unknown := team.robots.keys() - team.truth.keys()):
        raise SettingsError(f"radio.range needs every robot's truth, and {min(unknown)} has none")
    return replace(team, radio=radio)
