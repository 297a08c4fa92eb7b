"""Programs written against a release still find their imports."""

import ast
import importlib
import importlib.util
from pathlib import Path

import pytest

from oci_fusion.moved import MOVED
from oci_fusion.settings.resources import PACKAGE
from support.bench import Bench

RELEASED = {}
for listing in Path(__file__).with_name("data").glob("names_*.txt"):
    for module, *names in map(str.split, listing.read_text().splitlines()[1:]):
        RELEASED.setdefault(module, []).extend(names)


def load(name):
    if name.endswith("launching") and not importlib.util.find_spec("launch_ros"):
        pytest.skip("launch_ros is not on PyPI")
    return importlib.import_module(name)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_very_objects_of_the_new_ones(old):
    module, words = load(f"oci_fusion.{old}"), MOVED[old].split()
    renamed = dict(word.split("=") for word in words if "=" in word)
    homes = [vars(load(f"oci_fusion.{word}")) for word in words if "=" not in word]
    moved_whole = [name for name in homes[0] if not name.startswith("_")]
    for name in RELEASED.get(module.__name__, moved_whole):
        new = renamed.get(name, name)
        assert getattr(module, name) is next(home[new] for home in homes if new in home)
    assert not hasattr(module, "never_existed")


def test_every_released_name_imports():
    modules = {name: load(name) for name in RELEASED if not name.endswith("launching")}
    assert not [(m, n) for m in modules for n in RELEASED[m] if not hasattr(modules[m], n)]


def test_the_package_itself_uses_no_old_path():
    gone = {f"oci_fusion.{old}" for old, homes in MOVED.items() if old not in homes.split()}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                used = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                assert not used & gone, path


def test_released_inputs_and_readers_still_work():
    given, readers = load("oci_fusion.estimator.settings"), load("oci_fusion.ros.inputs")
    inputs = {"odom": given.Input("odometry", gate=0.9), "fix": given.Input("pose", timeout=2.0)}
    bench, settings = Bench(position=(1.0, 2.0)), given.Settings("a", inputs=inputs)
    fix, odom = (readers.InputReader(name, settings, bench.health) for name in ("fix", "odom"))
    assert fix.observation(bench.fix(), 0).values == (1, 2, 0)
    assert odom.sample(bench.odometry(), 0).values == (10, 0, 0)
    assert bench.causes("odom") == {"unused gate"}
