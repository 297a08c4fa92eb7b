"""Landmarks from recordings alone: `python -m benchmarks.mapping MRCLAM_FOLDER Plaza2.mat`."""

import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import plaza
from benchmarks.teams import print_row
from oci_fusion.mapping.survey import Survey, survey
from oci_fusion.models.bounds import chi_square_limit
from oci_fusion.recordings import mrclam
from oci_fusion.recordings.bags import Bag
from oci_fusion.recordings.records import Record
from oci_fusion.recordings.team import Team, team_from
from oci_fusion.settings.text_files import read_yaml


def without_landmarks(team: Team, *more: str, **changes: Any) -> dict[str, Any]:
    """A team file's content. The parameters that begin with one of `more` are left out too."""
    left_out = ("landmarks.", *more)
    robots = {
        name: {"parameters": {k: v for k, v in given.items() if not k.startswith(left_out)}}
        for name, given in team.parameters.items()
    }
    for name, entry in robots.items():
        entry["parameters"] |= changes
        entry |= {"truth": team.truth[name]}  # type: ignore[dict-item]
    return {"robots": robots}


def misses(found: Survey, true: Mapping[str, Sequence[float]], d: int) -> np.ndarray:
    return np.array([np.subtract(e.values[:d], true[n][:d]) for n, e in found.landmarks.items()])


def after_rigid_fit(found: Survey, true: Mapping[str, Sequence[float]], d: int = 2) -> np.ndarray:
    """Each landmark's error."""
    ours = np.array([each.values[:d] for each in found.landmarks.values()])
    ours, theirs = (each - each.mean(0) for each in (ours, ours - misses(found, true, d)))
    left, _, right = np.linalg.svd(theirs.T @ ours)
    left[:, -1] *= np.linalg.det(left @ right)
    return ours - theirs @ left @ right


def inside(found: Survey, errors: np.ndarray) -> np.ndarray:
    """Whether each error lies within its landmark's 95 % ellipse."""
    d = errors.shape[1]
    covariances = np.array([each.covariance[:d, :d] for each in found.landmarks.values()])
    squares = (np.linalg.solve(covariances, errors[..., None])[..., 0] * errors).sum(1)
    return squares < chi_square_limit(d, 0.05)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.square(errors).sum(1).mean()))


def deviation(found: Survey, d: int = 2) -> float:
    traces = [each.covariance[:d, :d].trace() for each in found.landmarks.values()]
    return float(np.sqrt(np.mean(traces)))


@contextmanager
def raw_mrclam(folder: str) -> Iterator[tuple[Team, Bag]]:
    with tempfile.TemporaryDirectory() as scratch:
        mrclam.convert(Path(folder), Path(scratch), 5, 0.0, raw=True)
        yield team_from(read_yaml(Path(scratch, "team.yaml"))), Bag(Path(scratch, "bag"))


def _real_row(name: str, team: Team, records: Iterable[Record]) -> None:
    true = team.common.landmarks
    content = without_landmarks(team, "initial_pose")
    found = survey(team_from(content), records, free_network=True)
    errors = after_rigid_fit(found, true)
    print_row([name, f"{len(errors)} of {len(true)}", rms(errors), deviation(found)])


def main() -> None:
    print_row(["Recording", "Landmarks found", "Error (m)", "Deviation (m)"], heading=True)
    _real_row("Plaza 2, ranges alone", *plaza.load(Path(sys.argv[2]), True))
    with raw_mrclam(sys.argv[1]) as (team, bag):
        _real_row("MRCLAM 6, five robots", team, bag.records(list(team.input_types())))


if __name__ == "__main__":
    main()
