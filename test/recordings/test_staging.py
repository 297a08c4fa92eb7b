"""No command replaces what a user has made, edited or recorded."""

import pytest

from oci_fusion.recordings.staging import MANIFEST, staged
from oci_fusion.settings.resources import shared
from oci_fusion.settings.text_files import FileError

RECORD = "simulate", "demo", "--duration", 1, "--record", "."
RUN = "simulate", "demo", "--duration", 1, "--method", "oci", "--bag", "--out", "."
PLOT = "solve", shared("config/examples/paper_example_oci.json"), "--plot", "figure.png"


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write(folder, files, announced=()):
    with staged(folder, announced) as scratch:
        for name, text in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(text)


@pytest.mark.parametrize(
    ("arguments", "mine"),
    [
        (RECORD, "team.yaml"),
        (RECORD, "bag/metadata.yaml"),
        (RUN, "bag/bag.mcap"),
        (RUN, "summary.json"),
        (PLOT, "figure.png"),
        (("demo", "--out", "."), "demo.png"),
    ],
)
def test_a_file_of_the_user_stops_the_command(arguments, mine, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / mine).parent.mkdir(exist_ok=True)
    (tmp_path / mine).write_text("mine")
    code, _, errors = command(*arguments)
    assert code == 2 and mine.partition("/")[0] in errors and "nothing is replaced" in errors
    assert content(tmp_path) == {tmp_path / mine: b"mine"}


def test_a_recording_is_replaced_only_until_it_is_edited(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command(*RECORD)[0] == 0
    first = content(tmp_path)
    assert command(*RECORD, "--seed", 5)[0] == 0 and content(tmp_path) != first
    with (tmp_path / "team.yaml").open("a") as file:
        file.write("# tuned\n")
    edited = content(tmp_path)
    assert command(*RECORD)[0] == 2 and content(tmp_path) == edited


def test_a_conflict_that_shows_after_the_run_loses_neither_side(tmp_path):
    write(tmp_path, {"learned/a.yaml": "first", "a.tum": "first"})
    (tmp_path / "learned/a.yaml").write_text("tuned")
    before = content(tmp_path)
    with pytest.raises(FileError, match=r"learned/a\.yaml was edited.*is in .*output$"):
        write(tmp_path, {"learned/a.yaml": "second", "a.tum": "second"})
    kept = {tmp_path / "output" / name: b"second" for name in ("learned/a.yaml", "a.tum")}
    assert content(tmp_path) == before | kept


@pytest.mark.parametrize("spoiled", ["bag/notes.txt", MANIFEST])
def test_a_bag_with_a_new_file_or_without_its_manifest_is_kept(spoiled, tmp_path):
    write(tmp_path, {"bag/metadata.yaml": "first"})
    (tmp_path / spoiled).write_text("mine")
    with pytest.raises(FileError, match="nothing is replaced"):
        write(tmp_path, {"bag/metadata.yaml": "second"}, ["bag"])
    assert (tmp_path / "bag/metadata.yaml").read_text() == "first"
