"""Every value that a warning advises is one that the settings accept, also from a ROS file."""

import re

import numpy as np
import pytest
import yaml

from oci_fusion.estimator.fault_detection.diagnosis import Finding
from oci_fusion.estimator.fault_detection.faults import Fault, Owner
from oci_fusion.estimator.fault_detection.large_errors import warn_of_large_errors
from oci_fusion.estimator.fault_detection.table import Part
from oci_fusion.estimator.fault_detection.warnings import Warnings
from oci_fusion.estimator.fault_detection.wording import noise_advice
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.relocalisation.conventions import Convention
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.models.sensor_errors import STEADY
from oci_fusion.settings.parameters import flatten, settings_from
from support.bench import SECOND, Bench

ADVICE = re.compile(r"(inputs\.[\w.]+|typical_\w+) to (\[.*?\]|-?\d[\w.+-]*\d)")
INPUTS = [
    *({"type": kind} for kind in ("odometry", *BUILT_IN)),
    {"type": "imu", "use_heading": True},
    {"type": "height", "message": "Range"},
]
CASES = pytest.mark.parametrize(
    ("space", "source"),
    [
        (space, source)
        for space in ("planar", "spatial")
        for source in INPUTS
        if (space, source["type"]) != ("planar", "height")
    ],
    ids=str,
)
SIZES = 1e-12, 1e-5, 1.0, 123.4, 1e7


def parameters(source, space="planar"):
    inputs = {"odom": {"type": "odometry"}, "it": source}
    return flatten(
        {"robot_name": "a", "pose_space": space, "inputs": inputs, "landmarks.p": [1, 2, 0]}
    )


def assert_accepted(given, text):
    ((key, written),) = ADVICE.findall(text)
    value = yaml.safe_load(written)
    assert all(isinstance(each, float) for each in np.array(value, object).ravel()), text
    settings_from(given | {key: value})


@CASES
def test_a_noise(space, source):
    given = parameters(source, space)
    settings = settings_from(given)
    for name, each in (settings.sensors | settings.odometries).items():
        for size in SIZES:
            deviations = size * np.arange(1.0, 1 + len(each.noise))
            assert_accepted(given, noise_advice(settings, name, deviations))


@CASES
def test_each_learned_error(space, source):
    given = parameters(source, space)
    settings = settings_from(given)
    states = settings.augmented
    for state in states.states:
        for size in 3.0, -123.4, 1e7:
            health = Health()
            values = np.full(len(state.start), size)
            warn_of_large_errors(settings, health, {state.name: (values, 0.0 * values)}, {})
            texts = [*health.details.values()]
            if state.correlation_time < STEADY:
                fault = Fault(Owner(Part.STATE, "a", "it", state.name), "narrow prior")
                units = {state.name: size * np.eye(len(state.start))}
                texts = [e.detail for e in Warnings(settings).of(found(fault), None, units)]
            (text,) = texts
            assert_accepted(given, text)


def found(fault):
    return Finding(fault, None, np.zeros(0), np.zeros((0, 0)), 1.0)


@pytest.mark.parametrize("name", ["fast", "turns fast"])
@pytest.mark.parametrize("level", [3, 17])
def test_a_typical_rate(name, level):
    given = {"robot_name": "a", "inputs.fix.type": "pose", "typical_speed": 30}
    fault = Fault(Owner(Part.VELOCITY, "a", "rates"), name, (level, level))
    (said,) = Warnings(settings_from(given)).of(found(fault), None, {})
    assert_accepted(given, said.detail)


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e-9])
def test_a_unit(unit):
    given = parameters({"type": "range", "message": "a/B", "value_field": "range", "unit": unit})
    health = Health()
    Convention("it", 1000.0).warn(settings_from(given), health)
    assert_accepted(given, *health.details.values())


@pytest.mark.parametrize(("seconds", "is_advised"), [(5, True), (100, False)])
def test_a_sensor_lag(seconds, is_advised):
    bench = Bench().run(1)
    fix = bench.fix()
    fix.header = bench.header(bench.now - seconds * SECOND, "map")
    bench.give("fix", fix)
    advised = re.findall(r"sensor_lag of (\S+) s", bench.health.details["fix", "late"])
    assert bool(advised) == is_advised
    for each in advised:
        settings_from({"robot_name": "a", "sensor_lag": float(each)})
