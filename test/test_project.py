"""The layers, and the manual against the code."""

import ast
import re
import shlex
import subprocess
import sys

import pytest

import oci_fusion
from oci_fusion.cli.main import build_parser
from oci_fusion.estimator.fault_detection.wording import setting
from oci_fusion.ros.sensor_node import SensorNodeSettings
from oci_fusion.settings.fields import described_fields
from oci_fusion.settings.inputs import (
    ErrorSettings,
    Identity,
    ImuInput,
    Input,
    OdometryInput,
    SensorInput,
)
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.resources import PACKAGE
from oci_fusion.settings.robot import Settings
from oci_fusion.simulation.faults import Fault
from oci_fusion.simulation.scenario import Route, Run
from oci_fusion.simulation.sensors import Sensor

ROOT = PACKAGE.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "solver",
    "models",
    "settings",
    "estimator",
    "conversion",
    "api",
    "recordings",
    "simulation",
    "ros",
    "evaluation",
    "mapping",
    "cli",
]
REFERENCE = (ROOT / "docs/reference.md").read_text()


def imports(layer):
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path.name} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = [f"oci_fusion.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden += ["rclpy"] if layer != "ros" else []
    forbidden += (
        ["time", "datetime", "os", "pathlib", "logging"] if layer in ("models", "estimator") else []
    )
    found = list(imports(layer))
    assert len(found) > 10
    assert not [
        each for each in found for name in forbidden if f"{each[1]}.".startswith(f"{name}.")
    ]


# A folder's or a file's place in the estimator. Files that are not listed come after all of these.
ESTIMATOR = ["health", "stated_noise", "report", "lag", "schedule"]
ESTIMATOR += ["fusion", "motion", "measurements", "relocalisation", "fault_detection", "integrity"]


@pytest.mark.parametrize("part", ESTIMATOR)
def test_imports_inside_the_estimator_point_one_way(part):
    allowed = ESTIMATOR[: ESTIMATOR.index(part) + 1]
    found = [*imports(f"estimator/{part}")]
    inner = [each for each in found if each[1].startswith("oci_fusion.estimator.")]
    assert found and not [each for each in inner if each[1].split(".")[2] not in allowed]


def test_a_line_holds_one_statement():
    packed = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            sides = [*node.targets, node.value] if isinstance(node, ast.Assign) else [None]
            if isinstance(node, ast.NamedExpr) or all(isinstance(e, ast.Tuple) for e in sides):
                packed.append(f"{path.name}:{node.lineno}")
    assert not packed


def row(name, field):
    default = field.default
    details = field.metadata
    shown = str(list(default) if isinstance(default, tuple) else default)
    shown = shown.lower() if isinstance(default, bool) else shown
    limits = "" if details["low"] is None else f"{details['low']:g} to {details['high']:g}"
    shown = "" if shown in ("", "[]") else f"`{shown}`"
    return f"| `{name}` | {shown} | {limits} | {details['about']} |"


def rows(kind):
    inherited = described_fields(kind.__base__) if issubclass(kind.__base__, Input) else ()
    return [row(name, f) for name, f in described_fields(kind).items() if name not in inherited]


TABLES = {
    "Node parameters": Settings,
    "Input parameters": Input,
    "Of odometry": OdometryInput,
    "Of an IMU": ImuInput,
    "Of sensors": SensorInput,
    "Of an id": Identity,
    "Of a sensor error": ErrorSettings,
    "Scenario keys": Run,
    "Keys of a robot": Route,
    "Keys of a sensor": Sensor,
    "Keys of a fault": Fault,
    "Keys of the radio": Radio,
    "sensor_node": SensorNodeSettings,
}


@pytest.mark.parametrize("heading", TABLES)
def test_the_reference_lists_exactly_the_parameters(heading):
    section = REFERENCE.split(f"# {heading}\n")[1].split("\n#")[0]
    expected = rows(TABLES[heading])
    assert [line for line in section.splitlines() if line.startswith("| `")] == expected


@pytest.mark.parametrize("path", sorted((ROOT / "msg").glob("*.msg")), ids=lambda path: path.stem)
def test_the_reference_lists_every_message_with_its_fields(path):
    fields = re.findall(r"^[\w/\[\]]+ ([a-z_]+)\b", path.read_text(), re.MULTILINE)
    assert f"[{path.stem}](../msg/{path.name}) | {', '.join(fields)} |" in REFERENCE


def test_the_manual_names_every_function():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("library.md", "python.md"))
    assert not [name for name in oci_fusion.__all__ if name not in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_examples_work(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        file = page.parent / (target or page.name)
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", e).lower().replace(" ", "-") for e in headings]
    for line in re.findall(r"^(?:\.venv/bin/)?oci-fusion (.*)", text, re.MULTILINE):
        assert build_parser().parse_args(shlex.split(line, comments=True)).command
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, {"__name__": __name__})


def test_every_test_that_a_proof_names_exists():
    tests = "".join(path.read_text() for path in (ROOT / "test").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/proofs.md").read_text())
    assert len(named) > 7 and not [name for name in named if f"def {name}(" not in tests]


def test_a_node_loads_only_what_a_robot_has_and_needs():
    script = "import sys, oci_fusion.ros.node; print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    heavy = {"jinja2", "rosbags", "matplotlib", "cvxpy", "threadpoolctl"}
    assert "rclpy" in run.stdout.split() and not heavy & set(run.stdout.split())


def test_every_setting_that_a_message_names_exists():
    kinds = ImuInput, SensorInput
    known = {"errors", "ids", *(name for kind in kinds for name in described_fields(kind))}
    source = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    named = re.findall(r"inputs\.\{[\w.]+\}\.(\w+)|setting\(name, '(\w+)'\)", source)
    assert len(named) > 20 and {first or second for first, second in named} <= known
    assert setting("imu.orientation", "noise") == "inputs.imu.orientation_noise"
