"""A report's bytes in pieces that each fit one packet, and their reassembly across repeats."""

import struct
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import xor

from oci_fusion.conversion.codecs.checks import limit
from oci_fusion.conversion.messages import Message
from oci_fusion.estimator.health import RefusedError

MAX_REPORT_BYTES = 1 << 20
PIECE = 1024  # bytes; with the longest name and the headers of RTPS, UDP and IP, under 1,400
MAX_WAITING_BYTES = 4 * MAX_REPORT_BYTES
MAX_UNFINISHED = 64  # reports
CHECKED = struct.Struct("<QqIIIH")


def split(data: bytes) -> list[bytes]:
    """The pieces, then their parity, which stands in for any one of them."""
    pieces = [data[start : start + PIECE] for start in range(0, len(data), PIECE)]
    return [*pieces, _parity(pieces)]


def piece_count(size: int) -> int:
    return -(-size // PIECE)


def checksum(robot: str, numbers: Sequence[int], data: bytes) -> int:
    """`numbers` are the incarnation, tick, sequence, size, report_crc and index."""
    return zlib.crc32(robot.encode(errors="replace") + CHECKED.pack(*numbers) + data)


def checked_data(message: Message) -> bytes:
    data = bytes(message.data)
    size = message.size
    count = piece_count(message.size)
    numbers = message.incarnation, message.tick, message.sequence, size, message.report_crc
    limit("bytes", size, MAX_REPORT_BYTES)
    length = size - PIECE * (count - 1) if message.index == count - 1 else min(size, PIECE)
    if not size or message.index > count or len(data) != length:
        raise RefusedError(
            "truncated piece", f"{len(data)} bytes as piece {message.index} of {size}"
        )
    if checksum(message.robot, (*numbers, message.index), data) != message.piece_crc:
        raise RefusedError("damaged piece", "its checksum is wrong")
    return data


@dataclass
class _Unfinished:
    size: int
    crc: int
    pieces: dict[int, bytes] = field(default_factory=dict)


class Reassembly:
    """Holds at most `MAX_UNFINISHED` reports and `MAX_WAITING_BYTES`; the oldest make way."""

    def __init__(self) -> None:
        self._unfinished: dict[tuple[str, int, int], _Unfinished] = {}
        self.repeated = 0

    @property
    def waiting_bytes(self) -> int:
        return sum(each.size for each in self._unfinished.values())

    def add(self, message: Message, data: bytes) -> bytes | None:
        """Returns the whole report once this piece completes it."""
        key = (message.robot, message.incarnation, message.tick)
        count = piece_count(message.size)
        report = self._unfinished.get(key)
        if report is None:
            report = self._unfinished[key] = _Unfinished(message.size, message.report_crc)
            while len(self._unfinished) > MAX_UNFINISHED or self.waiting_bytes > MAX_WAITING_BYTES:
                del self._unfinished[next(iter(self._unfinished))]
        if (report.size, report.crc) != (message.size, message.report_crc):
            raise RefusedError("mismatched piece", f"{message.robot} sent two reports on one tick")
        self.repeated += message.index in report.pieces
        report.pieces.setdefault(message.index, data)
        if len(report.pieces) < count:
            return None
        del self._unfinished[key]
        missing = _parity(report.pieces.values()) if count in report.pieces else b""
        whole = b"".join(report.pieces.get(index, missing) for index in range(count))[: report.size]
        if zlib.crc32(whole) != report.crc:
            raise RefusedError("mismatched piece", "the pieces do not make up their report")
        return whole


def _parity(pieces: Collection[bytes]) -> bytes:
    combined = reduce(xor, (int.from_bytes(piece, "little") for piece in pieces))
    return combined.to_bytes(max(map(len, pieces)), "little")
