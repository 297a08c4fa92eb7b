"""The picture of an OCI problem: its bounds on P, their intersection, and the chosen ellipsoid."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from oci_fusion.solver import InvalidProblemError, Problem, Solution
from oci_fusion.solver.linalg import Array

CHOSEN = "#d55e00"
INTERSECTION = "#9ecae1"
BOUND_COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#666666")


def plot_bounds(problem: Problem, solution: Solution) -> Figure:
    """Draws the bounds on a P of size 2 or 3. A bound is the set `p' Y p <= 1`; an open one is cut
    at the edge."""
    size = problem.C.shape[1]
    if size not in (2, 3) or not problem.bounds:
        raise InvalidProblemError(f"only bounds on a P of size 2 or 3 can be drawn, not {size}")
    rays = _rays(size)
    forms = np.array([np.square(rays @ bound.A.T).sum(-1) for bound in problem.bounds])
    widths = np.linalg.eigvalsh(sum(bound.Y for bound in problem.bounds))
    edge = 2.0 * np.sqrt(len(forms) / widths[widths > 1e-9 * widths[-1]].min(initial=np.inf) or 1.0)

    def surface(form: Array, cut: bool) -> Array:
        radius = 1 / np.sqrt(np.maximum(form, 1e-12 / edge**2))
        radius = np.where(radius > edge, np.nan, radius) if cut else np.minimum(radius, edge)
        return np.moveaxis(rays * radius[..., None], -1, 0)

    figure = Figure(figsize=(7, 5), layout="constrained")
    axes: Any = figure.add_subplot(projection="3d" if size == 3 else None)
    inside = surface(forms.max(0), cut=False)
    if size == 2:
        axes.fill(*inside, color=INTERSECTION)
    else:
        axes.plot_surface(*inside, color=INTERSECTION, lw=0, zorder=0)
    outlines = [
        (form, BOUND_COLOURS[i % len(BOUND_COLOURS)], 1.0, f"bound {i + 1}, weight {weight:.2f}")
        for i, (form, weight) in enumerate(zip(forms, solution.weights, strict=True))
    ]
    outlines.append((np.tensordot(solution.weights, forms, 1), CHOSEN, 2.0, "chosen ellipsoid"))
    handles: list[Any] = [Patch(color=INTERSECTION, label="intersection")]
    for form, colour, width, label in outlines:
        if size == 2:
            axes.plot(*surface(form, cut=True), color=colour, lw=width)
        else:
            mesh = {"rcount": 12, "ccount": 12, "lw": 0.35 * width}
            axes.plot_wireframe(*surface(form, cut=True), color=colour, **mesh)
        handles.append(Line2D([], [], color=colour, lw=width, label=label))
    axes.set(**{f"{axis}label": f"p{i + 1}" for i, axis in enumerate("xyz"[:size])})
    axes.set_aspect("equal")
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.1, 1), frameon=False)
    return figure


def _rays(size: int) -> Array:
    if size == 2:
        angle = np.linspace(0, 2 * np.pi, 1441)
        return np.stack((np.cos(angle), np.sin(angle)), -1)
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 145), np.linspace(0, np.pi, 73))
    return np.stack((np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)), -1)
