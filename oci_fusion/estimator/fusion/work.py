"""How much arithmetic a fusion takes, from the sizes in its reports alone."""

from collections.abc import Sequence

from oci_fusion.estimator.fusion.recipes import MAX_RECALLED
from oci_fusion.estimator.report import SLOTS, Report

MOST_WORK = 3e9  # 17 spatial robots that all calibrate and see each other bring 2.2e9


def work_of(reports: Sequence[Report]) -> float:
    """The rough number of multiplications in a fusion of these reports."""
    beliefs = [each.belief for each in reports]
    dof = len(beliefs[0].pose)
    named = {name: dof + extras for each in beliefs for name, extras in each.member_extras}
    recalled = {tag: dof + extras for each in beliefs for tag, extras in each.recalled.items()}
    unknown = sum(named.values()) + sum(sorted(recalled.values())[-MAX_RECALLED:])
    bounded = sum(len(each.joint_bound) + 2 * len(each.bound) for each in beliefs)
    values = sum(each.observed_values for each in reports)
    noise = values + 2 * SLOTS * dof * len(reports)
    biased = sum(each.observed_values + dof for each in reports if each.has_bias)
    unknown += biased
    return float((bounded + biased + values + unknown) * unknown**2 + values**2 * (values + noise))
