"""Team, scenario and problem files and MRCLAM tables, as people save them."""

import json

import numpy as np
import pytest
import scipy.io
import yaml

from oci_fusion import solve
from oci_fusion.evaluation.reporting.ellipsoids import plot_bounds
from oci_fusion.recordings.mrclam import read_table
from oci_fusion.recordings.team import load_team
from oci_fusion.settings.problem_files import load_problem
from oci_fusion.settings.resources import shared
from oci_fusion.simulation.scenario import load_scenario
from oci_fusion.solver.errors import OciError

EXAMPLE = shared("config/examples/paper_example_oci.json")
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "blanks and empty rows": lambda text: text.replace("\n", " \t\n\n").encode(),
    "exponents": lambda text: text.replace("0.001", "1e-3").encode(),
}
SAMPLES = {
    "team.yaml": (
        shared("config/examples/tiers_team.yaml").read_text("utf-8"),
        lambda p: load_team(p).robots,
    ),
    "scenario.yaml": (shared("config/scenarios/three_vehicles.yaml").read_text(), load_scenario),
    "problem.json": (EXAMPLE.read_text(), lambda path: repr(load_problem(path).bounds)),
    "table.dat": ("# t v w\n1.5 \t 0.001 -2\n2 0 0\n", lambda path: read_table(path, 3).tolist()),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_the_way_a_file_was_saved_does_not_matter(name, saved, tmp_path):
    text, load = SAMPLES[name]
    path = tmp_path / name
    path.write_text(text, encoding="utf-8")
    expected = load(path)
    path.write_bytes(SAVED[saved](text))
    assert load(path) == expected


ROBOT = "robots: {a: {waypoints: [[0, 0]]}}\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "team.yaml",
            "robots: {a: {parameters: {perod: 1}}}",
            r"robot a: unknown key perod \(nearest: period",
        ),
        ("team.yaml", "robot: {}", "unknown key robot .*nearest: robots"),
        (
            "team.yaml",
            "robots: {a: {parameters: {inputs: {o: {type: odometry, nois: 1}}}}}",
            "inputs.o.nois .*noise",
        ),
        (
            "team.yaml",
            "parameters:\n  period: 0,5\nrobots: {a: }",
            "period must be a finite number, got '0,5'",
        ),
        (
            "team.yaml",
            "parameters: {period: 1:30}\nrobots: {a: }",
            "period must be a finite number",
        ),
        (
            "team.yaml",
            "parameters: {period: .nan}\nrobots: {a: }",
            "period must be a finite number",
        ),
        ("team.yaml", "robots:\n  a:\n  a:\n", "line 3: a is given twice"),
        ("team.yaml", "robots:\n\ta:\n", "line 2"),
        ("team.yaml", "version: 2\nrobots: {a: }", "version is 2"),
        (
            "team.yaml",
            "robots: {a: , b: {parameters: {period: 1}}}",
            "robot b: period must be the same",
        ),
        (
            "team.yaml",
            "robots: {a: {parameters: {initial_pose: [1]}}}",
            "initial_pose needs 2 values",
        ),
        (
            "team.yaml",
            "robots: {a: {parameters: {inputs: {a: {type: odometry}, b: {type: pose, topic: a}}}}}",
            "also reads",
        ),
        ("team.yaml", "\n# Torrico Mor\xf3n", "not utf-8 text at .*Torrico Mor"),
        ("team.yaml", "parameters: {map_frame: }\nrobots: {a: }", "map_frame has no value"),
        ("team.yaml", "", "expected keys"),
        ("scenario.yaml", ROBOT + "duraton: 3", "nearest: duration"),
        ("scenario.yaml", ROBOT + "radio: {loss: 30}", "radio.loss must be between 0 and 1"),
        (
            "scenario.yaml",
            "robots: {a: {waypoints: [[0, 0, 0]]}}",
            "robots.a.waypoints needs positions of 2",
        ),
        ("problem.json", '{"H": [[1]],\n "R": }', "line 2"),
        ("problem.json", '{"H": [[1]]}', "R is missing"),
        (
            "problem.json",
            '{"H": 1, "R": 1, "C": 1, "bounds": [{"W": 1, "X": -1}]}',
            r"bounds\[0\]: X is not",
        ),
        ("problem.json", '{"H": 1, "R": 1, "bound": []}', "nearest: bounds"),
        ("table.dat", "1 2 3\n1,5 2 3", "line 2: expected 3 numbers"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_place(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content.encode("latin-1"))
    with pytest.raises(OciError, match=f"{name}.*{message}"):
        SAMPLES[name][1](tmp_path / name)


def cells(matrices):
    array = np.empty((len(matrices), 1), object)
    array[:, 0] = [np.array(each, float) for each in matrices]
    return array


@pytest.mark.parametrize("form", ["json", "yaml", "npz", "Wb.mat", "Yb.mat"])
def test_solve_reads_every_format(form, tmp_path, command):
    data = json.loads(EXAMPLE.read_text())
    path = tmp_path / f"problem.{form}"
    plain = {name: data[name] for name in "HRC"}
    if form in ("json", "yaml"):
        path.write_text((json.dumps if form == "json" else yaml.safe_dump)(data))
    elif form == "npz":
        np.savez(
            path,
            **plain,
            **{f"{k}b{i}": v for i, b in enumerate(data["bounds"]) for k, v in b.items()},
        )
    elif form == "Wb.mat":
        scipy.io.savemat(
            path, {**plain, **{f"{k}b": cells([b[k] for b in data["bounds"]]) for k in "WX"}}
        )
    else:
        scipy.io.savemat(
            path, {**plain, "Yb": cells([b.Y for b in load_problem(EXAMPLE).bounds]), "other": 1}
        )
    result = json.loads(command("solve", path, "--json")[1])
    assert (
        np.round(result["K"], 4).tolist() == [[2.1535, -3.9684]]
        and round(result["B"][0][0], 4) == 0.9248
    )
    assert sum(result["weights"]) == pytest.approx(1) and result["gap"] < 1e-6


@pytest.mark.parametrize("name", ["x.npz", "x.mat", "x.txt"])
def test_solve_names_an_unreadable_file(name, tmp_path, command):
    (tmp_path / name).write_text("not that at all")
    code, _, errors = command("solve", tmp_path / name)
    assert code == 2 and name in errors


@pytest.mark.parametrize("example", ["paper_example_oci.json", "three_vehicles.yaml"])
def test_the_picture_shows_the_chosen_ellipsoid(example, tmp_path, command):
    path = shared(f"config/examples/{example}")
    code, output, _ = command("solve", path, "--plot", tmp_path / "bounds.png")
    assert code == 0 and "gap = " in output and (tmp_path / "bounds.png").stat().st_size > 10_000
    problem = load_problem(path)
    solution = solve(problem)
    axes = plot_bounds(problem, solution).axes[0]
    if problem.C.shape[1] == 2:
        Y = sum(w * bound.Y for w, bound in zip(solution.weights, problem.bounds, strict=True))
        outline = axes.lines[-1].get_xydata()
        inside = axes.patches[0].get_xy()
        np.testing.assert_allclose(((outline @ Y) * outline).sum(1), 1)
        assert ((inside @ Y) * inside).sum(1).max() <= 1 + 1e-9
    else:
        assert len(axes.collections) == len(problem.bounds) + 2
