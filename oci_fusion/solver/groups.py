"""Bounds from the cross-covariances that are known between some estimates."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from oci_fusion.solver.checks import ROUNDING, as_matrix, as_semidefinite
from oci_fusion.solver.errors import InvalidProblemError
from oci_fusion.solver.linalg import Array
from oci_fusion.solver.problem import Bound

MAX_GROUPS = 2000
MARGIN = 2 * ROUNDING  # of each variance; it makes a singular covariance a valid bound


def group_bounds(
    joint: Array, size: int, known: Mapping[tuple[int, int], ArrayLike]
) -> list[Bound]:
    """`joint` holds the estimates' own covariances, of this size each, on its diagonal."""
    if not isinstance(known, Mapping):
        raise InvalidProblemError("cross_covariances must map pairs (i, j) to matrices")
    count = len(joint) // size
    blocks = joint.copy().reshape(count, size, count, size)
    partners: list[set[int]] = [set() for _ in range(count)]
    for pair, value in known.items():
        name = f"cross_covariances[{pair!r}]"
        if not isinstance(pair, tuple) or len(pair) != 2 or len({*pair} & {*range(count)}) != 2:
            raise InvalidProblemError(f"{name} must name two different estimates of the {count}")
        i, j = map(int, pair)
        cross = as_matrix(name, value, size, size)
        if j in partners[i] and not np.allclose(cross, blocks[i, :, j], 1e-9, 0):
            raise InvalidProblemError(f"{name} is not the transpose of that for {(j, i)}")
        blocks[i, :, j] = cross
        blocks[j, :, i] = cross.T
        partners[i].add(j)
        partners[j].add(i)
    groups = list(islice(_largest_groups([], set(range(count)), set(), partners), MAX_GROUPS + 1))
    if len(groups) > MAX_GROUPS:
        raise InvalidProblemError(f"cross_covariances makes more than {MAX_GROUPS} groups")
    bounds = []
    for group in groups:
        W = np.eye(len(joint)).reshape(count, size, -1)[group].reshape(-1, len(joint))
        name = f"the joint covariance of estimates {group}"
        X = as_semidefinite(name, W @ blocks.reshape(joint.shape) @ W.T)
        variances = np.where(X.diagonal() > 0, X.diagonal(), 1e-12 * (joint.max() or 1.0))
        bounds.append(Bound(W, X + np.diag(MARGIN * variances)))
    return bounds


def _largest_groups(
    group: list[int], candidates: set[int], done: set[int], partners: list[set[int]]
) -> Iterator[list[int]]:
    """The maximal cliques, by Bron and Kerbosch's search with a pivot."""
    if not candidates:
        yield from [] if done else [sorted(group)]
        return
    pivot = max(candidates | done, key=lambda each: len(partners[each] & candidates))
    for each in sorted(candidates - partners[pivot]):
        near = partners[each]
        yield from _largest_groups([*group, each], candidates & near, done & near, partners)
        candidates = candidates - {each}
        done = done | {each}
