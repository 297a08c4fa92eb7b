"""Margins and guards that matter only at their worst, each put there on purpose."""

from dataclasses import replace

import numpy as np
import pytest

from oci_fusion.estimator.fusion.prior import stayed_private
from oci_fusion.estimator.relocalisation.constraints import as_constraint
from oci_fusion.estimator.relocalisation.search import locate
from oci_fusion.estimator.report import SLOTS, Belief, LatestNoise, Name, Private, Report
from oci_fusion.models.motion import Motion
from oci_fusion.models.preintegration import Increment
from oci_fusion.models.spaces import SPACES
from oci_fusion.models.state import Estimate
from support.bench import Bench, run_together
from support.problems import excess
from support.world import Mover, Sense, World

PLANAR = SPACES["planar"]
EYE = np.eye(3)
STILL = Motion(np.zeros((SLOTS, 3)), *np.zeros((2, SLOTS, 3, 3)))
FIX = as_constraint(PLANAR, Estimate(0, np.zeros(3), 0.01 * EYE), "fix", np.arange(3))


def report_of(robot, **changes):
    belief = Belief.starting(Name(robot, 1), np.zeros(3), EYE, False)
    return Report(Name(robot, 1), 9, 0, replace(belief, **changes), STILL, ())


@pytest.mark.parametrize(("news", "private"), [(4, True), (5, False)])
def test_noise_is_not_private_if_its_first_tick_was_heard(news, private):
    alone = report_of("a", private=Private(5, EYE, EYE))
    other = report_of("b", news=LatestNoise(9, (("a", news),)))
    assert stayed_private(alone, [alone, other]) == private


def test_a_late_reading_ends_the_private_noise():
    a = Bench()
    b = Bench("b", (0.0, 3.0))
    run_together([a, b], 2)
    late = a.run(2).fix()
    assert a.run(0.7).fused[-1].belief.private is not None
    a.give("fix", late)
    assert a.run(0.75).fused[-1].belief.private is None and a.health.fused["fix"] == 1


def located(constraints):
    poses = np.array([EYE] * len(constraints))
    nothing = np.zeros((len(constraints), 3, 3))
    return locate(PLANAR, constraints, Increment(poses, poses, nothing, nothing), 0, 0.0)


@pytest.mark.parametrize("sources", ["aaaa", "abcd", "aabb"])
def test_constraints_whose_errors_may_be_one_do_not_average(sources):
    found = located([FIX._replace(source=each) for each in sources])
    assert excess(0.01 * EYE, found.estimate.covariance) <= 1


def test_a_neighbours_own_error_is_part_of_where_it_places_a_robot():
    seen = FIX._replace(white=1.0, correlated=0 * EYE, other_root=np.diag([2.0, 2.0, 0.01]))
    assert located([seen]).estimate.covariance[0, 0] >= 4


def test_two_places_that_fit_alike_determine_neither():
    compass = as_constraint(PLANAR, Estimate(0, np.zeros(3), 1e-4 * EYE), "compass", np.array([2]))
    ranging = FIX._replace(kind="range", observes=True, values=np.array([5.0]), white=1.0)
    ranging = ranging._replace(whitener=np.array([[10.0]]), correlated=np.zeros((1, 1)))
    anchors = [ranging._replace(other=PLANAR.matrix(np.array([x, 0.0, 0.0]))) for x in (-3, 3)]
    found = located([compass, *anchors])
    assert not found.is_oriented and found.estimate.covariance[1, 1] > 4


@pytest.mark.long
def test_a_neighbour_that_has_lost_its_heading_passes_that_doubt_on():
    seeing = Mover((5, 0), guess=(0.1, 1.0), senses={"eye": Sense("relative_pose", targets=("a",))})
    worlds = [World({"a": Mover(guess=None), "b": seeing}, seed).run(4) for seed in range(25)]
    rows = [row for world in worlds for row in world.rows if row.robot == "a"]
    assert len(rows) > 100 and min(row.heading for row in rows) > 0.99
    assert np.mean([row.nees for row in rows]) < 1.3 and np.mean([r.covered for r in rows]) > 0.85
