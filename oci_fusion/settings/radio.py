"""The radio of a scenario or of a team file."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from oci_fusion.settings.fields import Numbers, SettingsError, nearest, parameter, read_fields
from oci_fusion.settings.text_files import section


@dataclass(frozen=True)
class Radio:
    range: float = parameter(1e9, "Metres over which a report carries.", 0.0, 1e9)
    loss: float = parameter(
        0.0, "Chance that one receiver misses one whole transmission.", 0.0, 1.0
    )
    delay: float = parameter(0.0, "Seconds that a transmission takes.", 0.0, 60.0)
    outages: Numbers = parameter((), "Start and end (s) of each time without any link.")
    packet_loss: float = parameter(0.0, "Chance that one receiver misses one packet.", 0.0, 1.0)
    burst_length: float = parameter(
        0.0, "Mean seconds for which one link fails; 0 never.", 0.0, 1e6
    )
    burst_gap: float = parameter(30.0, "Mean seconds for which it then works.", 0.01, 1e9)
    partition: tuple[str, ...] = parameter(
        (), "Robots that are cut off from the others, as a group."
    )
    partition_times: Numbers = parameter((), "Start and end (s) of each such cut; always if empty.")
    cycle: float = parameter(0.0, "Seconds after which outages and cuts recur; 0 never.", 0.0, 1e9)


def radio_from(entry: Any, robots: Collection[str]) -> Radio:
    radio = Radio(**read_fields(Radio, section("radio", entry), "radio."))
    for key, times in (("outages", radio.outages), ("partition_times", radio.partition_times)):
        if len(times) % 2:
            raise SettingsError(f"radio.{key} takes 2 numbers for each outage")
    for name in radio.partition:
        if name not in robots:
            raise SettingsError(f"radio.partition: there is no {name!r}{nearest(name, robots)}")
    return radio
