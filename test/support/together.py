"""Cases in which every pair of features occurs."""

from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.teams import changed
from oci_fusion.conversion.codecs.compact import PIECE_TYPE
from oci_fusion.estimator.report import MAP_FRAME
from oci_fusion.evaluation.reporting.metrics import Errors, accuracy, errors_of
from oci_fusion.evaluation.runs.offline import TeamRun
from oci_fusion.evaluation.runs.results import Track
from oci_fusion.evaluation.runs.truth import Scorer
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.recordings.records import Record, typestore
from oci_fusion.recordings.team import Team
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.scenario import Scenario, scenario_from
from oci_fusion.simulation.simulator import START, Simulation
from support.faulty_teams import MARKS

FEATURES = (
    "spatial",
    "calibration",
    "no initial pose",
    "late readings",
    "poor radio",
    "faulty input",
    "restart",
    "no odometry",
    "own origin",
    "rough landmarks",
)
ROUTES = {
    "a": [[0, 0, 1], [3, 0, 2], [3, 3, 1], [0, 3, 2]],
    "b": [[-3, 5, 2], [-1, 8, 1], [-4, 8, 3]],
    "c": [[5, 5, 3], [6, 8, 2], [3, 7, 1]],
}
NOISES = {"position": 0.1, "relative_position": 0.1, "range": 0.1, "bearing": 0.02}
CAP = 12_000  # bytes of a report, for each dimension
# Seconds. Finding a fault takes time, which is not scored.
FAULT_AT = 4.0
GRACE = 10.0
DELAY = 0.9  # seconds, of a late reading
ROUGH = [0.1, 0.02]  # metres and radians by which a rough landmark is off


class Case(NamedTuple):
    kind: str
    features: tuple[str, ...]
    seed: int

    def __str__(self) -> str:
        return ", ".join((self.kind, *self.features))


def cases(seed: int) -> list[Case]:
    """Each kind runs with some features, and with all the others. No two features always come
    together or always apart, so every pair meets in all four ways."""
    rng = np.random.default_rng(seed)
    patterns = rng.choice(1 << len(KINDS) - 1, len(FEATURES), replace=False)
    chosen = (patterns >> np.arange(len(KINDS))[:, None] & 1) != rng.integers(2, size=len(FEATURES))
    return [
        Case(kind, tuple(compress(FEATURES, flags != other)), seed)
        for kind, flags in zip(rng.permutation(list(KINDS)).tolist(), chosen, strict=True)
        for other in (False, True)
    ]


def scenario_of(case: Case, duration: float) -> Scenario:
    """Robots a and b read the map, and all read each other."""
    has = case.features.__contains__
    absolute = KINDS[case.kind].absolute
    d = 2 + has("spatial")
    noise = NOISES.get(case.kind, [0.1, 0.02])
    calibrated = {"calibrate": has("calibration")}
    inputs: dict[str, Any] = {name: dict(calibrated) for name in ("odom", "map", "peers")}
    if absolute and has("calibration"):
        inputs["map"]["errors"] = {"wander": {"prior": 0.1}}
    content: dict[str, Any] = {
        "duration": duration,
        "odometry_rate": 8,
        "odometry_noise": [0.03, 0.01],
        "parameters": {
            "pose_space": "spatial" if has("spatial") else "planar",
            "neighbors": list(ROUTES),
            "landmarks": {name: place[:d] for name, place in MARKS.items()},
            "max_report_bytes": CAP * d,
            "inputs": inputs,
        },
        "robots": {
            name: {"waypoints": [each[:d] for each in route], "speed": 0.8}
            for name, route in ROUTES.items()
        },
        "sensors": {
            "map": {"type": case.kind, "robots": ["a", "b"], "noise": noise},
            "peers": {"type": "relative_pose", "targets": list(ROUTES), "noise": [0.1, 0.02]},
        },
    }
    if not absolute:
        content["sensors"]["map"]["targets"] = list(MARKS)
        content["sensors"]["peers"] |= {"type": case.kind, "noise": noise}
    if has("calibration"):
        content["odometry_errors"] = {"speed_scale": [-0.08, 0.08], "turn_scale": [-0.08, 0.08]}
    content["robots"]["b"]["odometry"] = not has("no odometry")
    content["parameters"]["own_origin"] = has("own origin")
    if has("no initial pose"):
        content["parameters"]["initial_pose"] = []
    if has("poor radio"):
        content["radio"] = {"burst_length": 2, "burst_gap": 5, "packet_loss": 0.05}
    if has("faulty input"):
        during = [FAULT_AT, duration]
        content["faults"] = {"f": {"input": "map", "robots": ["b"], "noise": 5, "during": during}}
    return scenario_from(content)


def roughly_surveyed(team: Team, seed: int) -> Team:
    space = team.common.space
    rng = np.random.default_rng(seed)
    changes = {"landmark_noise": ROUGH}
    for name, pose in team.common.landmarks.items():
        errors = rng.normal(size=space.dof) * np.where(space.angular, *ROUGH[::-1])
        changes[f"landmarks.{name}"] = (pose + errors).tolist()
    return changed(team, (), changes)


def in_the_map(space: PoseSpace, track: Track, truth: Track) -> Errors:
    changes = [*track.frames, (len(track.stamps), MAP_FRAME)]
    track.unscored = [range(a, b) for (a, frame), (b, _) in pairwise(changes) if frame != MAP_FRAME]
    return errors_of(space, track, truth)


def run(case: Case, duration: float = 40.0) -> dict[str, Any]:
    simulation = Simulation(scenario_of(case, duration), case.seed)
    team = simulation.team
    sizes = [0]
    if "rough landmarks" in case.features:
        team = roughly_surveyed(team, case.seed)

    def measure(record: Record) -> None:
        if record.topic.endswith("compact3"):
            sizes.append(typestore().deserialize_cdr(record.message, PIECE_TYPE).size)

    def arriving(record: Record) -> Record:
        late = "late readings" in case.features and record.topic == "/a/map"
        return record._replace(time=record.time + round(DELAY * SECOND) * late)

    robots = TeamRun(team, "oci", simulation.channel(), measure)
    scorer = Scorer(team)
    restart = START + 0.55 * duration * SECOND if "restart" in case.features else np.inf
    with threadpool_limits(1):
        for record in sorted(map(arriving, simulation.records()), key=lambda each: each.time):
            if record.time > START + duration * SECOND:
                break
            scorer.receive(record)
            robots.receive(record)
            if record.time >= restart:
                restart = np.inf
                estimator = robots.estimator("a")
                last = estimator.output.at(record.time)
                estimator.reset(record.time)
                if last and not {"no initial pose", "own origin"} & {*case.features}:
                    estimator.set_pose(last.pose, last.covariance, record.time)
        results = robots.finish()
    errors = [in_the_map(team.common.space, results[r].track, scorer.truth[r]) for r in ROUTES]
    if "faulty input" in case.features:
        since = [(each.stamps - START) / SECOND - FAULT_AT for each in errors]
        scored = [(each < 0) | (each > GRACE) for each in since]
        errors = [Errors(*(p[kept] for p in e)) for e, kept in zip(errors, scored, strict=True)]
    return {
        "placed": sum(robots.estimator(name).output.has_pose for name in ROUTES),
        "in the map": sum(robots.estimator(name).output.frame == MAP_FRAME for name in ROUTES),
        "in the team": sum(robots.estimator(name).output.takes_part for name in ROUTES),
        **accuracy(errors),
        "of the cap": max(sizes) / team.common.max_report_bytes,
        "failures": sum(f.source == "solver" for each in results.values() for f in each.faults),
    }
