"""Features that work alone must work together."""

from itertools import combinations, product

import pytest

from oci_fusion.models.kinds import KINDS
from support.consistency import assert_consistent
from support.marks import sampled
from support.together import FEATURES, cases, run

SHORT = cases(0)


@pytest.mark.parametrize("seed", range(4))
def test_the_cases_cover_every_pair(seed):
    every = cases(seed)
    for pair in combinations(FEATURES, 2):
        assert len({tuple(each in case.features for each in pair) for case in every}) == 4
    for kind, feature in product(KINDS, FEATURES):
        assert len({feature in case.features for case in every if case.kind == kind}) == 2


def figures_of(case):
    """A fault takes time to be found, and ranges show a spatial attitude only along a long path."""
    searches = case.kind == "range" and {"spatial", "no initial pose"} <= {*case.features}
    return run(case, 40.0 if searches else 20.0 if "faulty input" in case.features else 12.0)


@sampled("case", SHORT, ids=str)
def test_each_run_starts_and_keeps_to_the_cap(case):
    figures = figures_of(case)
    assert figures["placed"] == 3 and figures["in the team"] >= 2 and figures["in the map"] >= 2
    assert figures["coverage95"] >= 0.8 and figures["anees"] < 2
    assert 0 < figures["of the cap"] <= 1 and not figures["failures"]


@pytest.mark.long
def test_the_bound_holds_with_each_feature():
    figures = {case: figures_of(case) for seed in (1, 2) for case in cases(seed)}
    for feature in FEATURES:
        pooled = [each for case, each in figures.items() if feature in case.features]
        assert_consistent(pooled, samples_per_run=9)  # three of each robot
