import json
from argparse import Namespace
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from oci_fusion.cli.common import chosen_methods, print_table, progress, run_and_report
from oci_fusion.evaluation.runs.offline import Sink, compare
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.evaluation.runs.withholding import USUAL_GAP, Withholding
from oci_fusion.recordings.bag_faults import BagFaults
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.staging import staged
from oci_fusion.recordings.survey import starter_team, usable_topics
from oci_fusion.recordings.team import load_team
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.radio import Radio
from oci_fusion.simulation.radio import Channel


def run(arguments: Namespace) -> None:
    methods = chosen_methods(arguments.method, ("oci",))
    if arguments.live and (methods != ["oci"] or arguments.loss):
        raise SettingsError("--live runs oci over real links, so it takes no --method or --loss")
    withholding = _withholding(arguments)
    bag = Bag(arguments.recording)
    if arguments.team is None:
        _survey(bag, arguments.out or Path(), arguments.json)
        return
    team = load_team(arguments.team)
    topics = bag.topics_for(team)
    if withholding:
        withholding.require_in(team)

    def replay(sink: Sink | None) -> list[Comparison]:
        faults, total = BagFaults(), sum(bag.counts.get(topic, 0) for topic in topics)
        records = progress(faults.watch(bag.records(topics)), total, "messages")
        if arguments.live:
            from oci_fusion.evaluation.runs.live import live_team  # the only use of ROS here

            with live_team(team, sink) as playback:
                playback.play(records)
                comparison = playback.finish()
            if team.radio != Radio():
                comparison.warnings.append("--live uses real links, so the team's radio is ignored")
        else:
            radio = (
                team.radio if arguments.loss is None else replace(team.radio, loss=arguments.loss)
            )
            channel = partial(Channel, team, radio, arguments.seed or 0)
            comparison = compare(team, records, methods, channel, sink, withholding)
        comparison.warnings += bag.warnings + faults.findings(team.truth.values())
        return [comparison]

    run_and_report(arguments, f"Replay of {bag.path}", [bag.path, arguments.team], replay)


def _withholding(arguments: Namespace) -> Withholding | None:
    name, gap = (getattr(arguments, key, None) for key in ("withhold", "withhold_for"))
    if name is None:
        if gap is not None:
            raise SettingsError("--withhold-for needs --withhold")
        return None
    if arguments.live or arguments.team is None:
        raise SettingsError("--withhold needs --team, and does not work with --live")
    return Withholding(name, gap or USUAL_GAP)


def _survey(bag: Bag, folder: Path, as_json: bool) -> None:
    topics = usable_topics(bag)
    if not as_json:
        rows = [[topic, kind, str(bag.counts[topic])] for topic, kind in topics.items()]
        print_table([["usable topic", "type", "messages"], *rows])
    names = (folder / f"team{f'-{number}' if number > 1 else ''}.yaml" for number in count(1))
    path, text = next(name for name in names if not name.exists()), starter_team(bag)
    with staged(folder) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8")
    if as_json:
        print(json.dumps({"topics": topics, "team": str(path), "warnings": bag.warnings}, indent=2))
    else:
        print(*bag.warnings, f"wrote {path}; check it, then replay with --team", sep="\n")
