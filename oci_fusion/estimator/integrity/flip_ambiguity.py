"""Ranges to points in one plane fit a position and its mirror image alike.

A robot without odometry that has come near that plane may leave it on either side. From then on its
outputs cover both, until a measurement tells them apart. For a planar robot the plane is a line.
"""

import numpy as np

from oci_fusion.estimator.fusion.columns import MAP
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.health import Health
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.spaces import position_of
from oci_fusion.models.state import Estimate
from oci_fusion.settings.robot import SECOND, Settings
from oci_fusion.solver.linalg import Array, norms

MEMORY = 10 * SECOND  # for which a measurement counts
NEAR = 3.0  # deviations from the plane, within which the side is lost
TELLS = 2.0  # deviations of a range by which the two sides must differ
ACROSS = 0.3  # the share of a measurement's gradient that must lie along the plane's normal
MOST_POINTS = 64


class FlipAmbiguity:
    """Detects the flip ambiguity of ranges to points in one plane."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._space = settings.space
        self._health = health
        # By landmark or neighbour: when it was ranged to, where it was, and the deviation.
        self._points: dict[object, tuple[int, Array, float]] = {}
        self._jacobians: dict[str, tuple[int, Array]] = {}  # of the other kinds, by the position
        self._held: set[str] = set()  # the neighbours among those that hold their own places
        self._side_is_lost = False

    def image_of(self, outcome: Outcome, estimate: Estimate) -> Estimate | None:
        """Returns the mirror image of the estimate, if the measurements so far fit that too."""
        self._note(outcome, estimate.stamp)
        d = self._space.dimensions
        anchors = [each[1] for key, each in self._points.items() if type(key) is tuple]
        if len(anchors) < d:
            anchors += [each[1] for key, each in self._points.items() if key in self._held]
        if len(anchors) < 2:
            return None
        if len(anchors) < d:  # beside a height, the upright plane through them is the mirror
            anchors.append(anchors[0] + np.eye(d)[-1])
        listed = np.array(anchors)
        centre = listed.mean(0)
        position = estimate.pose[:d]
        normal = np.linalg.svd(listed - centre)[2][-1]
        height = (position - centre) @ normal
        image = estimate.pose.copy()
        image[:d] -= 2 * height * normal
        deviation = float(normal @ estimate.covariance[:d, :d] @ normal) ** 0.5
        is_near = abs(height) < NEAR * deviation
        tells = self._tells(position, image[:d], normal)
        self._side_is_lost = (self._side_is_lost or is_near) and not tells
        if not self._side_is_lost:
            return None
        # Close to the plane that fits them best, the two sides of any points are alike.
        middle = position - height * normal
        far = max(abs(height), NEAR * deviation) * normal
        if not self._tells(middle + far, middle - far, normal):
            self._warn(max(abs(height), deviation))
        return Estimate(estimate.stamp, image, 0.0 * estimate.covariance)

    def _warn(self, height: float) -> None:
        is_spatial = self._space.dimensions == 3
        shape = "plane" if is_spatial else "line"
        detail = (
            f"the anchors, or the robots that serve as those, lie in one {shape}, and the robot "
            f"may be {height:.1f} m to either side of it; the bound covers both. "
            f"Move an anchor out of that {shape}"
        )
        self._health.note("estimator", "mirror image", detail + ", or add a height" * is_spatial)

    def _tells(self, position: Array, image: Array, normal: Array) -> bool:
        for _, jacobian in self._jacobians.values():
            if (abs(jacobian @ normal) > ACROSS * norms(jacobian, 1)).any():
                return True
        _, points, deviations = map(np.array, zip(*self._points.values(), strict=True))
        gaps = norms(points - position, 1) - norms(points - image, 1)
        return bool((abs(gaps) > TELLS * deviations).any())

    def _note(self, outcome: Outcome, stamp: int) -> None:
        """Keeps the points that this tick has ranged to.

        A neighbour that covers other poses itself may be mirrored along with this robot, unless
        it holds its own place.
        """
        d = self._space.dimensions
        own = outcome.own
        reports = outcome.reports
        self._held &= self._points.keys() - {each.name.robot for each in reports}
        self._held |= {each.name.robot for each in reports if each.holds_its_place}
        for measurements, passed in outcome.gated:
            for i in np.flatnonzero(
                passed & ((measurements.observer == own) | (measurements.target == own))
            ):
                far = int(measurements.observer[i] == own)
                other = (measurements.observer, measurements.target)[far][i]
                jacobian = measurements.end_jacobians[i, :, 1 - far, :d]
                is_free = other != MAP and not reports[other].holds_its_place
                if is_free and reports[other].inflation.size:
                    self._points.pop(reports[other].name.robot, None)
                elif KINDS[measurements.kind].symmetric:
                    point = position_of(measurements.bases[i, far] @ measurements.offsets[i, far])
                    key = tuple(point.tolist()) if other == MAP else reports[other].name.robot
                    variance = (
                        0.0 if other == MAP else reports[other].belief.whole_bound[:d, :d].trace()
                    )
                    deviation = (measurements.whiteners[i, 0, 0] ** -2 + variance) ** 0.5
                    self._points[key] = stamp, point, deviation
                elif jacobian.any():
                    self._jacobians[f"{measurements.kind} {jacobian.any(1)}"] = stamp, jacobian
        recent = [each for each in self._points.items() if stamp - each[1][0] < MEMORY]
        self._points = dict(recent[-MOST_POINTS:])
        self._jacobians = {
            k: each for k, each in self._jacobians.items() if stamp - each[0] < MEMORY
        }
