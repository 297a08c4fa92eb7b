"""One robot's keyframes, and its motion between them."""

from collections.abc import Callable, Sequence

import numpy as np

from oci_fusion.estimator.report import SLOTS
from oci_fusion.mapping.graph import NO_ERROR, Path, Steps
from oci_fusion.mapping.recorder import Recorder
from oci_fusion.models.bounds import factor
from oci_fusion.models.preintegration import interpolated, preintegrate
from oci_fusion.models.spaces import position_of, transposed
from oci_fusion.solver.linalg import Array, norms

BROKEN = 1.0  # radians of deviation in one step, beyond which the path begins anew
STANDING = 0.01  # metres and radians in one step


class Keyframes:
    def __init__(self, recorder: Recorder, first_node: int) -> None:
        space = recorder.settings.space
        motions = recorder.motions
        self.recorder = recorder
        self.states = recorder.all_states()
        self.path = Path(recorder.settings, range(first_node, first_node + len(motions) + 1))
        self.errors = np.zeros((len(motions) + 1, self.states.blocks.size), int)  # their numbers
        self.scales: dict[str, int] = {}  # by input
        origins = np.zeros((len(motions), space.dof))
        self._edges = preintegrate(space, origins, motions, recorder.motion_states.blocks.size)
        steps = self._edges.part(np.s_[:, -1])
        self.nominal = steps.end
        to_end = space.transport(position_of(steps.end))
        spread = steps.white + steps.drift @ transposed(steps.drift)
        self.roots = factor(to_end @ spread @ transposed(to_end))
        self.slopes = to_end @ steps.augmented_jacobian
        turns = norms(self.roots[:, space.angular], 2).max(1, initial=0.0)
        self.linked = (turns < BROKEN) | recorder.settings.uses_constant_velocity
        standing = (abs(space.vector(self.nominal)) < STANDING).all(1)
        self._stops = (1 + np.cumsum(~standing)) * (
            standing & (not recorder.settings.uses_constant_velocity)
        )

    def covers(self, stamps: Array) -> Array:
        steps, _ = self._steps_at(stamps)
        since = stamps - (self.recorder.start or 0)
        return (since >= 0) & (since <= len(self.linked) * self.recorder.step) & self.linked[steps]

    def at(self, stamps: Array) -> tuple[Array, Array, Array]:
        """The node before each time, the share of its step that had passed, and that motion."""
        steps, shares = self._steps_at(stamps)
        space = self.path.settings.space
        slots = np.minimum(shares * SLOTS, SLOTS - 1).astype(int)
        before, after = (self._edges.part((steps, edge)) for edge in (slots, slots + 1))
        moved = interpolated(space, before, after, shares * SLOTS - slots).end
        return self.path.nodes.start + steps, shares, moved

    def errors_at(self, stamps: Array, states: Array) -> Array:
        steps, shares = self._steps_at(stamps)
        return self.errors[(steps + (shares > 0.5))[:, None], states]

    def stops(self, nodes: Array) -> Array:
        """A number for the stop in which each step lies; 0 if the robot moves in it."""
        return self._stops[nodes - self.path.nodes.start]

    def _steps_at(self, stamps: Array) -> tuple[Array, Array]:
        times = (stamps - (self.recorder.start or 0)) / self.recorder.step
        steps = np.clip(times, 0, len(self.linked) - 1).astype(int)
        return steps, times - steps


def joined_steps(
    first: int, robots: Sequence[Keyframes], group: Callable[[str, str, Array], Array]
) -> Steps:
    """The steps of all robots, with one entry for every node. The `first` so many nodes are not
    keyframes."""
    space = robots[0].path.settings.space
    count = first + sum(len(r.path.nodes) for r in robots)
    dof = space.dof
    width = max(each.slopes.shape[2] for each in robots)
    steps = Steps(
        linked=np.zeros(count, bool),
        uses_constant_velocity=np.zeros(count, bool),
        nominal=space.matrix(np.zeros((count, dof))),
        roots=np.zeros((count, dof, dof)),
        errors=np.full((count, width), NO_ERROR),
        slopes=np.zeros((count, dof, width)),
        stretches=np.zeros((count, width)),
        groups=np.zeros((count, dof), int),
    )
    for each in robots:
        settings = each.path.settings
        size = each.slopes.shape[2]
        own = slice(each.path.nodes.start, each.path.nodes.stop - 1)
        steps.linked[own] = each.linked
        steps.uses_constant_velocity[each.path.nodes] = settings.uses_constant_velocity
        steps.nominal[own] = each.nominal
        steps.roots[own] = each.roots
        steps.errors[own, :size] = each.errors[:-1, :size]
        steps.slopes[own, :, :size] = each.slopes
        steps.stretches[own] = steps.errors[own] == each.scales.get(settings.leading_odometry, -1)
        steps.groups[own] = group(settings.robot_name, settings.leading_odometry, space.angular)
    return steps
