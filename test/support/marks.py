"""Splits a test's cases between `make test` and `make test-long`."""

import pytest


def sampled(names, cases, quick=1, **options):
    """Parametrises a test, and marks all but its first `quick` cases as long."""
    rows = [(case,) if isinstance(names, str) else case for case in cases]
    marked = [
        pytest.param(*row, marks=() if index < quick else pytest.mark.long)
        for index, row in enumerate(rows)
    ]
    return pytest.mark.parametrize(names, marked, **options)
