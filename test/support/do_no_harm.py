"""Whether the self-check ever makes things worse, over random sources, faults and sizes."""

import math
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from support.faulty_teams import SENSORS, Kind, trial

SECONDS = 50.0
GRACE = 5.0
SOURCES = "gnss", "fix", "uwb", "tags", "camera", "peers", "imu"
OPTIONS = {"ideal": 0.25, "fast": 0.2, "spatial": 0.15}  # and the share of runs that have each


class Run(NamedTuple):
    seed: int
    kit: str
    fault: dict[str, Any]
    errors: tuple[float, float]  # with the self-check, and without
    coverages: tuple[float, float]
    named: bool
    sound_named: list[str]

    @property
    def ratio(self) -> float:
        return self.errors[0] / self.errors[1]


def drawn(seed: int) -> tuple[str, dict[str, Any]]:
    """A robot with wheels and two more sources, one of the three with a fault."""
    rng = np.random.default_rng(seed)

    def size(low: float, high: float) -> float:
        return float(math.exp(rng.uniform(math.log(low), math.log(high))))

    def signed(low: float, high: float) -> float:
        return size(low, high) * float(rng.choice((-1, 1)))

    pair = sorted(rng.choice(SOURCES, 2, replace=False).tolist(), key=lambda name: name != "peers")
    options = [name for name, share in OPTIONS.items() if rng.random() < share]
    # In a team only robot b has the sensors of the map, and the fault strikes robot a.
    culprit = str(
        rng.choice(["odom", *(e for e in pair if "peers" not in pair or e in ("peers", "imu"))])
    )
    d = 2 + ("spatial" in options)
    kind = SENSORS.get(culprit, {}).get("type")
    values = {"position": d, "range": 1, "range_bearing": d}.get(kind, 3 * d - 3)
    first = np.eye(values)[0]
    turn = np.eye(values)[-1]
    if culprit == "odom":
        choices = [{"offset": first * signed(0.1, 1)}, {"scale": 1 + first * signed(0.05, 0.5)}]
        choices += [{"scale": 1 + turn * signed(0.1, 0.6)}, {"noise": size(2, 9)}]
    elif culprit == "imu":
        choices = [{"offset": signed(0.01, 0.2)}, {"scale": 1 + signed(0.05, 0.5)}]
        choices += [{"scale": float(rng.choice((-1, 0)))}, {"noise": size(3, 30)}]
    else:
        choices = [{"offset": first * size(0.2, 3)}, {"drift": first * size(0.01, 0.1)}]
        choices += [{"noise": size(2, 15)}, {"delay": signed(0.1, 0.4)}]
    fault = {
        k: np.ravel(v).tolist() if k in ("offset", "scale", "drift") else v
        for k, v in choices[rng.integers(4)].items()
    }
    targets = SENSORS.get(culprit, {}).get("targets")
    if targets and fault.keys() & {"offset", "drift"}:
        fault["targets"] = [str(rng.choice([each for each in targets if each != "a"]))]
    if rng.random() < 0.6:
        start = rng.uniform(8, 20)
        fault["during"] = [round(start, 1), round(start + size(8, 60), 1)]
    return "+".join([*pair, *options]), {"input": culprit, "robots": ["a"], **fault}


def run(seed: int) -> Run:
    kit, fault = drawn(seed)
    with threadpool_limits(1):
        on, off = (
            trial(Kind(fault, kit, GRACE), kit, seed, SECONDS, self_check=c) for c in (True, False)
        )
    errors = [float(np.sqrt(np.mean(each.errors.distance**2))) for each in (on, off)]
    inputs = {"odom", *SOURCES}
    before = {each[:2] for each in off.others_blamed}
    sound = [
        f"{f.source}: {f.cause}"
        for f in on.others_blamed
        if f.source in inputs and f[:2] not in before
    ]
    coverages = float(on.errors.covered.mean()), float(off.errors.covered.mean())
    return Run(seed, kit, fault, (errors[0], errors[1]), coverages, on.named, sound)
