"""Reports as `oci_fusion/ReportPiece`."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import cast

import numpy as np

from oci_fusion.conversion.codecs.base import Codec
from oci_fusion.conversion.codecs.coarse import shares_for
from oci_fusion.conversion.codecs.forgetting import forgetting
from oci_fusion.conversion.codecs.layout import (
    COARSE_VERSION,
    NEWEST_VERSION,
    VERSION,
    Losses,
    pack_report,
    unpack_report,
)
from oci_fusion.conversion.codecs.loss import LossMeter
from oci_fusion.conversion.codecs.older_nodes import for_layout_1, for_layout_2
from oci_fusion.conversion.codecs.pieces import Reassembly, checked_data, checksum, split
from oci_fusion.conversion.messages import Make, Message
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import Belief, Report
from oci_fusion.settings.checks import is_name
from oci_fusion.settings.robot import MAX_NEIGHBORS, Settings

PIECE_TYPE = "oci_fusion/msg/ReportPiece"


class CompactCodec(Codec):
    """Writes layout 1, which nodes of release 0.2 read. It reads every layout."""

    kind, version = PIECE_TYPE, VERSION

    def __init__(self, settings: Settings, health: Health) -> None:
        super().__init__(settings, health)
        self._meter, self._reassembly = LossMeter(), Reassembly()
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

    def topic(self, robot: str) -> str:
        suffix = "" if self.version == VERSION else self.version
        return f"{self.settings.topic_of(robot)}/compact{suffix}"

    def reads(self, message: Message) -> bool:
        return hasattr(message, "piece_crc")

    def share_work(self, team: Sequence[Codec]) -> None:
        unpack = lru_cache(2 * len(team))(self._unpack)
        for codec in team:
            cast(CompactCodec, codec)._unpack = unpack  # type: ignore[assignment]

    def encode(self, make: Make, report: Report) -> list[Message]:
        if report is not self._report:
            self._pack(report)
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
        data, own = checked_data(message), self.settings.robot_name
        if message.robot != own and is_name(message.robot):
            self._meter.count(message.robot, message.sequence, message.tick)
            self._repeated += not wanted
        if not wanted or (whole := self._reassembly.add(message, data)) is None:
            return None
        report, losses = self._unpack(whole)
        if (*report.name, report.tick) != (message.robot, message.incarnation, message.tick):
            raise RefusedError("mismatched piece", "the report is not the one that its pieces name")
        if link := self._meter.links.get(message.robot):
            link.theirs = losses.get(own)
        return report

    def _pack(self, report: Report) -> None:
        losses = self._meter.losses(report.tick)
        worst = sorted(losses, key=lambda robot: -losses[robot])[:MAX_NEIGHBORS]
        told = self._as_told(report)
        data = self._bytes(told, {robot: losses[robot] for robot in sorted(worst)}) if told else b""
        self._report, self._size, self._crc = report, len(data), zlib.crc32(data)
        *self._pieces, parity = split(data) if data else [b""]
        self._left = self._meter.transmissions(len(self._pieces), 1 + self.settings.report_repeats)
        if self._left > 1 and len(self._pieces) > 1:
            self._pieces.append(parity)

    def _bytes(self, report: Report, losses: Losses) -> bytes:
        settings, data = self.settings, b""
        for belief, share in self._ever_smaller(report):
            sent = report if belief is report.belief else replace(report, belief=belief)
            data = pack_report(settings, sent, losses, share, self.version)
            if len(data) <= settings.max_report_bytes:
                return data
        if data:
            detail = (
                f"{len(data)} bytes with nothing remembered; raise max_report_bytes, "
                "lower max_neighbors, or calibrate less"
            )
            self.health.note(self.topic(settings.robot_name), "report too large", detail)
        return data

    def _ever_smaller(self, report: Report) -> Iterator[tuple[Belief, float]]:
        """What may be sent, each with the share by which its block may grow."""
        return ((each, 0.0) for each in forgetting(report.belief))

    def _as_told(self, report: Report) -> Report | None:
        """What this layout's readers can take of it."""
        return for_layout_1(report)


class CoarseCodec(CompactCodec):
    """Writes layout 2, which nodes of release 0.3 read."""

    version = COARSE_VERSION

    def _as_told(self, report: Report) -> Report | None:
        return for_layout_2(report)

    def _ever_smaller(self, report: Report) -> Iterator[tuple[Belief, float]]:
        *finer, coarsest = shares_for(len(report.belief.joint_bound))
        yield from ((report.belief, share) for share in finer)
        yield from ((each, coarsest) for each in forgetting(report.belief))


class NewestCodec(CoarseCodec):
    """Writes layout 3."""

    version = NEWEST_VERSION

    def _as_told(self, report: Report) -> Report | None:
        return report


def decode_compact_report(settings: Settings, pieces: Iterable[Message]) -> Report:
    """The first report that these `ReportPiece` messages complete, in any order.

    `settings` are those of any robot of the team. Raises `RefusedError`.
    """
    codec = CompactCodec(settings, Health())
    for piece in pieces:
        if report := codec.decode(piece):
            return report
    raise RefusedError("incomplete", "pieces are missing")
