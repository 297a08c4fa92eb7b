"""Three robots drive in circles and measure the ranges and bearings to each other. One has fixes.

`python examples/small_team.py [PICTURE]` prints their errors and plots their paths and bounds.
"""

import sys
from itertools import permutations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from oci_fusion import PoseEstimate, Robot

STEP = 0.1
SECONDS = 60
LOSS = 0.2
STARTS = {"a": (0.0, 0.0, 0.0), "b": (9.0, 2.0, 2.0), "c": (3.0, -6.0, -1.0)}
TWIST = np.array([0.5, 0.0, 0.15])  # forward, sideways and turning, per second
WHEEL_NOISE = np.array([0.05, 0.05, 0.03])
CAMERA_NOISE = np.array([0.1, 0.03])
FIX_NOISE = 0.3
CHI_SQUARE_95 = 5.991  # of two values

Track = list[tuple[np.ndarray, PoseEstimate]]  # the true pose, and the estimate


def moved(pose: np.ndarray, step: np.ndarray) -> np.ndarray:
    cos = np.cos(pose[2] + step[2] / 2)
    sin = np.sin(pose[2] + step[2] / 2)
    return pose + np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ step


def make_robot(name: str) -> Robot:
    inputs = {
        "wheels": {"type": "odometry", "noise": WHEEL_NOISE},
        "camera": {"type": "range_bearing", "noise": CAMERA_NOISE},
        "gnss": {"type": "position", "noise": FIX_NOISE},
    }
    return Robot({"robot_name": name, "initial_pose": STARTS[name], "inputs": inputs})


def simulate(seed: int = 0) -> dict[str, Track]:
    rng = np.random.default_rng(seed)
    robots = {name: make_robot(name) for name in STARTS}
    true = {name: np.array(start) for name, start in STARTS.items()}
    in_odom = {name: np.zeros(3) for name in STARTS}
    tracks: dict[str, Track] = {name: [] for name in STARTS}
    for time in np.arange(0, SECONDS, STEP):
        for name, robot in robots.items():
            robot.odometry("wheels", time, in_odom[name])
        robots["a"].observe("gnss", time, true["a"][:2] + rng.normal(0, FIX_NOISE, 2))
        for name, other in permutations(robots, 2):
            x, y, _ = true[other] - true[name]
            seen = np.array([np.hypot(x, y), np.arctan2(y, x) - true[name][2]])
            robots[name].observe("camera", time, seen + rng.normal(0, CAMERA_NOISE), target=other)

        sent = {name: robot.step(time) for name, robot in robots.items()}
        for sender, receiver in permutations(robots, 2):
            for packet in sent[sender]:
                if rng.random() > LOSS:
                    robots[receiver].receive(packet, time)

        for name, robot in robots.items():
            if robot.estimate is not None:
                tracks[name].append((true[name], robot.estimate))
            error = rng.normal(0, WHEEL_NOISE * np.sqrt(STEP))
            true[name] = moved(true[name], TWIST * STEP)
            in_odom[name] = moved(in_odom[name], TWIST * STEP + error)
    return tracks


def scores(track: Track) -> tuple[float, float]:
    """The RMSE of the position, and the share of true positions inside the 95 % ellipse."""
    errors = np.array([true[:2] - estimate.pose[:2] for true, estimate in track])
    bounds = np.array([estimate.covariance[:2, :2] for _, estimate in track])
    squares = (errors * np.linalg.solve(bounds, errors[..., None])[..., 0]).sum(1)
    return float(np.sqrt((errors**2).sum(1).mean())), float((squares < CHI_SQUARE_95).mean())


def plot(tracks: dict[str, Track], path: str) -> None:
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    for name, track in tracks.items():
        axes.plot(*np.transpose([true[:2] for true, _ in track]), color="0.6", linewidth=1)
        (line,) = axes.plot(*np.transpose([each.pose[:2] for _, each in track]), label=name)
        for _, estimate in track[::40]:
            variances, directions = np.linalg.eigh(estimate.covariance[:2, :2])
            width, height = 2 * np.sqrt(CHI_SQUARE_95 * variances)
            angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
            style = {"angle": angle, "color": line.get_color(), "alpha": 0.25}
            axes.add_patch(Ellipse(estimate.pose[:2], width, height, **style))
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set_title("True paths in grey, and estimates with their 95 % bounds")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    team = simulate()
    for robot_name, robot_track in team.items():
        print("{}: RMSE {:.2f} m, coverage {:.2f}".format(robot_name, *scores(robot_track)))
    plot(team, sys.argv[1] if sys.argv[1:] else "small_team.png")
