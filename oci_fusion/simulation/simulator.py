"""A scenario as the messages that its robots would record."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from oci_fusion.conversion import messages
from oci_fusion.models.spaces import PoseSpace
from oci_fusion.recordings.bags import writing_bag
from oci_fusion.recordings.records import Record, make
from oci_fusion.recordings.team import Team, team_from, team_text
from oci_fusion.settings.checks import per_value
from oci_fusion.settings.inputs import USUAL_FLOOR
from oci_fusion.settings.parameters import flatten
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.radio import Channel
from oci_fusion.simulation.scenario import GYRO, WHEELS, Route, Scenario
from oci_fusion.simulation.sensors import Spoiling
from oci_fusion.simulation.wheels import Wheels
from oci_fusion.solver.linalg import Array, norms

START = 1000 * SECOND  # a stamp of 0 would mean "not stamped"
STEPS_AT_ONCE = 200
SWAY = 0.2  # radians of roll and pitch of a spatial robot


class Trajectory:
    """A spline through the waypoints, with the robot facing along it."""

    def __init__(self, space: PoseSpace, route: Route) -> None:
        self._space = space
        self._route = route
        points = np.array(route.waypoints)
        if len(points) == 1:
            self._end = 0.0
            self._spline = CubicSpline([0, 1], [points[0], points[0]])
            return
        if route.loop:
            points = np.vstack((points, points[:1]))
        times = np.append(0.0, norms(np.diff(points, axis=0), 1).cumsum() / route.speed)
        self._spline = CubicSpline(times, points, bc_type="periodic" if route.loop else "natural")
        self._end = np.inf if route.loop else times[-1]

    def poses(self, times: Array) -> Array:
        times = np.minimum(times, self._end)
        velocity = self._spline(times, 1)
        angles = np.arctan2(velocity[:, 1:2], velocity[:, :1])
        if self._space.dimensions == 3:
            tilt = SWAY * np.sin(times[:, None] * (0.7, 1.1))
            angles = Rotation.from_euler("xyz", np.hstack((tilt, angles))).as_rotvec()
        return np.hstack((self._spline(times), angles))


class Simulation:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self._seed = seed
        self._space = scenario.space
        self._trajectories = [Trajectory(self._space, route) for route in scenario.routes.values()]
        self._noise = per_value("odometry_noise", scenario.run.odometry_noise, self._space.angular)
        self.team = self._team()
        scenario.fresh_faults()  # so that a mistake in them shows before the run

    def channel(self) -> Channel:
        d = self._space.dimensions
        return Channel(
            self.team,
            self.scenario.radio,
            self._seed,
            START,
            lambda time: self._true_poses(np.array([time]))[0, :, :d],
            {
                robot: (route.clock_offset, route.clock_drift)
                for robot, route in self.scenario.routes.items()
                if route.clock_offset or route.clock_drift
            },
        )

    def records(self) -> Iterator[Record]:
        space = self._space
        frame = self.team.common.map_frame
        rng = np.random.default_rng([self._seed, 2])
        suite = self.scenario.sensor_suite()
        faults = self.scenario.fresh_faults()
        wheels = Wheels(self.scenario, faults, self._poses_at, self._seed)
        for stamp, vectors in self._steps():
            poses = space.matrix(vectors)
            elapsed = (stamp - START) / SECOND
            wheels.move(poses, elapsed, rng)
            spoiling = Spoiling(faults, elapsed, self._poses_at) if faults else None
            for name in suite.is_due(elapsed):
                for reading in suite.read(name, poses, stamp, rng, make, frame, spoiling):
                    yield Record(stamp, *reading)
            yield from wheels.gyro_records(stamp, elapsed)
            for robot, truth, odometry in zip(
                self.scenario.routes, vectors, wheels.records(stamp), strict=True
            ):
                yield from ([odometry] if self.scenario.routes[robot].odometry else [])
                header = messages.make_header(make, stamp, frame)
                message = make(
                    messages.POSE, header=header, pose=messages.make_pose(make, space, truth)
                )
                yield Record(stamp, f"/{robot}/ground_truth", messages.POSE, message)

    def save(self, folder: Path) -> tuple[Path, Path]:
        """Writes the inputs and the truth. Returns the paths of the bag and of its team file."""
        with writing_bag(folder / "bag") as bag:
            for record in self.records():
                bag.write(record)
        robots = {
            robot: {"truth": "ground_truth", "parameters": parameters}
            for robot, parameters in self.team.parameters.items()
        }
        (folder / "team.yaml").write_text(team_text({"robots": robots}), encoding="utf-8")
        return folder / "bag", folder / "team.yaml"

    def _true_poses(self, times: Array) -> Array:
        return np.stack([trajectory.poses(times) for trajectory in self._trajectories], axis=1)

    def _poses_at(self, elapsed: float) -> Array:
        return self._space.matrix(self._true_poses(np.array([max(elapsed, 0.0)]))[0])

    def _steps(self) -> Iterator[tuple[int, Array]]:
        run = self.scenario.run
        last = round(run.duration * run.odometry_rate)
        for first in range(0, last + 1, STEPS_AT_ONCE):
            steps = np.arange(first, min(first + STEPS_AT_ONCE, last + 1))
            elapsed = np.rint(steps * (SECOND / run.odometry_rate)).astype(np.int64)
            yield from zip(
                (START + elapsed).tolist(), self._true_poses(elapsed / SECOND), strict=True
            )

    def _team(self) -> Team:
        """Each robot's guess is as wrong as its `initial_noise` says, if it has one. The nodes
        of an ideal scenario know that it is."""
        scenario = self.scenario
        space = self._space
        suite = scenario.sensor_suite()
        given = flatten(scenario.parameters)
        robots = {}
        for robot, route in scenario.routes.items():
            top_speed = 2 * route.speed + 5 * max(self._noise) * scenario.run.odometry_rate**0.5
            inputs = {"odom": {"type": "odometry", "max_speed": top_speed, "max_turn_rate": 20.0}}
            inputs["odom"]["noise_floor"] = 0.5 * USUAL_FLOOR  # its stated noise is true
            if scenario.run.gyro_noise:
                inputs[GYRO] = {"type": "imu", "max_turn_rate": 20.0, "mounting": [0.0] * space.dof}
            for name, sensor in suite.carried_by(robot).items():
                inputs[name] = {
                    "type": sensor.type,
                    "correlated_fraction": sensor.correlated_fraction,
                    "mounting": [0.0] * space.dof,
                }
            if not route.odometry:
                del inputs[WHEELS]
                inputs = inputs or {"observations": {"type": "range"}}  # none means the defaults
            absent = tuple(f"inputs.{n}." for n in (WHEELS, *suite.sensors) if n not in inputs)
            ideal = {f"inputs.{name}.calibrate": False for name in inputs} | {"landmark_noise": 0.0}
            parameters = {
                **flatten({"inputs": inputs}),
                **(ideal if scenario.is_ideal else {}),
                **({} if route.odometry else {"typical_speed": route.speed}),
                "initial_independent": True,
                "frame_prefix": f"{robot}/",
                "sensor_lag": max(0.1, 1 / scenario.run.odometry_rate),
                **{key: value for key, value in given.items() if not key.startswith(absent)},
            }
            robots[robot] = {"truth": "ground_truth", "parameters": parameters}
        rng = np.random.default_rng([self._seed, 0])
        starts = space.matrix(self._true_poses(np.zeros(1))[0])
        deviation = team_from({"robots": dict(list(robots.items())[:1])}).common.initial_noise
        guesses = space.vector(
            space.corrected(starts, rng.normal(size=(len(robots), space.dof)) * deviation)
        )
        for entry, guess in zip(robots.values(), guesses.tolist(), strict=True):
            if not given.get("own_origin"):
                entry["parameters"].setdefault("initial_pose", guess)  # type: ignore[attr-defined]
        return team_from({"robots": robots})
