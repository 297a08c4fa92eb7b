"""A tag among anchors that leave a direction unseen, against the truth with errors drawn."""

import numpy as np
import pytest

from oci_fusion import Robot
from support.marks import sampled

ROOM = [(-4, -3), (7, -2), (6, 9), (-5, 8), (1, 11)]
SITES = {  # the anchors, and the middle of the tag's circle
    "level": ([(*each, 1.6) for each in ROOM], (1, 3, 0.2)),
    "three level": ([(*each, 2.5) for each in ROOM[:3]], (1, 3, 0.5)),
    "far above": ([(*each, 1.6) for each in ROOM], (1, 3, 8.0)),
    "corridor": ([(-8, 0), (0, 0.1), (9, 0)], (1, 0.5)),
    "two": ([(-6, 0), (6, 0)], (1, 1.5)),
    "outside": ([(0, 0), (2, 0), (0, 2)], (15, 9)),
}


def flown(site, seed, seconds=20, gap=(0, 0), outliers=0.0):
    """Returns the errors of the position, and their bounds."""
    anchors, middle = map(np.array, SITES[site])
    d = len(middle)
    rng = np.random.default_rng(seed)
    offsets = rng.normal(size=len(anchors)) * 0.15 + rng.normal() * 0.15
    phase = rng.uniform(0, 6)
    robot = Robot(
        {
            "robot_name": "tag",
            "pose_space": "spatial" if d == 3 else "planar",
            "landmarks": {f"n{i}": each.tolist() for i, each in enumerate(anchors)},
            "inputs": {"uwb": {"type": "range"}},
        }
    )
    errors = []
    bounds = []
    for time in np.arange(1, 4 * seconds) / 4:
        true = middle + 2 * np.array([np.cos(time / 3 + phase), np.sin(time / 3 + phase), 0])[:d]
        ranges = np.linalg.norm(anchors - true, axis=1) + offsets
        ranges += 0.1 * rng.normal(size=len(ranges))
        ranges += rng.uniform(0.5, 3, len(ranges)) * (rng.random(len(ranges)) < outliers)
        for index, each in enumerate(ranges if not gap[0] < time < gap[1] else ()):
            robot.observe("uwb", time, max(each, 0.01), f"n{index}")
        robot.step(time)
        if robot.estimate and time > 3:
            errors.append(robot.estimate.pose[:d] - true)
            bounds.append(robot.estimate.covariance[:d, :d])
    return np.array(errors), np.array(bounds)


def coverage(errors, bounds):
    squares = (errors * np.linalg.solve(bounds, errors[..., None])[..., 0]).sum(1)
    return np.mean(squares < (5.99, 7.81)[errors.shape[1] - 2])


def test_level_anchors_place_a_tag_on_the_floor_plan_and_limit_its_height():
    errors, bounds = flown("level", 0)
    deviations = np.sqrt(bounds.diagonal(0, 1, 2)).max(0)
    assert abs(errors[:, :2]).max() < 0.8 and (deviations < (0.8, 0.8, 5.0)).all()


@pytest.mark.parametrize("trouble", [{}, {"gap": (6, 12)}, {"outliers": 0.05}], ids=str)
@sampled("site", list(SITES))
def test_the_bound_holds(site, trouble):
    runs = [flown(site, seed, **trouble) for seed in range(3)]
    assert coverage(*map(np.concatenate, zip(*runs, strict=True))) > 0.9
