"""Simulated robots, each with one kind of fault and any of several kits of sensors."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.estimator.health import GATED
from oci_fusion.evaluation.reporting.metrics import Errors, errors_of
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.evaluation.runs.results import Fault
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import START, Simulation

MARKS = {"m0": [-6, -4, 0], "m1": [8, -4, 5], "m2": [8, 10, 0], "m3": [-6, 10, 5], "m4": [1, 3, 6]}
SENSORS: dict[str, dict[str, Any]] = {
    "gnss": {"type": "position", "noise": 0.2, "rate": 5},
    "fix": {"type": "pose", "noise": [0.08, 0.04], "rate": 2},
    "uwb": {"type": "range", "noise": 0.1, "rate": 5, "targets": [*MARKS]},
    "tags": {"type": "relative_pose", "noise": [0.05, 0.03], "rate": 4, "targets": [*MARKS][:3]},
    "camera": {"type": "range_bearing", "noise": [0.1, 0.02], "rate": 4, "targets": [*MARKS][:4]},
    "peers": {"type": "range_bearing", "noise": [0.08, 0.02], "rate": 4, "targets": [*"abc"]},
}
FIRST = "the kit's first sensor"


class Kind(NamedTuple):
    """`fault` has the keys of a scenario's. Finding it may take `grace` seconds."""

    fault: dict[str, Any]
    kits: str  # apart by spaces
    grace: float = 10.0
    misplaced: float = 0.0  # metres by which the fault's target is listed off


def _of(source: str, **keys: Any) -> dict[str, Any]:
    return {"input": source, "robots": ["a"], **keys}


SLIP = [20, 30]
LATER = [20, 45]
KINDS = {
    "odometry 25 times noisier": Kind(_of("odom", noise=25), "gnss uwb camera peers+fix", 25),
    "odometry 4 times noisier": Kind(_of("odom", noise=4), "gnss fix+spatial peers+fix", 25),
    "sensor 8 times noisier": Kind(_of(FIRST, noise=8), "fix gnss uwb tags peers+fix", 20),
    "sensor noisier for a time": Kind(_of(FIRST, noise=6, during=LATER), "gnss camera"),
    "landmark misplaced": Kind(_of(FIRST, targets=["m1"]), "uwb tags camera", 15, 1.1),
    "range blocked": Kind(_of(FIRST, targets=["m2"], offset=0.8, during=LATER), "uwb uwb+ideal"),
    "ranges 7 % long": Kind(_of(FIRST, scale=1.07), "uwb uwb+spatial"),
    "gyro inverted": Kind(_of("imu", scale=-1), "gnss+imu uwb+imu fix+imu+spatial"),
    "gyro in degrees": Kind(_of("imu", scale=57.3), "gnss+imu tags+imu peers+fix+imu"),
    "gyro with a bias": Kind(_of("imu", offset=0.05), "gnss+imu camera+imu uwb+imu"),
    "gyro blank": Kind(_of("imu", scale=0), "gnss+imu uwb+imu"),
    "skid steering": Kind(_of("odom", scale=[1, 1, 1.6]), "gnss+imu tags+imu", 3),
    "wheels slip": Kind(_of("odom", offset=[0.7, 0, 0], during=SLIP), "gnss uwb tags peers+fix", 3),
    "pushed": Kind(_of("odom", scale=0, during=SLIP), "fix uwb+imu gnss", 4),
    "stale driver": Kind(_of(FIRST, frozen=True, during=SLIP), "uwb gnss tags peers+fix", 0),
    "stamps late": Kind(_of(FIRST, delay=0.25), "fix+fast gnss+fast uwb+fast tags", 20),
    "stamps early": Kind(_of(FIRST, delay=-0.4), "gnss+fast+imu camera+fast tags", 20),
    "clock ahead": Kind(_of("", delay=0.3), "peers+fix peers+fix+fast", 20),
}


class Trial(NamedTuple):
    """Of robot a."""

    errors: Errors  # outside the grace
    named: bool
    others_blamed: list[Fault]  # by any robot
    said: list[Fault]


def team(kit: str, seed: int, seconds: float = 70) -> dict[str, Any]:
    """A kit is sensors and the words imu, ideal, fast and spatial, joined by +. With `peers`
    there are three robots, and only b has the other sensors. The nodes have their default errors,
    unless they are told that all is `ideal`."""
    words = kit.split("+")
    rng = np.random.default_rng(seed + 77)
    dimensions = 2 + ("spatial" in words)
    names = "abc" if "peers" in words else "a"
    sensors = {name: dict(SENSORS[name]) for name in words if name in SENSORS}
    for name in sensors.keys() - {"peers"} if "peers" in words else ():
        sensors[name]["robots"] = ["b"]
    robots = {}
    for index, name in enumerate(names):
        angles = (rng.uniform(0, 0.6, 5) + np.arange(5)) * math.tau / 5 + 2 * index
        radii = rng.uniform(2.5, 5.5, 5)
        points = np.c_[1 + radii * np.cos(angles), 3 + radii * np.sin(angles)]
        points = np.c_[points[:: rng.choice([1, -1])], rng.uniform(1, 3, 5)][:, :dimensions]
        robots[name] = {"waypoints": points.tolist(), "speed": 2.5 if "fast" in words else 0.8}
    inputs = ["odom", *sensors, *{"imu"} & {*words}]
    parameters = {
        "pose_space": "spatial" if dimensions == 3 else "planar",
        "landmarks": {name: place[:dimensions] for name, place in MARKS.items()},
        "inputs": {name: {"calibrate": "ideal" not in words} for name in inputs},
        "landmark_noise": [0.0] * ("ideal" in words),
    }
    return {
        "duration": seconds,
        "odometry_noise": [0.03, 0.015],
        "gyro_noise": 0.005 * ("imu" in words),
        "parameters": parameters,
        "robots": robots,
        "sensors": sensors,
    }


def trial(kind: Kind, kit: str, seed: int, seconds: float = 70, **parameters: Any) -> Trial:
    content = team(kit, seed, seconds)
    fault = dict(kind.fault)
    content["parameters"] |= parameters
    fault["input"] = culprit = kit.split("+")[0] if fault["input"] == FIRST else fault["input"]
    if culprit == "odom" and fault.get("noise", 1) > 10:
        content["odometry_noise"] = [0.002, 0.0012]
        content["parameters"]["inputs"]["odom"]["max_speed"] = 5
    content["faults"] = {"only": fault}
    listed = copy.deepcopy(content)
    (target,) = fault.get("targets", [""])
    if kind.misplaced:
        listed["parameters"]["landmarks"][target][1] -= kind.misplaced
    simulation, told = (Simulation(scenario_from(each), seed) for each in (content, listed))
    run = compare(told.team, simulation.records(), ["oci"], simulation.channel)
    results = run.methods["oci"]
    errors = errors_of(run.settings.space, results["a"].track, run.truth["a"])
    since = (errors.stamps - START) / SECOND - fault.get("during", [0])[0]
    said = {n: [f for f in r.faults if f.cause != GATED] for n, r in results.items()}

    def blames_culprit(robot: str, each: Fault) -> bool:
        timing = not culprit and each.cause in ("out of step", "delay")
        return timing or (robot == "a" and each.source == culprit and target in each.latest)

    named = [each for name in said for each in said[name] if blames_culprit(name, each)]
    others = [each for name in said for each in said[name] if each not in named]
    judged = Errors(*(each[(since < 0) | (since >= kind.grace)] for each in errors))
    return Trial(
        judged, bool(named), [each for each in others if each.source != culprit], said["a"]
    )
