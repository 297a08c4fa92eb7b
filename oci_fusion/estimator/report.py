"""What a robot knows after a tick, and what it tells its neighbours about the next one.

`e_j[k]` is robot j's error after fusion k. `v_j[k]` is its fresh noise in tick k: white, of unit
variance and independent of everything else. `c_j[k]` is the rest of its sensors' error: of
covariance at most I, and correlated with anything. Each fusion has an exact recipe:

    e_j[k] = sum_l (F_jl e_l[k-1] + G_jl v_l[k] + U_jl c_l[k])

The part of an error that comes from the listed landmarks is kept apart, and is not in e.
"""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np

from oci_fusion.estimator.health import RefusedError
from oci_fusion.models.map_errors import EXACT_MAP, MapErrors
from oci_fusion.models.motion import ConstantVelocityMotion, Motion, own_twist
from oci_fusion.models.sensor_errors import reply_index
from oci_fusion.models.spaces import PoseSpace, transposed
from oci_fusion.models.state import NOTHING, STILL, GaussMarkov, NamedSizes
from oci_fusion.solver.linalg import Array, whitener

SLOTS = 4  # equal parts of a tick, each with its own odometry
MAX_MEASUREMENTS = 64  # in one report
AUGMENTED_WORTH = 0.05  # of an augmented state's variance, beside one of the pose's
MAX_NAMED = 64  # robots in all the recipes of one fusion

MAX_VOTES = 16  # in one report
MAX_ALTERNATIVES = 8  # likewise, and as many reminders
NEVER = -1  # in place of a tick
LATELY = 20  # ticks

Ranges = tuple[tuple[str, float], ...]  # the robot ranged to, and the time in ticks


class Name(NamedTuple):
    """Whose errors. A robot that restarts takes a new incarnation, so a name is never reused."""

    robot: str
    incarnation: int


class Tag(NamedTuple):
    """One error: that of a robot's state after the fusion of a tick."""

    name: Name
    tick: int


@dataclass(frozen=True)
class Frame:
    """The frame of a pose: the map, or one that has its origin where a robot started."""

    robot: str = ""  # that started it; none for the map
    born: int = 0  # on that robot's clock, so that a robot that restarts makes another frame
    level: bool = True  # its z axis points up
    by_odometry: bool = True  # that robot has odometry, so its path can be related to others'
    offset: int = field(default=0, compare=False)  # from `born` to that moment in team time

    def outranks(self, other: "Frame") -> bool:
        """Returns whether robots should leave the other frame for this one.

        A fixed order that every robot works out alike, so merges cannot cycle. Among equals the
        oldest wins, so a robot that starts late never moves a team.
        """
        ours, theirs = (
            (bool(each.robot), not each.level, not each.by_odometry, each.born + each.offset)
            for each in (self, other)
        )
        return self != other and (ours, self.robot) < (theirs, other.robot)

    def shifted(self, step: int) -> "Frame":
        """Returns the same frame after a step of team time."""
        return replace(self, offset=self.offset + step) if self.robot else self

    def name(self, map_frame: str, retired: bool = False) -> str:
        """Returns the frame's name on tf.

        A frame is `retired` once its robot has restarted, and uses that name for a new one.
        """
        suffix = f"_{self.born // 10**9}" if retired else ""
        return f"{self.robot}/{map_frame}{suffix}" if self.robot else map_frame


MAP_FRAME = Frame()


class DeadReckoned(NamedTuple):
    """A robot's path through one tick by its odometry alone, in a frame that no correction moves.

    Errors are taken at that frame's origin, where they add up. So any two reports give the motion
    between them and its error, whatever was lost or merged meanwhile.
    """

    since: int  # the tick in which that frame began
    poses: Array  # (slots + 1, dof): at the edges of the slots
    white: Array  # (2, dof, dof): the covariance so far, at the tick's start and at its end
    shared: Array  # (2, dof, columns): likewise, a factor on one unit error that lasts


class Private(NamedTuple):
    """A robot that hears nobody knows that its own noise since then is independent of the rest."""

    since: int  # the first tick of that noise
    noise: Array  # its covariance, as part of the robot's error in the joint bound
    rest: Array  # the joint bound without it


