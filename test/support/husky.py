"""A real recording with no truth, whose GNSS is withheld for 20 s at a time."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from oci_fusion.evaluation.reporting.verdict import withheld
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.withholding import Withholding
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.team import team_from
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.radio import Channel

# Seconds.
GAP = 20.0
SETTLING = 30.0


def withheld_fixes(path: Path, gyro: bool, phases: Iterable[float]) -> dict[str, Any]:
    content = read_yaml(shared("config/examples/husky_team.yaml"))
    if not gyro:
        del content["robots"]["husky"]["parameters"]["inputs"]["gyro"]
    team = team_from(content)
    bag = Bag(path)
    channel = partial(Channel, team, team.radio, 0)
    topics = bag.topics_for(team)
    plans = (Withholding("gnss", GAP, SETTLING + phase) for phase in phases)
    return withheld([compare(team, bag.records(topics), ["oci"], channel, None, p) for p in plans])
