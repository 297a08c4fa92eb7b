"""Kinds of observation that users add."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oci_fusion import Kind, KindError, Robot, SensorError, SettingsError, register_kind
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import SPACES
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation
from support.bench import INPUTS, Bench
from support.plug_in import Ahead, East, install

SCENARIO = {
    "duration": 20,
    "parameters": {"initial_noise": [1, 0.05], "inputs": {"gap": {"calibrate": True}}},
    "robots": {
        "a": {"waypoints": [[0, 0], [4, 0], [2, 3]]},
        "b": {"waypoints": [[8, 0], [12, 1], [9, 4]]},
    },
    "sensors": {
        "fix": {"type": "pose", "robots": ["a"]},
        "east": {"type": "east", "robots": ["b"], "noise": 0.2},
        "gap": {"type": "ahead", "robots": ["a"], "errors": {"scale": 0.06}},
    },
}


@pytest.mark.parametrize("space", ["planar", "spatial"])
@pytest.mark.parametrize("name", KINDS)
def test_the_numerical_jacobian_is_the_exact_one(name, space):
    kind = KINDS[name]
    space = SPACES[space]
    poses = space.matrix(np.random.default_rng(0).normal(size=(4, space.dof)))
    numerical = Kind.jacobian(kind, space, poses)
    assert_allclose(
        numerical, np.broadcast_to(kind.jacobian(space, poses), numerical.shape), 0, 1e-7
    )


@pytest.mark.long
def test_an_installed_plug_in_reaches_simulation_replay_and_the_node(tmp_path):
    environment = os.environ | {"PYTHONPATH": install(tmp_path)}

    def run(*arguments):
        command = [sys.executable, "-m", "oci_fusion", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    (tmp_path / "mine.yaml").write_text(json.dumps(SCENARIO))
    simulated = run("simulate", "mine.yaml", "--json")
    register_kind("ahead", Ahead())
    register_kind("east", East())
    bag, team = Simulation(scenario_from(SCENARIO), 0).save(tmp_path)
    replayed, live = (
        run("replay", bag, "--team", team, "--json", *how) for how in ([], ["--live"])
    )
    for done in simulated, replayed, live:
        a, b = json.loads(done.stdout or pytest.fail(done.stderr))["robots"].values()
        assert b["position_rmse"] < 0.3 and b["coverage95"] > 0.85
    for done in simulated, replayed:
        a, b = json.loads(done.stdout)["robots"].values()
        assert b["fused"]["east"] > 35
        assert a["learned"]["gap.scale"]["value"][0] == pytest.approx(0.06, abs=0.02)
    (tmp_path / "mine.yaml").write_text(json.dumps(SCENARIO).replace('"ahead"', '"broken"'))
    assert "sensors.gap.type: the plug-in my_kinds:Missing" in run("simulate", "mine.yaml").stderr


@contextmanager
def knowing_ahead():
    register_kind("ahead", Ahead())
    yield
    del KINDS["ahead"]


def test_a_neighbour_that_lacks_the_kind_uses_the_rest_of_the_report():
    inputs = INPUTS | {"gap": {"type": "ahead", "correlated_fraction": 0.2}}
    with knowing_ahead():
        a = Bench(inputs=inputs, is_ideal=True)
    b = Bench("b", (3.0, 0.0), initial_noise=[2, 0.05], is_ideal=True)
    for _ in range(100):
        with knowing_ahead():
            from_a = a.step()
            a.give("gap", a.observation("b", [3.0, 0.0]))
            a.give("seen", a.observation("b", [3.0, 0.0]))
        from_b = b.step()
        for message in from_a:
            b.frontend.receive_report("report", message, b.now)
        for message in from_b:
            a.frontend.receive_report("report", message, a.now)
    assert a.health.fused["gap"] > 6 and b.estimate.covariance[0, 0] < 0.2**2
    said = [text for key, text in b.health.details.items() if key[1] != "zero covariance"]
    assert ["a reads 'ahead'" in text for text in said] == [True]


class Reserved(Ahead):
    @property
    def sensor_errors(self):
        return {"offset": SensorError(lambda space, values: values[..., None], 0.1)}


@pytest.mark.parametrize(
    ("name", "kind", "named"),
    [
        ("range", East(), "name"),
        ("imu", East(), "name"),
        ("two words", East(), "name"),
        ("east", East, "kind"),
        ("ahead", Reserved(), "kind.sensor_errors"),
    ],
)
def test_a_bad_registration_is_named(name, kind, named):
    with pytest.raises(KindError, match=f"^{named}"):
        register_kind(name, kind)


def test_a_wrong_shape_shows_before_the_first_reading():
    class Flat(East):
        def predict(self, space, relative):
            return relative[:, 0, -1]

    register_kind("flat", Flat())
    with pytest.raises(SettingsError, match=r"inputs.x.type: predict of flat .*\(2, 1\)"):
        Robot({"robot_name": "a", "inputs": {"x": {"type": "flat"}}})
