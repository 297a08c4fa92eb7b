import json
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

from oci_fusion.cli.common import (
    chosen_methods,
    print_table,
    printable,
    progress,
    run_and_report,
)
from oci_fusion.evaluation.runs.offline import Sink, compare
from oci_fusion.evaluation.runs.results import Comparison
from oci_fusion.evaluation.runs.withholding import USUAL_GAP, Withholding
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.excerpt import Excerpt
from oci_fusion.recordings.staging import unused_name
from oci_fusion.recordings.survey import starter_team, usable_topics
from oci_fusion.recordings.team import team_from
from oci_fusion.recordings.team_recording import TeamRecording, require_overlap
from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.text_files import FileError, blaming, read_yaml
from oci_fusion.simulation.radio import Channel


def run(arguments: Namespace) -> None:
    methods = chosen_methods(arguments.method, ("oci",))
    if arguments.live and (methods != ["oci"] or arguments.loss):
        raise SettingsError("--live runs oci over real links, so it takes no --method or --loss")
    withholding = _withholding(arguments)
    bags = arguments.recording
    if arguments.team is None:
        if not bags:
            raise SettingsError("replay needs a BAG, or a --team file that names the bags")
        if arguments.start or arguments.duration:
            raise SettingsError("--start and --duration need --team")
        paths = {each.resolve(): each for each in bags}.values()
        _survey([*map(Bag, paths)], arguments.out or Path(), arguments.json)
        return
    excerpt = Excerpt(arguments.start, arguments.duration)
    content = read_yaml(arguments.team)
    with blaming(arguments.team):
        team = team_from(excerpt.of_team_file(content), arguments.team.parent)
    recording = TeamRecording(team, bags)
    team = recording.team
    if withholding:
        withholding.require_in(team)

    def replay(sink: Sink | None) -> list[Comparison]:
        records = excerpt.of_records(progress(recording.records(), recording.total, "messages"))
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
            keeps_paths = arguments.out is not None
            comparison = compare(team, records, methods, channel, sink, withholding, keeps_paths)
        comparison.warnings += [*excerpt.warnings(content), *recording.warnings]
        return [comparison]

    title = f"Replay of {', '.join(map(str, recording.bags))}"
    run_and_report(
        arguments, title, [*recording.paths, arguments.team], replay, arguments.seed or 0
    )


def _withholding(arguments: Namespace) -> Withholding | None:
    name = arguments.withhold
    gap = arguments.withhold_for
    if name is None:
        if gap is not None:
            raise SettingsError("--withhold-for needs --withhold")
        return None
    if arguments.live or arguments.team is None:
        raise SettingsError("--withhold needs --team, and does not work with --live")
    return Withholding(name, gap or USUAL_GAP)


def _survey(bags: list[Bag], folder: Path, as_json: bool) -> None:
    def named(bag: Bag, text: str) -> str:
        return f"{bag.path}: {text}" if len(bags) > 1 else text

    usable = [(bag, *each) for bag in bags for each in usable_topics(bag).items()]
    if not as_json:
        rows = [[named(bag, topic), kind, str(bag.counts[topic])] for bag, topic, kind in usable]
        print_table([["usable topic", "type", "messages"], *rows])
    text = starter_team(*bags, folder=folder)
    warnings = [named(bag, each) for bag in bags for each in bag.warnings]
    try:
        if len(bags) > 1:
            require_overlap({str(bag.path): bag.span(usable_topics(bag)) for bag in bags})
    except FileError as error:  # the file is still written, since the cure goes into it
        warnings.append(str(error))
    # The file is for the user to edit, so it is not staged: no later command may replace it.
    folder.mkdir(parents=True, exist_ok=True)
    path = unused_name(folder / "team.yaml")
    path.write_text(text, encoding="utf-8")
    if as_json:
        topics = {named(bag, topic): kind for bag, topic, kind in usable}
        print(json.dumps({"topics": topics, "team": str(path), "warnings": warnings}, indent=2))
    else:
        lines = *warnings, f"wrote {path}; check it, then replay with --team"
        print(*map(printable, lines), sep="\n")
