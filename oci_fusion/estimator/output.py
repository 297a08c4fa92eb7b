"""All that code outside the estimator may know of it. Nothing here changes the estimate."""

from collections.abc import Iterable

from oci_fusion.estimator.frames import Merge
from oci_fusion.estimator.fusion.tick import Outcome
from oci_fusion.estimator.integrity.hypotheses import moved_along
from oci_fusion.estimator.life_cycle import LifeCycle
from oci_fusion.estimator.measurements.measurement import Measurement
from oci_fusion.estimator.motion.predictor import ALTERNATIVES, Predictor
from oci_fusion.estimator.neighbors import Heard
from oci_fusion.estimator.poses import DetachedPoses, Origin, Poses
from oci_fusion.estimator.relative_poses import RelativePose
from oci_fusion.estimator.report import Frame
from oci_fusion.estimator.resumption import SavedState, own_pose
from oci_fusion.models.state import Estimate
from oci_fusion.solver.linalg import Array, norms


class Output(Poses):
    """A read-only view. The node, a replay and `Robot` all take their poses from it. Its stamps are
    on the robot's own clock."""

    def __init__(self, life: LifeCycle) -> None:
        self._life = life

    @property
    def _predictor(self) -> Predictor:
        return self._life.predictor

    def detached(self) -> DetachedPoses:
        """Returns a copy that shares nothing mutable with the estimator."""
        return DetachedPoses(self._life.settings, self, self._life.clock.lead)

    @property
    def version(self) -> tuple[object, ...]:
        """Things of which one is another object whenever a copy would differ by more than its
        odometry."""
        life = self._life
        predictor = life.predictor
        parts = predictor, predictor.estimate, predictor.corrections, predictor.odometers
        return *parts, life.tick, life.clock.lead, predictor.has_pose

    @property
    def clock_offset(self) -> int:
        """Team time less the robot's own."""
        return self._life.clock.offset

    @property
    def latest(self) -> Estimate | None:
        """The estimate at the latest time up to which the robot's motion is known."""
        predictor = self._life.predictor
        known_until = predictor.known_until
        if predictor.estimate is None or known_until is None:
            return None
        return self.at(max(known_until, predictor.estimate.stamp) - self.clock_offset)

    @property
    def state_to_save(self) -> SavedState | None:
        """What a later run needs to go on from here; None while the robot has no pose."""
        life = self._life
        predictor = life.predictor
        settings = life.settings
        space = settings.space
        odometer = predictor.odometers.get(settings.leading_odometry)
        sample = odometer.latest if odometer else None
        stamp = sample.stamp if sample else predictor.known_until or 0
        last = predictor.estimate
        state = predictor.state_at(max(stamp, last.stamp)) if last else None
        if last is None or state is None or life.saved:
            return None
        estimate = predictor.published(state, without=ALTERNATIVES)
        alternatives = [
            moved_along(space, estimate, last.of_pose(), each) for each in life.judge.alternatives
        ]
        born = life.judge.ranking.votes.born * settings.period_ns
        return SavedState(
            estimate=estimate,
            alternatives=alternatives,
            born=born if born >= 0 else estimate.stamp,
            twist=predictor.velocity(estimate)[0],
            odometry=own_pose(settings, sample) if estimate.stamp == stamp else (),
            frame=life.frames.frame,
            home=life.frames.home,
            home_pose=space.vector(life.frames.home_pose),
            initial_pose=settings.initial_pose,
            calibration=predictor.augmented_estimate,
        ).shifted(-self.clock_offset)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the bound is widened to cover another pose hypothesis."""
        return ALTERNATIVES in self._life.predictor.corrections.inflations

    @property
    def learned(self) -> dict[str, tuple[Array, Array]]:
        """The values and the standard deviations of each sensor error that is estimated."""
        learned = self._life.predictor.learned
        for name, unit in self._life.builder.sudden_changes.units.items():
            values, deviations = learned[name]
            learned[name] = unit @ values, norms(unit * deviations, 1)
        return learned

    @property
    def takes_part(self) -> bool:
        return self._life.belief is not None

    @property
    def waiting_for(self) -> str:
        """What the robot lacks to take part in the team; empty if it lacks nothing."""
        return self._life.predictor.waiting_for

    @property
    def why_out(self) -> str:
        """Why the robot's neighbours get no report from it; empty if they do."""
        if self.takes_part:
            return ""
        return self.waiting_for or "it is starting again from a new pose"

    @property
    def frame(self) -> Frame:
        return self._life.frames.frame

    @property
    def frame_name(self) -> str:
        return self._life.frames.name

    @property
    def origin(self) -> Origin:
        return Origin(self._life.frames.home_name, self._life.frames.home_pose.copy())

    @property
    def merges(self) -> list[Merge]:
        return list(self._life.frames.merges)

    @property
    def why_not_merged(self) -> str:
        """What keeps the robot from a frame that outranks its own; empty if it knows of none."""
        return self._life.merger.missing

    @property
    def heard(self) -> dict[str, Heard]:
        """What last came from each robot that has reported lately."""
        neighbors = self._life.neighbors
        return {
            robot: neighbors.heard[robot] for robot in neighbors.recently_heard(self._life.tick)
        }

    @property
    def missed_reports(self) -> int:
        return self._life.neighbors.missed

    def preferred_neighbors(self, candidates: Iterable[str]) -> list[str]:
        """Returns those of the candidates that the robot should listen to."""
        return self._life.neighbors.preferred(candidates, self._life.tick)

    @property
    def remembered(self) -> list[str]:
        """The absent robots whose errors the bound block keeps."""
        belief = self._life.belief
        return [robot for robot, _ in belief.news.absent] if belief and belief.news else []

    @property
    def relative_poses(self) -> dict[str, RelativePose]:
        """The pose of each neighbour that the last tick fused, at that tick's end."""
        poses = self._life.relative_poses
        return {
            robot: each._replace(estimate=each.estimate.shifted(-self.clock_offset))
            for robot, each in (poses.by_robot.items() if poses else ())
        }

    @property
    def outcome(self) -> Outcome | None:
        """The fusion of the last tick that closed, once it is done."""
        return self._life.outcome

    @property
    def measurements(self) -> list[Measurement]:
        """The robot's own measurements in the last tick that closed."""
        return list(self._life.buffer.taken)

    @property
    def noise_factors(self) -> dict[str, float]:
        """The factor by which each input's deviation was raised in the last tick, if it was."""
        return self._life.self_check.factors
