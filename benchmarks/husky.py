"""GNSS withheld for 20 s at a time: `python -m benchmarks.husky husky.bag`.

There is no truth, so the first fix after each gap judges the pose and its bound.
"""

import math
import sys
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.special import chdtri

from benchmarks.teams import print_row
from oci_fusion.conversion.frontend import Frontend
from oci_fusion.conversion.inputs import make_reader
from oci_fusion.conversion.messages import NAV_SAT_FIX
from oci_fusion.estimator.estimator import Estimator
from oci_fusion.estimator.monitor.health import Health
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.team import team_from
from oci_fusion.settings.resources import shared
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import read_yaml

GAP, CYCLE, SETTLING = 20.0, 40.0, 30.0  # seconds


def returning_fixes(path: Path, gyro: bool, phase: float) -> list[tuple[float, bool]]:
    """For each gap: the distance to the fix, and whether bound and noise cover it at 95 %."""
    content = read_yaml(shared("config/examples/husky_team.yaml"))
    if not gyro:
        del content["robots"]["husky"]["parameters"]["inputs"]["gyro"]
    team, bag = team_from(content), Bag(path)
    frontend = Frontend(Estimator(settings := team.common, 0))
    reader, results = make_reader("gnss", settings, Health()), []
    began, withheld, waiting = 0, False, None
    for record in bag.records(bag.topics_for(team)):
        began = began or record.time
        elapsed = (record.time - began) / SECOND - SETTLING - phase
        if record.kind == NAV_SAT_FIX:
            if elapsed > 0 and elapsed % CYCLE < GAP:
                withheld = True
                continue
            if withheld:
                withheld, waiting = False, reader.read(record.message, record.time)[0]
        frontend.receive(record.topic, record.message, record.time)
        odometers = frontend.estimator.reckoning.odometers.values()
        if waiting and all(
            each.latest and each.latest.stamp >= waiting.stamp for each in odometers
        ):
            estimate = frontend.estimator.reckoning.at(waiting.stamp)
            assert estimate is not None
            miss = np.array(waiting.values) - estimate.pose[:2]
            spread = estimate.covariance[:2, :2] + np.linalg.inv(
                waiting.whitener.T @ waiting.whitener
            )
            agrees = miss @ np.linalg.solve(spread, miss) < chdtri(2, 0.05)
            results.append((math.hypot(*miss), bool(agrees)))
            waiting = None
        frontend.estimator.advance(record.time)
    return results


def main() -> None:
    print_row(["inputs", "gaps", "share that agrees", "RMS distance (m)"], heading=True)
    for gyro in (True, False):
        gaps = (returning_fixes(Path(sys.argv[1]), gyro, phase) for phase in (0, 10, 20, 30))
        distances, agree = np.array([*chain(*gaps)]).T
        name = "wheels and gyro" if gyro else "wheels"
        print_row([name, len(agree), agree.mean(), np.sqrt(np.mean(distances**2))])


if __name__ == "__main__":
    main()
