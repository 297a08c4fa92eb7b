"""Simulated wheels and gyros."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from oci_fusion.conversion import messages
from oci_fusion.conversion.messages import Message
from oci_fusion.recordings.records import Record, make
from oci_fusion.settings.checks import per_value
from oci_fusion.simulation.faults import Faults
from oci_fusion.simulation.misreading import Misreading
from oci_fusion.simulation.scenario import GYRO, WHEELS, Scenario
from oci_fusion.solver.linalg import Array

UNKNOWN = np.diag([-1.0, 0.0, 0.0]).ravel()  # as the covariance of a part of an Imu


class Wheels:
    """The odometry of all robots. `poses_at` gives their true pose matrices at a time since the
    start."""

    def __init__(
        self, scenario: Scenario, faults: Faults, poses_at: Callable[[float], Array], seed: int
    ) -> None:
        self._scenario = scenario
        self._faults = faults
        self._poses_at = poses_at
        self._space = scenario.space
        self._robots = list(scenario.routes)
        self._step = 1 / scenario.run.odometry_rate
        self._noise = per_value("odometry_noise", scenario.run.odometry_noise, self._space.angular)
        self._misreading = Misreading(self._space, "odometry", scenario.odometry_errors)
        self._gyro_rng = np.random.default_rng([seed, 3])  # so that a gyro changes no other noise
        self._previous: Array | None = None
        self._twists = np.zeros((len(self._robots), self._space.dof))
        self._odometry = self._space.matrix(self._twists)

    def move(self, poses: Array, elapsed: float, rng: np.random.Generator) -> None:
        space = self._space
        step = self._step
        previous = self._previous
        self._previous = poses
        if previous is None:
            return
        true = space.log(space.between(previous, poses))
        twists = true.copy()
        for index, robot in enumerate(self._robots if self._scenario.odometry_errors else ()):
            twists[index] += (
                self._misreading.excess(true[index] / step, [robot], "", 0.0, rng) * step
            )
        noise = rng.normal(size=twists.shape) * self._noise * np.sqrt(step)
        self._twists = twists + noise
        if self._faults:
            self._twists = step * self._spoiled(WHEELS, elapsed, twists / step, noise / step)
        self._odometry = self._odometry @ space.exp(self._twists)

    def records(self, stamp: int) -> Iterator[Record]:
        space = self._space
        stated = np.diag(np.square(self._noise) / self._step)
        for robot, pose, twist in zip(
            self._robots, space.vector(self._odometry), self._twists / self._step, strict=True
        ):
            header = messages.make_header(make, stamp, f"{robot}/odom")
            message = messages.make_odometry(
                make, space, header, f"{robot}/base_link", (pose, None), (twist, stated)
            )
            yield Record(stamp, f"/{robot}/{WHEELS}", messages.ODOMETRY, message)

    def gyro_records(self, stamp: int, elapsed: float) -> Iterator[Record]:
        """A gyro gives the rate at its stamp; wheels give the motion before theirs."""
        deviation = self._scenario.run.gyro_noise / np.sqrt(self._step)
        if not deviation:
            return
        turns = self._rates(elapsed + self._step / 2)[:, self._space.angular]
        noise = self._gyro_rng.normal(size=turns.shape) * deviation
        for robot, turn in zip(
            self._robots, self._spoiled(GYRO, elapsed, turns, noise), strict=True
        ):
            message = _imu(stamp, f"{robot}/base_link", np.pad(turn, (3 - len(turn), 0)), deviation)
            yield Record(stamp, f"/{robot}/{GYRO}", messages.IMU_MESSAGE, message)

    def _rates(self, elapsed: float) -> Array:
        """The true twists per second, over the step that ends at this time."""
        ends = self._poses_at(elapsed - self._step), self._poses_at(elapsed)
        return self._space.log(self._space.between(*ends)) / self._step

    def _spoiled(self, source: str, elapsed: float, rates: Array, noise: Array) -> Array:
        def read(index: int, delay: float, factor: float) -> Array:
            change = self._rates(elapsed - delay) - self._rates(elapsed) if delay else 0.0 * rates
            return rates[index] + change[index, -rates.shape[1] :] + factor * noise[index]

        return np.array(
            [
                self._faults.spoiled((source, robot, ""), elapsed, sound, partial(read, index))
                for index, (robot, sound) in enumerate(
                    zip(self._robots, rates + noise, strict=True)
                )
            ]
        )


def _imu(stamp: int, frame: str, turn: Array, deviation: float) -> Message:
    def vector(x: float, y: float, z: float) -> Message:
        return make("geometry_msgs/msg/Vector3", x=x, y=y, z=z)

    return make(
        messages.IMU_MESSAGE,
        header=messages.make_header(make, stamp, frame),
        orientation=make("geometry_msgs/msg/Quaternion", x=0.0, y=0.0, z=0.0, w=1.0),
        orientation_covariance=UNKNOWN,
        angular_velocity=vector(*turn.tolist()),
        angular_velocity_covariance=deviation**2 * np.eye(3).ravel(),
        linear_acceleration=vector(0.0, 0.0, 0.0),
        linear_acceleration_covariance=UNKNOWN,
    )
