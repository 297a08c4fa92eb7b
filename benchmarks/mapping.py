"""Landmarks from recordings alone.

`python -m benchmarks.mapping real MRCLAM_Dataset6 Plaza2.mat`, `... halves MRCLAM_Dataset6`,
`... ellipses` or `... length`.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import faulty_teams, plaza
from benchmarks.teams import print_row
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.runs.offline import compare
from oci_fusion.mapping.files import with_landmarks
from oci_fusion.mapping.survey import Survey, survey
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.recordings import mrclam
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team, team_from
from oci_fusion.settings.radio import Radio
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import read_yaml
from oci_fusion.simulation.radio import Channel
from oci_fusion.simulation.scenario import scenario_from
from oci_fusion.simulation.simulator import Simulation

KITS = "uwb", "camera", "tags", "uwb+imu+gnss", "peers+camera", "uwb+spatial", "tags+spatial"
SEEDS = range(200, 208)


def without_landmarks(team: Team, *more: str, **changes: Any) -> dict[str, Any]:
    """A team file's content. The parameters that begin with one of `more` are left out too."""
    left_out = ("landmarks.", *more)
    robots = {
        name: {"parameters": {k: v for k, v in given.items() if not k.startswith(left_out)}}
        for name, given in team.parameters.items()
    }
    for name, entry in robots.items():
        entry["parameters"] |= changes
        entry |= {"truth": team.truth[name]}  # type: ignore[dict-item]
    return {"robots": robots}


def misses(found: Survey, true: Mapping[str, Sequence[float]], d: int) -> np.ndarray:
    return np.array([np.subtract(e.values[:d], true[n][:d]) for n, e in found.landmarks.items()])


def after_rigid_fit(found: Survey, true: Mapping[str, Sequence[float]], d: int = 2) -> np.ndarray:
    """Each landmark's error."""
    ours = np.array([each.values[:d] for each in found.landmarks.values()])
    ours, theirs = (each - each.mean(0) for each in (ours, ours - misses(found, true, d)))
    left, _, right = np.linalg.svd(theirs.T @ ours)
    left[:, -1] *= np.linalg.det(left @ right)
    return ours - theirs @ left @ right


def inside(found: Survey, errors: np.ndarray) -> np.ndarray:
    """Whether each error lies within its landmark's 95 % ellipse."""
    d = errors.shape[1]
    covariances = np.array([each.covariance[:d, :d] for each in found.landmarks.values()])
    squares = (np.linalg.solve(covariances, errors[..., None])[..., 0] * errors).sum(1)
    return squares < chi_square_limit(d, 0.05)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.square(errors).sum(1).mean()))


def deviation(found: Survey, d: int = 2) -> float:
    traces = [each.covariance[:d, :d].trace() for each in found.landmarks.values()]
    return float(np.sqrt(np.mean(traces)))


def simulated(kit: str, seed: int, seconds: float = 60) -> Simulation:
    """Every sensor has errors of the size that real ones have, and some readings are far off."""
    content = faulty_teams.team(kit, seed, seconds)
    for route in content["robots"].values() if "spatial" in kit else ():
        for waypoint, height in zip(route["waypoints"], (1, 4, 1, 4, 2), strict=True):
            waypoint[2] = height  # a path in one plane leaves mirror images
    content["odometry_errors"] = {"turn_scale": [-0.05, 0.05], "turn_offset": [-0.005, 0.005]}
    errors: dict[str, Any] = {
        "uwb": {"scale": [-0.03, 0.04], "target_offset": [-0.2, 0.3]},
        "camera": {"range_scale": [-0.05, 0.05], "bearing_offset": [-0.03, 0.03]},
        "tags": {"scale": [-0.03, 0.03], "mounting_angle": [-0.03, 0.03]},
    }
    for name in errors.keys() & content["sensors"].keys():
        content["sensors"][name] |= {"errors": errors[name], "outlier_share": 0.05}
    content["parameters"]["inputs"]["odom"]["calibrate"] = False  # its scale is the true one
    content["parameters"]["initial_noise"] = [0.01, 0.002] if "gnss" in kit else [1e-6]
    return Simulation(scenario_from(content), seed)