class LatestNoise(NamedTuple):
    """The last tick of each robot's noise that can have reached this one, by any way.

    It is the *news* that a report gives of each robot, and it guards that robot's private noise.
    """

    default: int
    absent: tuple[tuple[str, int], ...] = ()

    def of(self, robot: str) -> int:
        return next((tick for name, tick in self.absent if name == robot), self.default)


@dataclass(frozen=True)
class Belief:
    """The outcome of fusion k at robot j. Errors are those of whole states, the pose first."""

    pose: Array
    bound: Array  # on e_j[k]
    inherited_bound: Array  # on its F and U terms alone
    previous_bound: Array  # on e_j[k-1]
    members: tuple[Name, ...]  # the robots l that it heard, itself included
    joint_bound: Array  # on the members' e_l[k-1], then on the remembered errors
    transition: Array  # F
    noise_gain: Array  # G
    noise_sizes: tuple[int, ...]  # its columns for each member
    bias_gain: Array  # U
    bias_sizes: tuple[int, ...]
    augmented_sizes: tuple[int, ...] = ()  # each member's states after the pose; none if empty
    augmented_names: NamedSizes = ()  # this robot's own blocks after the pose
    augmented: Array = field(default_factory=NOTHING.copy)  # their values
    # And the variances of their fresh noise.
    process_noise: Array = field(default_factory=NOTHING.copy)
    remembered: tuple[Tag, ...] = ()
    remembered_augmented: tuple[int, ...] = ()  # the states after the pose in each; none if empty
    private: Private | None = None
    news: LatestNoise | None = None  # None: anything up to now
    rounding: float = 0.0  # the recipe misses by an error of at most rounding^2 times `bound`
    coarseness: float = 0.0  # the share by which rounding may have changed the joint bound
    map_errors: MapErrors = EXACT_MAP  # the rest of its state's error

    @staticmethod
    def starting(
        name: Name,
        pose: Array,
        bound: Array,
        independent: bool,
        augmented_names: NamedSizes = (),
        augmented: Array = NOTHING,
    ) -> "Belief":
        """Returns the first belief of an incarnation.

        The first error is fresh noise if independent, else a bounded error like any other.
        """
        size = len(bound)
        nothing = np.zeros((len(bound), 0))
        noise = np.linalg.cholesky(bound) if independent else nothing
        return Belief(
            pose=pose,
            bound=bound,
            inherited_bound=bound,
            previous_bound=bound,
            members=(name,),
            joint_bound=bound,
            transition=np.zeros((size, size)) if independent else np.eye(size),
            noise_gain=noise,
            noise_sizes=(noise.shape[1],),
            bias_gain=nothing,
            bias_sizes=(0,),
            augmented_sizes=(len(augmented),),
            augmented_names=augmented_names,
            augmented=augmented,
            process_noise=np.zeros(len(augmented)),
        )

    def renewed(self, renewal: GaussMarkov) -> "Belief":
        """Returns the belief after a change of its augmented states, before it is reported. The
        recipe stays exact, since that change is linear and its noise is fresh."""
        kept = renewal.factors(len(self.bound))[:, None]
        noiseless = renewal._replace(variance=1e-10 * renewal.variance)
        return replace(
            self,
            bound=renewal.bound(self.bound),
            inherited_bound=noiseless.bound(self.inherited_bound),
            transition=kept * self.transition,
            noise_gain=kept * self.noise_gain,
            bias_gain=kept * self.bias_gain,
            map_errors=self.map_errors.mapped(np.diagflat(kept)),
            augmented=renewal.values(self.augmented),
            process_noise=renewal.decay**2 * self.process_noise + renewal.variance,
        )

    @property
    def scales(self) -> Array:
        """Variances by which its states compare. The pose matters most."""
        is_pose = np.arange(len(self.bound)) < len(self.pose)
        return self.bound.diagonal() / np.where(is_pose, 1.0, AUGMENTED_WORTH)

    @cached_property
    def whole_bound(self) -> Array:
        """On the whole error of its state, with that of the map."""
        return self.bound + self.map_errors.bound(self.scales)

    @property
    def pose_bound(self) -> Array:
        return self.whole_bound[: len(self.pose), : len(self.pose)]

    @cached_property
    def member_augmented(self) -> tuple[tuple[Name, int], ...]:
        return tuple(zip(self.members, self.augmented_sizes or repeat(0), strict=False))

    @cached_property
    def recalled(self) -> dict[Tag, int]:
        """Each remembered error, with the number of its augmented states that the block holds."""
        return dict(zip(self.remembered, self.remembered_augmented or repeat(0), strict=False))

    @cached_property
    def reply_offset(self) -> int | None:
        """Which of its augmented states lengthens the ranges that others measure to this robot."""
        return reply_index(self.augmented_names)

    @property
    def member_bound(self) -> Array:
        size = self.transition.shape[1]
        return self.joint_bound[:size, :size]

    def block_rows(self, kept: Collection[Tag]) -> Array:
        """Flags the rows of the joint bound that are the members' or these errors'."""
        sizes = [len(self.pose) + augmented for augmented in self.recalled.values()]
        flags = [tag in kept for tag in self.remembered]
        return np.repeat([True, *flags], [self.transition.shape[1], *sizes])

    @cached_property
    def whiteners(self) -> dict[str, Array]:
        whiteners = {}
        for name in ("bound", "inherited_bound", "previous_bound", "joint_bound"):
            whiten = whitener(getattr(self, name))
            if whiten is None:
                raise RefusedError("indefinite covariance", f"{name} is not positive definite")
            whiteners[name] = whiten
        return whiteners


