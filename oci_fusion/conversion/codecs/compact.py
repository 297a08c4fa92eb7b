"""Reports as `oci_fusion/ReportPiece`."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from oci_fusion.conversion.codecs.coarse import shares_for
from oci_fusion.conversion.codecs.layout import (
    Losses,
    pack_report,
    unpack_report,
)
from oci_fusion.conversion.codecs.loss import LossMeter
from oci_fusion.conversion.codecs.pieces import Reassembly, checked_data, checksum, split
from oci_fusion.conversion.messages import Make, Message
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import Belief, Report
from oci_fusion.models.bounds import rounded_up
from oci_fusion.settings.checks import is_name
from oci_fusion.settings.parameters import settings_from
from oci_fusion.settings.robot import MAX_NEIGHBORS, Settings

PIECE_TYPE = "oci_fusion/msg/ReportPiece"


class CompactCodec:
    """One robot's end of the radio. It keeps the pieces of reports that are not yet complete."""

    def __init__(self, settings: Settings, health: Health) -> None:
        self._settings = settings
        self._health = health
        self._meter = LossMeter()
        self._reassembly = Reassembly()
        self._unpack = partial(unpack_report, settings)
        self._report: Report | None = None
        self._pieces: list[bytes] = []
        self._sequence = self._size = self._crc = self._left = self._repeated = 0

    @property
    def statistics(self) -> dict[str, str]:
        links = sorted(self._meter.links.items())
        return {
            **{f"loss from {robot}": f"{link.loss:.3f}" for robot, link in links},
            **{
                f"loss to {r}": f"{link.theirs:.3f}" for r, link in links if link.theirs is not None
            },
            "pieces repeated": str(self._repeated + self._reassembly.repeated),
        }

    def share_work(self, team: Sequence["CompactCodec"]) -> None:
        """Lets the codecs of a simulated team decode each report once."""
        unpack = lru_cache(2 * len(team))(self._unpack)
        for codec in team:
            codec._unpack = unpack  # type: ignore[assignment]

    def encode(self, make: Make, report: Report, sent: int | None = None) -> list[Message]:
        """Returns the pieces of one transmission. A repeat passes the same report again. `sent` is
        the team time at which it leaves, if that is later than when it was made."""
        if report is not self._report:
            self._pack(report if sent is None else replace(report, sent=sent))
            self._report = report
        self._left -= 1
        pieces = []
        for index, data in enumerate(self._pieces if self._left >= 0 else ()):
            self._sequence = (self._sequence + 1) % (1 << 32)
            numbers = {
                "incarnation": report.name.incarnation,
                "tick": report.tick,
                "sequence": self._sequence,
                "size": self._size,
                "report_crc": self._crc,
                "index": index,
            }
            crc = checksum(report.name.robot, list(numbers.values()), data)
            content = np.frombuffer(data, np.uint8)
            pieces.append(
                make(PIECE_TYPE, robot=report.name.robot, piece_crc=crc, data=content, **numbers)
            )
        return pieces

    def decode(self, message: Message, wanted: bool = True) -> Report | None:
        """Returns the report that this piece completes, if `wanted`. Raises `RefusedError`."""
        data = checked_data(message)
        own = self._settings.robot_name
        if message.robot != own and is_name(message.robot):
            self._meter.count(message.robot, message.sequence, message.tick)
            self._repeated += not wanted
        whole = self._reassembly.add(message, data) if wanted else None
        if whole is None:
            return None
        report, losses = self._unpack(whole)
        if (*report.name, report.tick) != (message.robot, message.incarnation, message.tick):
            raise RefusedError("mismatched piece", "the report is not the one that its pieces name")
        link = self._meter.links.get(message.robot)
        if link:
            link.theirs = losses.get(own)
        return report

    def _pack(self, report: Report) -> None:
        losses = self._meter.losses(report.tick)
        worst = sorted(losses, key=lambda robot: -losses[robot])[:MAX_NEIGHBORS]
        data = self._bytes(report, {robot: losses[robot] for robot in sorted(worst)})
        self._size = len(data)
        self._crc = zlib.crc32(data)
        *self._pieces, parity = split(data)
        self._left = self._meter.transmissions(len(self._pieces), 1 + self._settings.report_repeats)
        if self._left > 1 and len(self._pieces) > 1:
            self._pieces.append(parity)

    def _bytes(self, report: Report, losses: Losses) -> bytes:
        settings = self._settings
        data = b""
        for belief, share in _ever_smaller(report.belief):
            sent = report if belief is report.belief else replace(report, belief=belief)
            data = pack_report(settings, sent, losses, share)
            if len(data) <= settings.max_report_bytes:
                return data
        detail = (
            f"{len(data)} bytes with nothing remembered; raise max_report_bytes, "
            "lower max_neighbors, or calibrate less"
        )
        self._health.note(settings.topic_of(settings.robot_name), "report too large", detail)
        return data


def decode_compact_report(
    settings: Settings | Mapping[str, Any], pieces: Iterable[Message]
) -> Report:
    """Returns the first report that these `ReportPiece` messages complete, in any order.

    `settings` are the parameters of any robot of the team. It reads layouts 1 to 3, and raises
    `RefusedError`.
    """
    if isinstance(settings, Mapping):
        settings = settings_from({"robot_name": "reader", **settings})
    codec = CompactCodec(settings, Health())
    for piece in pieces:
        report = codec.decode(piece)
        if report is not None:
            return report
    raise RefusedError("incomplete", "pieces are missing")


def _ever_smaller(belief: Belief) -> Iterator[tuple[Belief, float]]:
    """Yields what may be sent, each with the share by which rounding may enlarge its block."""
    *finer, coarsest = shares_for(len(belief.joint_bound))
    yield from ((belief, share) for share in finer)
    yield from ((each, coarsest) for each in _forgetting(belief))


def _forgetting(belief: Belief) -> Iterator[Belief]:
    """Yields the belief, and then each time without the older half of its remembered errors. Its
    sender still remembers all."""
    yield belief
    while belief.remembered:
        tags = belief.remembered
        newest = sorted(tags, key=lambda tag: -tag.tick)[: len(tags) // 2]
        recalled = {tag: augmented for tag, augmented in belief.recalled.items() if tag in newest}
        kept = np.ix_(*[belief.block_rows(newest)] * 2)
        private = belief.private
        belief = replace(
            belief,
            joint_bound=rounded_up(belief.joint_bound[kept]),
            remembered=tuple(recalled),
            remembered_augmented=tuple(recalled.values()),
            private=private and private._replace(rest=rounded_up(private.rest[kept])),
        )
        yield belief
