"""Features that work alone must work together. The full set is `benchmarks.together`."""

from itertools import combinations, product

import pytest

from benchmarks.together import FEATURES, cases, run
from oci_fusion.models.kinds import KINDS

SHORT = cases(0)


@pytest.mark.parametrize("seed", range(4))
def test_the_cases_cover_every_pair(seed):
    every = cases(seed)
    for pair in combinations(FEATURES, 2):
        assert len({tuple(each in case.features for each in pair) for case in every}) == 4
    for kind, feature in product(KINDS, FEATURES):
        assert len({feature in case.features for case in every if case.kind == kind}) == 2


@pytest.mark.parametrize("case", SHORT, ids=str)
def test_each_run_starts_is_honest_and_keeps_to_the_cap(case):
    figures = run(case, 20.0 if "faulty input" in case.features else 12.0)
    assert figures["placed"] == 3 and figures["in the team"] >= 2 and figures["in the map"] >= 2
    assert figures["coverage95"] >= 0.8 and figures["anees"] < 2
    assert 0 < figures["of the cap"] <= 1 and not figures["failures"]