def augmented_root(belief: Belief) -> Array:
    """Returns a Cholesky factor of the bound on the augmented states."""
    dof = len(belief.pose)
    return np.linalg.cholesky(belief.whole_bound[dof:, dof:])


class MeasurementBatch(NamedTuple):
    """Measurements of one kind. Every field after `kind` has one entry for each."""

    kind: str
    targets: tuple[str, ...]  # a robot, or "" for the map and its landmarks
    times: Array  # share of the tick that had passed; 0 for a late measurement
    mountings: Array  # pose of the sensor on the observer
    target_poses: Array  # pose of the tag on the target robot, or of the landmark in the map
    values: Array
    whiteners: Array
    gates: Array  # the largest squared Mahalanobis distance accepted
    noise_scales: Array  # whitened error = noise_scale * (part of v) + bias_scale * (part of c)
    bias_scales: Array
    # The values' error by that of the observer's augmented states.
    augmented_jacobian: Array = NOTHING

    def padded(self, augmented: int) -> "MeasurementBatch":
        """Returns the batch with columns for this many augmented states, so that batches can be
        joined.
        """
        if not augmented:
            return self
        augmented_jacobian = np.zeros((*self.values.shape, augmented))
        augmented_jacobian[..., : self.augmented_jacobian.shape[-1]] = self.augmented_jacobian
        return self._replace(augmented_jacobian=augmented_jacobian)

    def with_white_error(self, factors: Array) -> "MeasurementBatch":
        """Multiplies each measurement's white variance by its factor. The gate stays as it is."""
        return self._replace(noise_scales=self.noise_scales * np.sqrt(factors))

    def with_correlated_error(self, added: Array) -> "MeasurementBatch":
        """Adds a correlated error to the measurements.

        `added` bounds one more error of each measurement, whitened, that may be correlated with
        anything but the measurement's own noise. The measurements are whitened again by both
        errors, so the gate widens. One scale for each error must then cover all of a measurement's
        values.
        """
        spreads, axes = np.linalg.eigh(added)
        spreads = np.maximum(spreads, 0.0)
        measured = np.any(self.whiteners, axis=2)
        again = (axes / np.sqrt(1.0 + spreads)[:, None]) @ transposed(axes) * measured[..., None]
        least = spreads[np.arange(len(added)), (~measured).sum(1)]
        own = np.sqrt(1.0 / (1.0 + least))
        new = np.sqrt(spreads[:, -1] / (1.0 + spreads[:, -1]))
        return self._replace(
            whiteners=again @ self.whiteners,
            noise_scales=own * self.noise_scales,
            bias_scales=own * self.bias_scales + new,
        )

    def subset(self, chosen: Array) -> "MeasurementBatch":
        kind, targets, *arrays = self
        kept: list[Any] = [part[chosen] if len(part) else part for part in arrays]
        return MeasurementBatch(kind, tuple(compress(targets, chosen)), *kept)


class Changes(NamedTuple):
    """What the sender did to a tick's inputs, so that neighbours can judge them as they came."""

    step: Array = NOTHING  # by which it moved its estimate in the first slot, along its own axes
    noise_shares: Array = NOTHING  # of each value's variance, that the measurement came with