@contextmanager
def raw_mrclam(folder: str) -> Iterator[tuple[Team, Bag]]:
    with tempfile.TemporaryDirectory() as scratch:
        mrclam.convert(Path(folder), Path(scratch), 5, 0.0, raw=True)
        yield team_from(read_yaml(Path(scratch, "team.yaml"))), Bag(Path(scratch, "bag"))


def _real_row(name: str, team: Team, records: Iterable[Record]) -> None:
    began = time.process_time()
    true = team.common.landmarks
    content = without_landmarks(team, "initial_pose")
    found = survey(team_from(content), records, free_network=True)
    errors = after_rigid_fit(found, true)
    seconds = time.process_time() - began
    figures = rms(errors), deviation(found), inside(found, errors).mean(), seconds
    print_row([name, f"{len(errors)} of {len(true)}", *figures])


def real(folder: str, file: str) -> None:
    """With no landmark and no initial pose. MRCLAM's time includes reading its bag."""
    print_row(["recording", "found", "off by", "deviation", "inside", "seconds"], heading=True)
    _real_row("Plaza 2", *plaza.load(Path(file), True))
    with raw_mrclam(folder) as (team, bag):
        _real_row("MRCLAM 6", team, bag.records(list(team.input_types())))


def halves(folder: str) -> None:
    """The first half gives the map. In the second, the robots find their poses by it."""
    with raw_mrclam(folder) as (team, bag):
        records = list(bag.records(bag.topics_for(team)))
    middle = records[0].time + 450 * SECOND
    first, second = ([r for r in records if (r.time > middle) == late] for late in (False, True))
    found = survey(team_from(without_landmarks(team)), first)
    errors = misses(found, team.common.landmarks, 2)
    print(f"{len(errors)} landmarks, {rms(errors):.3f} m off, deviation {deviation(found):.3f} m")
    content = without_landmarks(team, "initial_pose")
    surveyed = content | {"parameters": {"landmarks": team.common.given_landmarks}}
    figures = "position_rmse", "position_bound", "coverage95"
    print_row(["landmarks", *figures], heading=True)
    for name, each in {"mapped": with_landmarks(content, found), "surveyed": surveyed}.items():
        replayed = team_from(each)
        channel = partial(Channel, replayed, Radio(), 0)
        summary = summarise([compare(replayed, second, ["oci"], channel)])
        print_row([name, *(summary[key] for key in figures)])


def ellipses() -> None:
    print_row(["kit", "found", "off by", "deviation", "inside"], heading=True)
    for kit in KITS:
        errors = []
        deviations = []
        flags = []
        missing = 0
        for seed in SEEDS:
            simulation = simulated(kit, seed)
            found = survey(team_from(without_landmarks(simulation.team)), simulation.records())
            d = simulation.team.common.space.dimensions
            errors.append(misses(found, simulation.team.common.landmarks, d))
            deviations.append(deviation(found, d))
            flags += inside(found, errors[-1]).tolist()
            missing += len(found.left_out)
        figures = rms(np.vstack(errors)), rms(np.c_[deviations]), np.mean(flags)
        print_row([kit, f"{len(flags)} of {len(flags) + missing}", *figures])


def length() -> None:
    print_row(["seconds recorded", "CPU seconds", "peak MB"], heading=True)
    for seconds in (180, 1800):
        simulation = simulated("uwb", 0, seconds)
        team = team_from(without_landmarks(simulation.team))
        records = list(simulation.records())
        began = time.process_time()
        survey(team, records)
        spent = time.process_time() - began
        tracemalloc.start()
        survey(team, records)
        print_row([seconds, spent, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()


def main() -> None:
    commands: dict[str, Any] = {each.__name__: each for each in (real, halves, ellipses, length)}
    with threadpool_limits(1):
        commands[sys.argv[1]](*sys.argv[2:])


if __name__ == "__main__":
    main()
