"""The sections of a report that carry the evidence for its pose, and its doubts."""

import numpy as np

from oci_fusion.conversion.codecs.checks import limit, root_of, shaped
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.estimator.report import (
    MAX_ALTERNATIVES,
    MAX_VOTES,
    NEVER,
    Alternative,
    Reminder,
    Standing,
    Vote,
)
from oci_fusion.solver.linalg import Array

VOTES = "votes"
ALTERNATIVES = "alternatives"
REMINDERS = "reminders"


def standing_sections(standing: Standing, tick: int) -> dict[str, Array]:
    """Ticks are sent as ages, which are small and so deflate well."""

    def age(of: int) -> int:
        return 0 if of == NEVER else max(tick - of, 0) + 1

    born, votes, alternatives, reminders, is_lost = standing
    rows = {
        VOTES: [(is_lost, age(born), 0), *((key, *map(age, vote)) for key, vote in votes.items())],
        ALTERNATIVES: [
            (
                each.origin,
                each.cause,
                age(each.renewed),
                each.of_map,
                *each.pose,
                *root_of(each.covariance).flat,
            )
            for each in alternatives
        ],
        REMINDERS: [
            (
                each.incarnation,
                age(each.born),
                *each.seen,
                *each.pose,
                *root_of(each.covariance).flat,
            )
            for each in reminders
        ],
    }
    if born == NEVER:
        del rows[VOTES]
    return {name: np.array(each, float).T for name, each in rows.items() if each}


def read_standing(sections: dict[str, Array], tick: int, dof: int) -> Standing:
    def tick_of(age: float) -> int:
        return tick + 1 - int(age) if age >= 1 else NEVER

    def rows(name: str, width: int, most: int) -> Array:
        table = shaped(sections, name, width, -1).T if name in sections else np.zeros((0, width))
        limit(name, len(table), most)
        if abs(table).max(initial=0.0) > LARGEST:
            raise RefusedError("out of range", f"the section {name} has a value beyond {LARGEST:g}")
        return table

    def covariance(row: Array) -> Array:
        root = row[-(dof**2) :].reshape(dof, dof)
        return root @ root.T

    votes = rows(VOTES, 3, 1 + MAX_VOTES).tolist()
    return Standing(
        tick_of(votes[0][1]) if votes else NEVER,
        {int(key): Vote(*map(tick_of, ages)) for key, *ages in votes[1:]},
        tuple(
            Alternative(
                int(row[0]),
                int(row[1]),
                tick_of(row[2]),
                int(row[3]),
                row[4 : 4 + dof],
                covariance(row),
            )
            for row in rows(ALTERNATIVES, 4 + dof + dof**2, MAX_ALTERNATIVES)
        ),
        tuple(
            Reminder(
                int(row[0]),
                tick_of(row[1]),
                row[2 : 2 + dof],
                row[2 + dof : 2 + 2 * dof],
                covariance(row),
            )
            for row in rows(REMINDERS, 2 + 2 * dof + dof**2, MAX_ALTERNATIVES)
        ),
        bool(votes and votes[0][0]),
    )
