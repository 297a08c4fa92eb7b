"""A compact report's bytes. docs/compact_report.md lists the fields in the order used here."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oci_fusion.conversion.codecs.checks import (
    limit,
    require_members,
    require_names,
    require_same_datum,
    require_same_team,
    values_of_kind,
    within_tick,
)
from oci_fusion.conversion.codecs.coarse import read_coarse, write_coarse
from oci_fusion.conversion.codecs.rounding import read_bound, recipe_rounding, write_bound
from oci_fusion.conversion.codecs.sections import read_sections, write_sections
from oci_fusion.conversion.codecs.streams import StreamReader, StreamWriter
from oci_fusion.estimator.health import RefusedError
from oci_fusion.estimator.report import (
    MAX_MEASUREMENTS,
    SLOTS,
    Belief,
    Frame,
    LatestNoise,
    MeasurementBatch,
    Name,
    Private,
    Report,
    Tag,
)
from oci_fusion.models.motion import ConstantVelocityMotion, Motion
from oci_fusion.models.state import NOTHING
from oci_fusion.settings.robot import (
    MAX_AUGMENTED,
    MAX_NEIGHBORS,
    MAX_REMEMBERED,
    MAX_REMEMBERED_AUGMENTED,
    Settings,
)

VERSION = 3  # the layout that is written. Stored bags may hold the two before it.
COARSE_VERSION = 2
Losses = dict[str, float]  # the share of packets that the sender misses, by neighbour


def pack_report(settings: Settings, report: Report, losses: Losses, share: float = 0.0) -> bytes:
    """Returns the bytes of a report. Rounding may enlarge the bound block by a `share`."""
    out = StreamWriter()
    out.integers(VERSION, settings.period_ns, settings.space.dof, report.tick, report.sent)
    out.texts([settings.pose_space, settings.map_frame])
    _write_names(out, [report.name])
    out.integers(bool(settings.datum))
    out.doubles(np.array(settings.datum))
    _write_belief(out, report.belief, report.tick, share)
    out.integers(report.uses_constant_velocity)
    write_sensors(out, report)
    out.texts([robot for robot, _ in report.earlier_ranges])
    out.doubles(np.array([time for _, time in report.earlier_ranges]))
    out.texts(list(losses))
    out.integers(*(round(1000 * loss) for loss in losses.values()))
    _write_frame(out, report)
    write_sections(out, report)
    return out.finish()


def write_sensors(out: StreamWriter, report: Report) -> None:
    motion = report.motion
    out.doubles(motion.twists, motion.noise, motion.drift, motion.augmented_jacobian)
    out.texts([batch.kind for batch in report.observations])
    for batch in report.observations:
        out.texts(batch.targets)
        out.integers(batch.values.shape[1])
        out.doubles(*batch[2:])


def unpack_report(settings: Settings, data: bytes) -> tuple[Report, Losses]:
    source = StreamReader(data)
    version, period, dof, tick, sent = source.integers(5)
    if not 1 <= version <= VERSION:
        raise RefusedError("other version", f"layout {version}; this release reads 1 to 3")
    texts = source.texts("settings", 2)
    names = _read_names(source, "senders", 1)
    if len(texts) != 2 or not names:
        raise RefusedError("wrong length", "the sender or its settings are missing")
    require_same_team(settings, names[0].robot, period, texts[0], dof, texts[1])
    datum = source.doubles(3 if source.integers(1)[0] else 0)
    require_same_datum(settings, names[0].robot, tuple(datum.tolist()))
    belief = _read_belief(source, names[0], tick, dof, version >= COARSE_VERSION)
    augmented = len(belief.augmented)
    slots = (SLOTS, dof)
    uses_constant_velocity = version >= COARSE_VERSION and source.integers(1)[0]
    if uses_constant_velocity and augmented < dof:
        raise RefusedError("wrong length", "a robot without odometry lacks the states of its rates")
    parts = (source.doubles(*slots, *more) for more in ((), (dof,), (dof,), (augmented,)))
    motion = (ConstantVelocityMotion if uses_constant_velocity else Motion)(*parts)
    kinds = source.texts("observation batches", MAX_MEASUREMENTS)
    batches = tuple(
        _read_batch(source, settings, names[0], kind, augmented, version) for kind in kinds
    )
    limit("observations", sum(len(batch.targets) for batch in batches), MAX_MEASUREMENTS)
    ranged = source.texts("earlier ranges", MAX_MEASUREMENTS)
    ranges = tuple(zip(ranged, source.doubles(len(ranged)).tolist(), strict=True))
    heard = source.texts("links", MAX_NEIGHBORS)
    shares = (min(max(each / 1000, 0.0), 1.0) for each in source.integers(len(heard)))
    losses = dict(zip(heard, shares, strict=True))
    report = Report(names[0], tick, sent, belief, motion, batches, ranges)
    if version == VERSION:
        report = read_sections(source, _read_frame(source, report))
    source.require_end()
    require_names([*losses, *(robot for robot, _ in ranges)])
    return report, losses


def _write_frame(out: StreamWriter, report: Report) -> None:
    frame = report.frame
    out.texts([frame.robot] if frame.robot else [])
    out.integers(frame.born, frame.level, frame.by_odometry, report.retired, report.home)


def _read_frame(source: StreamReader, report: Report) -> Report:
    robots = source.texts("frames", 1)
    require_names(robots)
    born, level, by_odometry, retired, home = source.integers(5)
    if not robots:
        return replace(report, home=home) if home else report
    frame = Frame(robots[0], born, bool(level), bool(by_odometry))
    return replace(report, frame=frame, retired=bool(retired), home=home)


def _write_names(out: StreamWriter, names: Sequence[Name]) -> None:
    out.texts([name.robot for name in names])
    out.integers(*(name.incarnation - (name.incarnation >> 63 << 64) for name in names))


def _read_names(source: StreamReader, what: str, most: int) -> tuple[Name, ...]:
    robots = source.texts(what, most)
    require_names(robots)
    return tuple(map(Name, robots, (each % (1 << 64) for each in source.integers(len(robots)))))


def _write_belief(out: StreamWriter, belief: Belief, tick: int, share: float) -> None:
    news = belief.news or LatestNoise(tick)
    private = belief.private
    rounding = recipe_rounding(belief)
    _write_names(out, belief.members)
    out.integers(*(augmented for _, augmented in belief.member_augmented))
    out.integers(*belief.noise_sizes, *belief.bias_sizes)
    _write_names(out, [tag.name for tag in belief.remembered])
    out.integers(*(tick - tag.tick for tag in belief.remembered), *belief.recalled.values())
    out.texts([robot for robot, _ in news.absent])
    out.integers(*(tick - last for _, last in news.absent), tick - news.default)
    out.texts([name for name, _ in belief.augmented_names])
    out.integers(
        *(size for _, size in belief.augmented_names), tick - private.since if private else 0
    )
    out.doubles(np.array(rounding), belief.pose, belief.augmented, belief.process_noise)
    # What is inherited by the rounded recipe differs from the true one by the rounding.
    inherited = (1 + rounding) * (belief.inherited_bound + rounding * belief.bound)
    *noise, block = (private.noise, private.rest) if private else (belief.joint_bound,)
    for bound in (belief.bound, belief.previous_bound, inherited, *noise):
        write_bound(out, bound)
    write_coarse(out, block, share)
    out.singles(belief.transition.T, belief.noise_gain.T, belief.bias_gain.T)


def _read_belief(source: StreamReader, name: Name, tick: int, dof: int, coarse: bool) -> Belief:
    members = _read_names(source, "members", MAX_NEIGHBORS + 1)
    augmented_sizes, noise_sizes, bias_sizes = (
        tuple(source.integers(len(members))) for _ in range(3)
    )
    require_members(name, members, (0, *noise_sizes, *bias_sizes), dof)
    limit("extra states", max(augmented_sizes), MAX_AUGMENTED)
    names = _read_names(source, "remembered errors", MAX_REMEMBERED)
    remembered = tuple(map(Tag, names, (tick - age for age in source.integers(len(names)))))
    old_augmented = tuple(source.integers(len(names)))
    limit("remembered extra states", sum(old_augmented), MAX_REMEMBERED_AUGMENTED)
    absent = source.texts("absent robots", 4 * MAX_REMEMBERED)
    require_names(absent)
    *last_news, default = (tick - age for age in source.integers(len(absent) + 1))
    blocks = source.texts("extra states", MAX_AUGMENTED)
    *block_sizes, private_ticks = source.integers(len(blocks) + 1)
    augmented = sum(block_sizes)
    earlier = augmented_sizes[members.index(name)]
    limit("extra states", augmented, MAX_AUGMENTED)
    tags = {*remembered, *(Tag(each, tick - 2) for each in members)}
    if (
        min(
            *augmented_sizes, *old_augmented, *noise_sizes, *bias_sizes, *block_sizes, private_ticks
        )
        < 0
        or not (augmented >= earlier if coarse else augmented == earlier)
        or len(tags) < len(members) + len(remembered)
        or (private_ticks and len(members) > 1)
    ):
        raise RefusedError(
            "wrong length", "sizes contradict each other, or an error is named twice"
        )
    size = dof + augmented
    stacked = dof * len(members) + sum(augmented_sizes)
    rounding = float(source.doubles())
    pose = source.doubles(dof)
    values = source.doubles(augmented)
    process_noise = source.doubles(augmented)
    if rounding < 0 or (process_noise < 0).any():
        raise RefusedError("indefinite covariance", "a variance is negative")
    bound, previous, inherited = (read_bound(source, n) for n in (size, dof + earlier, size))
    noise = read_bound(source, dof + earlier) if private_ticks else None
    private = None
    rows = stacked + dof * len(remembered) + sum(old_augmented)
    joint, coarseness = read_coarse(source, rows) if coarse else (read_bound(source, rows), 0.0)
    if noise is not None:
        private = Private(tick - private_ticks, noise, joint)
        joint = joint.copy()
        joint[: len(noise), : len(noise)] += noise
    F, G, U = (source.singles(n, size).T for n in (stacked, sum(noise_sizes), sum(bias_sizes)))
    belief = Belief(
        pose=pose,
        bound=bound,
        inherited_bound=inherited,
        previous_bound=previous,
        members=members,
        joint_bound=joint,
        transition=F,
        noise_gain=G,
        noise_sizes=noise_sizes,
        bias_gain=U,
        bias_sizes=bias_sizes,
        augmented_sizes=augmented_sizes,
        augmented_names=tuple(zip(blocks, block_sizes, strict=True)),
        augmented=values,
        process_noise=process_noise,
        remembered=remembered,
        remembered_augmented=old_augmented,
        private=private,
        news=LatestNoise(default, tuple(zip(absent, last_news, strict=True))),
        rounding=rounding,
        coarseness=coarseness,
    )
    _ = belief.whiteners  # refuses a bound that is singular
    return belief


def _read_batch(
    source: StreamReader, settings: Settings, name: Name, kind: str, augmented: int, version: int
) -> MeasurementBatch:
    targets = tuple(source.texts("observations", MAX_MEASUREMENTS))
    stated = source.integers(1)[0] if version == VERSION else None
    size = values_of_kind(settings, name, kind, targets, stated)
    count = len(targets)
    dof = settings.space.dof
    times = within_tick(source.doubles(count))
    shapes = (dof,), (dof,), (size,), (size, size), (), (), ()
    arrays = [source.doubles(count, *shape) for shape in shapes]
    augmented_jacobian = source.doubles(count, size, augmented) if augmented else NOTHING
    return MeasurementBatch._make((kind, targets, times, *arrays, augmented_jacobian))
