"""What the robot's augmented states do to one odometry input."""

import numpy as np

from oci_fusion.models.augmented_states import AugmentedStates
from oci_fusion.solver.linalg import Array

SMOOTHING = 0.3  # weight of the newest tick
NOISY = 3.0  # standard deviations: a change within them may be noise


class OdometryErrors:
    """Corrects one odometry by the augmented states, and gives its Jacobian by them.

    A scale error's Jacobian is the speed. Taken from a noisy measurement, it would be correlated
    with that measurement's error, and the scale would learn the noise: a parked robot's would run
    to 100 %. So the earlier, steady speed serves as the Jacobian, unless the speed has clearly
    changed. A steady speed that may itself be noise counts as zero.
    """

    def __init__(self, source: str, states: AugmentedStates) -> None:
        self._source = source
        self._states = states
        self.any = states.affect(source)
        self._steady: Array | None = None
        self._jitter: Array  # variance per second, as seen between successive samples

    def follow(self, twists: Array, durations: Array) -> None:
        """Updates the steady speed with the steps that a tick has just used."""
        if not len(twists):
            return
        rates = twists / durations[:, None]
        mean = twists.sum(0) / durations.sum()
        changes = np.diff(rates, axis=0) if len(rates) > 1 else 0.0 * rates
        jitter = np.median(changes**2, axis=0) * durations.mean()  # the median ignores real steps
        if self._steady is None:
            self._steady = mean
            self._jitter = jitter
            return
        self._jitter = self._jitter + 0.1 * (jitter - self._jitter)
        smoothed = self._steady + SMOOTHING * (mean - self._steady)
        self._steady = np.where(self._is_steady(mean, durations.sum()), smoothed, mean)

    def corrected(self, twists: Array, durations: Array, augmented: Array) -> tuple[Array, Array]:
        """Returns the slots' twists, and how much too large they are per unit of each augmented
        state.
        """
        seconds = np.maximum(durations, 1e-9)[:, None]
        rates = jacobian = twists / seconds
        if self._steady is not None:
            steady = self._is_steady(twists.sum(0) / seconds.sum(), seconds.sum())
            spread = self._jitter / seconds.sum() * SMOOTHING / (2 - SMOOTHING)
            moving = self._steady**2 > NOISY**2 * spread
            jacobian = np.where(steady, self._steady * moving, rates)
        excess = self._states.excess(self._source, rates, augmented) * seconds
        return twists - excess, self._states.effect(self._source, jacobian) * seconds[..., None]

    def _is_steady(self, rate: Array, duration: float) -> Array:
        return (rate - self._steady) ** 2 < NOISY**2 * self._jitter / duration