class Vote(NamedTuple):
    """What the sender knows of a robot to which a chain of agreeing measurements ties it."""

    agreed: int  # the last tick since which that whole chain has agreed
    placed: int  # likewise with a source of the map at its far end


class Alternative(NamedTuple):
    """Another pose that the sender may have at the start of the tick."""

    origin: int  # the key of the robot that raised this hypothesis
    cause: int
    renewed: int  # the tick in which that robot last held it
    of_map: int  # the independent sources of the map that support it
    pose: Array
    covariance: Array


class Reminder(NamedTuple):
    """Where a robot was before it restarted."""

    incarnation: int  # the lowest 32 bits of its new one
    born: int  # the tick since which its old pose had run
    seen: Array  # the first pose that it has reported since
    pose: Array  # and where it may have been then
    covariance: Array


def key_of(robot: str) -> int:
    """Returns the number that stands for a robot's name in a report."""
    return zlib.crc32(robot.encode())


class Standing(NamedTuple):
    """The evidence for the sender's pose, and its doubts."""

    born: int = NEVER  # the tick since which that pose has run, in it or in robots that agree
    votes: Mapping[int, Vote] = {}  # by each robot's key
    alternatives: tuple[Alternative, ...] = ()
    reminders: tuple[Reminder, ...] = ()
    # It may be far off, and what agrees does not place it. Those measurements may agree by chance.
    is_lost: bool = False


class TimeBase(NamedTuple):
    """The name of a team time."""

    born: int  # in that time
    founder: int  # the key of the robot whose clock it began with


class Timing(NamedTuple):
    """What keeps the sender's time and its neighbours' together."""

    base: TimeBase
    lead: int  # what the team has added to its clock
    lag: int  # for which its ticks wait
    echoes: Mapping[
        int, int
    ]  # the least of arrival less sending from each neighbour, without leads


@dataclass(frozen=True)
class Report:
    """Robot j's one broadcast for tick k."""

    name: Name
    tick: int
    sent: int
    belief: Belief  # of tick k-1
    motion: Motion
    observations: tuple[MeasurementBatch, ...]
    earlier_ranges: Ranges = ()  # of tick k-1, so the times are not positive
    # Of its augmented states in this tick; no neighbour needs it.
    process_model: GaussMarkov = STILL
    renewal: GaussMarkov = STILL  # of those states, which `belief` holds already; likewise
    sudden: GaussMarkov = STILL  # the part of that which is a true change; likewise
    # The gain of its augmented states on its motion's noise, if any. No neighbour needs that
    # either.
    shared_noise: Array = field(default_factory=NOTHING.copy)
    # The covariance inflation: what relative poses must cover beyond the bound on its pose.
    inflation: Array = field(default_factory=NOTHING.copy)
    frame: Frame = MAP_FRAME  # of its pose
    retired: bool = False  # whether its sender knows that frame to be
    home: int = 0  # when the sender's own frame was born; 0 if it has none
    path: DeadReckoned | None = None  # if a robot may have to start from a pose relative to it
    changes: Changes = field(default_factory=Changes)
    map_errors: MapErrors = EXACT_MAP  # of all its observed values, whitened
    standing: Standing = field(default_factory=Standing)
    timing: Timing | None = None  # reports of release 0.4 and before have none

    @property
    def holds_its_place(self) -> bool:
        """Whether the sender has odometry, or has lately had a source of the map of its own."""
        vote = self.standing.votes.get(key_of(self.name.robot))
        is_placed = vote is not None and vote.placed >= max(self.tick - LATELY, 0)
        return is_placed or not self.uses_constant_velocity

    @property
    def uses_constant_velocity(self) -> bool:
        """Whether its sender has no odometry, and moves by the constant-velocity model."""
        return isinstance(self.motion, ConstantVelocityMotion)

    def own_twist(self, space: PoseSpace) -> Array:
        """Returns the twist over the whole tick, along the robot's own axes."""
        return own_twist(space, self.motion, self.belief.pose)

    def news_of(self, robot: str) -> int:
        return self.belief.news.of(robot) if self.belief.news else self.tick

    @cached_property
    def observed_values(self) -> int:
        return sum(batch.values.size for batch in self.observations)

    @cached_property
    def has_bias(self) -> bool:
        return bool(self.motion.drift.any()) or any(
            batch.bias_scales.any() for batch in self.observations
        )
