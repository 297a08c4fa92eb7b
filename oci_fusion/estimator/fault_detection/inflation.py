"""Makes the robot's outputs cover every credible hypothesis, and moves its filter if all agree.

The bank lacks what comes from beyond its members. So nothing is taken from it but each
hypothesis's difference from the reference, which lacks the same.
"""

from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from oci_fusion.estimator.fault_detection import constants
from oci_fusion.estimator.fault_detection.bank import REFERENCE, Bank
from oci_fusion.estimator.fault_detection.diagnosis import Diagnosis
from oci_fusion.estimator.fault_detection.effects import clock_squares
from oci_fusion.estimator.fault_detection.faults import Owner
from oci_fusion.estimator.fault_detection.members import Members
from oci_fusion.estimator.fault_detection.overbound import Overbound
from oci_fusion.estimator.motion.corrections import Corrections
from oci_fusion.models.bounds import definite
from oci_fusion.models.spaces import position_of
from oci_fusion.models.state import Estimate, GaussMarkov
from oci_fusion.settings.robot import Settings
from oci_fusion.solver.linalg import Array, identity

INPUTS = "inputs"  # the cause of this inflation


class Gap(NamedTuple):
    """The difference between the reference filter and a mixture of hypotheses, along the map's
    axes."""

    mean: Array  # of the pose's error
    inflation: Array  # the second moment of that error, beyond what the reference expects
    share: float  # its largest ratio to the reference's covariance
    score: float  # the mean's squared distance from zero, given the errors of both
    augmented: Array  # the same mean for each augmented state
    augmented_inflation: Array


class CovarianceInflation:
    """Widens the outputs by the spread of the hypotheses, and resets the covariance if all
    agree."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space
        self._verdict: set[tuple[Owner, str]] = set()
        self._overbound = Overbound()

    def review(
        self, corrections: Corrections, diagnosis: Diagnosis, pose: Array, twist: Array, end: int
    ) -> Corrections:
        """Returns the corrections with the inflation and any reset at the end of a tick."""
        bank = diagnosis.bank
        space = self._space
        robot = self._settings.robot_name
        # A fault that nothing could show keeps its prior chance, which must not widen the bound.
        weights = np.maximum(bank.weights - min(constants.CREDIBLE, bank.weights.max() / 2), 0.0)
        weights = weights / weights.sum()
        members = diagnosis.members
        own = identity(bank.means.shape[1])[members.states(robot)].copy()
        to_map = space.to_parent(space.matrix(pose))
        tails = self._overbound.weights(bank) * diagnosis.redundancy.has_second_source
        gap = _gap(bank, weights, own, space.dof, tails)
        inflation = gap.inflation * (gap.share > constants.NEGLIGIBLE)
        velocity = to_map @ twist
        clock = sum(weights @ squares for name, squares in clock_squares(bank) if name == robot)
        timing = clock * np.outer(
            velocity, velocity
        )  # its pose is that of another time than it says
        inflation += timing
        between = timing + self._relative_inflation(bank, weights, tails, members)
        if not diagnosis.holds_all_heard:
            between += inflation
        corrections = corrections.with_inflation(INPUTS, Estimate(end, pose, inflation), between)
        verdict = {each.kind for each in diagnosis.selected}
        changed = verdict != self._verdict
        self._verdict = verdict
        if gap.share > constants.NEGLIGIBLE or verdict:
            own[: space.dof] -= _shared_part(bank, members.poses, robot)
            gap = _gap(bank, weights, own, space.dof)
        is_off = gap.score > constants.GAP
        is_off |= any(each.owner.robot == robot for each in diagnosis.sure_steps)
        is_new = changed and gap.share > constants.RESET
        if is_off or is_new:
            gap = _gap(bank, np.eye(len(weights))[bank.leader], own, space.dof)
            corrections = corrections.with_reset(
                end, to_map.T @ gap.inflation @ to_map, to_map.T @ gap.mean
            )
        # A pose soon regains what a false verdict takes from it, but a calibration does not.
        if is_off or (is_new and bank.sound_chance < 1 - constants.SURE):
            renewal = GaussMarkov.adding(np.zeros(self._settings.augmented.blocks.size))
            renewal.pull[diagnosis.held_augmented] = gap.augmented * (gap.augmented_inflation > 0)
            renewal.variance[diagnosis.held_augmented] = gap.augmented_inflation
            corrections = corrections.with_renewal(renewal)
        return corrections

    def _relative_inflation(
        self, bank: Bank, weights: Array, tails: Array, members: Members
    ) -> Array:
        """Returns the inflation of this robot's error as any member sees it, without what they
        share.
        """
        space = self._space
        rows = identity(bank.means.shape[1])
        poses = members.poses
        own, *others = (members.known[robot] for robot in poses)
        inflation = np.zeros((space.dof, space.dof))
        for other in others if any(compress(bank.sets, weights + tails)) else ():
            lever = space.transport(position_of(own.pose) - position_of(other.pose))
            between = rows[poses[own.name.robot]] - lever @ rows[poses[other.name.robot]]
            gap = _gap(bank, weights, between, space.dof, tails)
            inflation += gap.inflation * (gap.share > constants.NEGLIGIBLE)
        return inflation


def _shared_part(bank: Bank, poses: Mapping[str, slice], robot: str) -> Array:
    """Returns rows that predict this robot's error from its neighbours'.

    Alone, it cannot take that part of a step: their measurements would pull it back, and it would
    step again.
    """
    others = [
        i for name, pose in poses.items() if name != robot for i in range(pose.start, pose.stop)
    ]
    covariance = bank.covariances[bank.leader]
    rows = np.eye(bank.means.shape[1])[others]
    among = definite(covariance[np.ix_(others, others)])
    return np.linalg.solve(among, covariance[others, poses[robot]]).T @ rows


def _gap(bank: Bank, weights: Array, rows: Array, dof: int, tails: Array | float = 0.0) -> Gap:
    """Returns how a mixture of hypotheses differs from the reference.

    `rows` give the robot's states from the bank's. The inflation also covers each separation,
    by its weight among the `tails`.
    """
    own = rows @ bank.covariances @ rows.T
    gaps = (bank.means - bank.means[REFERENCE]) @ rows.T
    mean = weights @ gaps[:, :dof]
    moment = gaps.T * np.maximum(weights, tails) @ gaps
    moment += weights.dot(own.reshape(len(own), -1)).reshape(moment.shape)
    excess = moment - own[REFERENCE]
    bound = definite(own[REFERENCE, :dof, :dof])
    root = np.linalg.cholesky(bound)
    whitener = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(whitener @ excess[:dof, :dof] @ whitener.T)
    root = root @ axes * np.sqrt(np.maximum(shares, 0.0))
    score = mean @ np.linalg.solve(bound + moment[:dof, :dof] - np.outer(mean, mean), mean)
    augmented = np.maximum(excess.diagonal()[dof:], 0.0)
    return Gap(
        mean, root @ root.T, float(shares[-1]), float(score), weights @ gaps[:, dof:], augmented
    )
