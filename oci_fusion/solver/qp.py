"""Newton steps on the simplex, taken by OSQP as quadratic programs."""

import numpy as np
import osqp
from scipy import sparse

from oci_fusion.solver.linalg import Array
from oci_fusion.solver.objective import Point


class QuadraticSteps:
    def __init__(self, point: Point) -> None:
        count = len(point.weights)
        self._identity = sparse.identity(count, format="csc")

    def step(self, point: Point, gap: float, wanted_gap: float) -> tuple[Array, float]:
        """No weight falls by more than nine tenths, since J may be singular on the boundary."""
        weights = point.weights
        hessian = point.hessian() / gap
        gradient = (point.gradient - weights @ point.gradient) / gap
        # OSQP's tolerances are absolute, so each variable is scaled to a step of order one.
        scale = 1.0 / (np.sqrt(np.abs(hessian.diagonal())) + np.abs(gradient) + 1.0)
        program = osqp.OSQP()
        program.setup(
            sparse.csc_matrix(np.triu(hessian * scale * scale[:, None])),
            gradient * scale,
            sparse.vstack([scale[None] / scale.max(), self._identity], format="csc"),
            np.append(0.0, -0.9 * weights / scale),
            np.append(0.0, np.full(len(weights), np.inf)),
            eps_abs=1e-7,
            eps_rel=1e-7,
            verbose=False,
        )
        change = np.asarray(program.solve(raise_error=False).x, dtype=float) * scale
        if not np.isfinite(change).all():
            return np.zeros_like(weights), 0.0
        moved = np.maximum(weights + change, 0.1 * weights)
        return moved / moved.sum() - weights, 0.0
