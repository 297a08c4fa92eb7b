"""Single precision misses by too little to show in a team, so here it is made to matter."""

from dataclasses import replace

import numpy as np
import pytest

from oci_fusion.conversion.codecs.layout import pack_report, unpack_report
from oci_fusion.estimator.fusion.gain import inheritance
from oci_fusion.estimator.fusion.prior import stack_recipes
from oci_fusion.estimator.fusion.stacking import StackedRows
from oci_fusion.estimator.report import SLOTS, Belief, Name, Report, Tag
from oci_fusion.models.motion import Motion
from oci_fusion.solver.family import projection_family
from support.bench import Bench
from support.problems import excess

NAME = Name("b", 1)
TICK = 2002
EYE = np.eye(3)
STILL = Motion(np.zeros((SLOTS, 3)), *np.zeros((2, SLOTS, 3, 3)))


def report_with(**changes):
    belief = replace(Belief.starting(NAME, np.zeros(3), EYE, False), **changes)
    return Report(NAME, TICK, 0, belief, STILL, ())


@pytest.mark.parametrize("part", ["transition", "noise_gain", "bias_gain"])
@pytest.mark.parametrize("seed", range(5))
def test_what_a_rounded_recipe_misses_by_is_bounded(part, seed):
    """One direction of the error is a millionth of the others, and rounding is not."""
    rng = np.random.default_rng(seed)
    settings = Bench().settings
    gain = np.linalg.qr(rng.normal(size=(3, 3)))[0] * [1.0, 1.0, 1e-6] @ rng.normal(size=(3, 3))
    gains = dict.fromkeys(("transition", "noise_gain", "bias_gain"), 0 * EYE) | {part: gain}
    exact = gain @ gain.T
    report = report_with(
        bound=exact, inherited_bound=exact, noise_sizes=(3,), bias_sizes=(3,), **gains
    )
    sent = unpack_report(settings, pack_report(settings, report, {}))[0].belief
    whiten = report.belief.whiteners["bound"]
    miss = np.linalg.norm(whiten @ (getattr(sent, part) - gain), 2)
    assert 1e-3 < miss <= sent.rounding
    assert np.linalg.norm(sent.whiteners["inherited_bound"] @ getattr(sent, part), 2) <= 1 + 1e-3


def test_a_receiver_allows_for_a_miss_that_follows_every_other_error():
    """The true error is 1.2 p, of which the recipe tells only p. An older error equals p too."""
    old = Tag(Name("c", 1), TICK - 5)
    almost = np.array([[1.0, 1 - 1e-6], [1 - 1e-6, 1.0]])
    report = report_with(
        bound=1.44 * EYE, rounding=0.2 / 1.2, remembered=(old,), joint_bound=np.kron(almost, EYE)
    )
    prior = stack_recipes([report], [old])
    both = prior.recalling({old: 0})
    family = projection_family(both.D, both.N, both.A, both.sizes)
    truly = np.kron(np.outer((1.2, 1.0), (1.2, 1.0)), EYE)
    assert excess(truly, family.bound(np.eye(len(both.sizes))[0])) <= 1 + 1e-5

    # So does this tick's correlated error, which is 30 p.
    system = StackedRows(np.zeros(0), EYE, EYE[:, :0], (0,), 30 * EYE, (3,))
    C, known, A, sizes, _ = inheritance(prior, system.T, system, system.U)
    weights = np.zeros(len(sizes))
    weights[[0, -1]] = 1 / 31, 30 / 31
    assert excess(31.2**2 * EYE, projection_family(C, known, A, sizes).bound(weights)) <= 1
