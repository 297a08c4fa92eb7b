"""Files past a limit are refused by name, within a cap on memory and processor time."""

import json
import resource
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from oci_fusion.settings.fields import SettingsError
from oci_fusion.settings.resources import PACKAGE
from oci_fusion.settings.text_files import FileError, read_yaml
from oci_fusion.simulation.scenario import scenario_from

LAUGHS = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i}: &a{i} {{" + ", ".join(f"k{k}: *a{i - 1}" for k in range(9)) + "}\n"
    for i in range(1, 11)
)


def robots(count):
    return "robots:\n" + "".join(f"  r{i}: {{waypoints: [[{i}, 0]]}}\n" for i in range(count))


def wide(path):
    path.write_text(json.dumps({"H": [[1]], "R": [[1]], "C": [[1] * 30_000]}))


FILES = {
    "aliases.yaml": ("simulate", LAUGHS, "more than 1,000,000 values, with aliases"),
    "itself.yaml": ("simulate", "parameters: &p {inputs: *p}", "*p refers to itself"),
    "deep.yaml": ("solve", "H: " + "[" * 200 + "]" * 200, "nested more than 50 deep"),
    "crowd.yaml": ("simulate", robots(100_000), "more than 10,000 keys"),
    "wide.json": ("solve", wide, "C has the shape (1, 30000); the limit is 2000"),
    "packed.npz": ("solve", lambda p: np.savez_compressed(p, H=np.zeros(17_000_000)), "128 MiB"),
    "sparse.mat": (
        "solve",
        lambda p: scipy.io.savemat(p, {"H": 1, "R": scipy.sparse.identity(30_000, format="csc")}),
        "the limit is 2000",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_past_a_limit_is_refused(name, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60,) * 2)

    subcommand, content, words = FILES[name]
    path = tmp_path / name
    content(path) if callable(content) else path.write_text(content)
    arguments = [sys.executable, "-m", "oci_fusion", subcommand, path]
    run = subprocess.run(
        arguments, cwd=PACKAGE.parent, preexec_fn=cap, capture_output=True, text=True
    )
    assert run.returncode == 2 and words in run.stderr and name in run.stderr


def test_a_team_past_the_limit_is_refused():
    with pytest.raises(SettingsError, match="5,001; the limit is 5,000"):
        scenario_from({"robots": {f"r{i}": None for i in range(5001)}})


@pytest.mark.parametrize("text", ["a: 1\nb:~2\nc: 3", "a:\n~~b: 1\n", "a: 1\nb: [1,~2]"])
def test_a_non_breaking_space_is_named(text, tmp_path):
    path = tmp_path / "team.yaml"
    path.write_text(text.replace("~", "\u00a0"), encoding="utf-8")
    with pytest.raises(FileError, match="line 2: a non-breaking space"):
        read_yaml(path)


def test_a_comment_may_hold_one(tmp_path):
    path = tmp_path / "team.yaml"
    path.write_text("a: 1 # 5\u00a0m", encoding="utf-8")
    assert read_yaml(path) == {"a": 1}


def test_a_file_of_blank_lines_is_refused_by_name(tmp_path):
    file = tmp_path / "blank.yaml"
    file.write_bytes(b"a: 1" + b"\n" * 4_000_001)
    with pytest.raises(FileError, match=r"blank\.yaml.*4,000,000 lines"):
        read_yaml(file)
