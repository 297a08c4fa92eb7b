"""Typed values to bytes and back. Values of one type lie together, which deflates well."""

import math
import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from oci_fusion.conversion.codecs.checks import limit
from oci_fusion.conversion.codecs.pieces import MAX_REPORT_BYTES
from oci_fusion.estimator.health import LARGEST, RefusedError
from oci_fusion.models.state import NOTHING
from oci_fusion.solver.linalg import Array

HEADER = struct.Struct("<5I")  # bytes deflated; then counts of integers, doubles, text bytes, flags
WHOLES = struct.Struct("<IB")  # their count, and the bytes of each


class StreamWriter:
    def __init__(self) -> None:
        self._integers: list[int] = []
        self._texts: list[str] = []
        self._doubles: list[Array] = [NOTHING]
        self._singles: list[Array] = [NOTHING]
        self._wholes: list[Array] = [NOTHING]

    def integers(self, *values: int) -> None:
        self._integers += values

    def texts(self, values: Sequence[str]) -> None:
        self._integers.append(len(values))
        self._texts += values

    def doubles(self, *arrays: Array) -> None:
        self._doubles += [each.ravel() for each in arrays]

    def singles(self, *arrays: Array) -> None:
        self._singles += [each.ravel() for each in arrays]

    def wholes(self, *arrays: Array) -> None:
        """Many whole numbers, most of them small. Only layout 2 has any."""
        self._wholes += [each.ravel() for each in arrays]

    def finish(self) -> bytes:
        doubles = np.concatenate(self._doubles)
        singles = np.concatenate(self._singles, dtype="<f4")
        text = "\n".join(self._texts).encode()
        present = singles != 0
        integers = struct.pack(f"<{len(self._integers)}q", *self._integers)
        plain = integers + doubles.astype("<f8").tobytes() + text + np.packbits(present).tobytes()
        deflated = zlib.compress(plain, 1)
        counts = len(self._integers), len(doubles), len(text), len(singles)
        rest = singles[present].tobytes() + _in_planes(np.concatenate(self._wholes))
        return HEADER.pack(len(deflated), *counts) + deflated + rest


class StreamReader:
    """Every number that it gives is finite, and whatever runs short raises `RefusedError`."""

    def __init__(self, data: bytes) -> None:
        try:
            self._unpack(data)
        except (struct.error, zlib.error, UnicodeDecodeError) as error:
            raise RefusedError("unreadable", str(error)) from None
        doubles = self._doubles.values
        singles = self._singles.values
        if not abs(doubles).max(initial=0) < LARGEST**2 > abs(singles).max(initial=0):
            raise RefusedError("not finite", "the report has NaN, infinity or a huge value")
        self.integers: Callable[[int], Sequence[int]] = self._integers.take
        self.wholes: Callable[[int], Array] = self._wholes.take
        self.doubles: Callable[..., Array] = self._doubles.shaped
        self.singles: Callable[..., Array] = self._singles.shaped

    def texts(self, what: str, most: int) -> Sequence[str]:
        (count,) = self._integers.take(1)
        limit(what, count, most)
        return self._texts.take(count)

    def require_end(self) -> None:
        streams = self._integers, self._doubles, self._texts, self._singles, self._wholes
        if any(each.used != each.size for each in streams):
            raise RefusedError("wrong length", "values are left over")

    def _unpack(self, data: bytes) -> None:
        deflated, integers, doubles, letters, flags = HEADER.unpack_from(data)
        text_at = 8 * (integers + doubles)
        size = text_at + letters + (flags + 7) // 8
        singles_at = HEADER.size + deflated
        limit("bytes", size + flags, 2 * MAX_REPORT_BYTES)
        plain = zlib.decompressobj().decompress(data[HEADER.size : singles_at], size + 1)
        if len(plain) != size:
            raise RefusedError("wrong length", "the deflated part is not as long as stated")
        packed = np.frombuffer(plain, np.uint8, offset=text_at + letters)
        present = np.unpackbits(packed, count=flags).view(bool)
        wholes_at = singles_at + 4 * np.count_nonzero(present)
        if len(data) < wholes_at:
            raise RefusedError("wrong length", "the flags do not match the values")
        singles = np.zeros(flags)
        with np.errstate(invalid="ignore"):
            singles[present] = np.frombuffer(data[singles_at:wholes_at], "<f4")
        self._integers = _Stream("integers", struct.unpack_from(f"<{integers}q", plain))
        self._doubles = _Stream("doubles", np.frombuffer(plain[8 * integers : text_at], "<f8"))
        self._texts = _Stream("texts", plain[text_at : text_at + letters].decode().split("\n"))
        self._singles = _Stream("singles", singles)
        self._wholes = _Stream("wholes", _from_planes(data[wholes_at:]))


class _Stream:
    def __init__(self, name: str, values: Any) -> None:
        self._name = name
        self.values = values
        self.size = len(values)
        self.used = 0

    def take(self, count: int) -> Any:
        first = self.used
        self.used = end = first + count
        if not first <= end <= self.size:
            raise RefusedError("wrong length", f"the report runs out of {self._name}")
        return self.values[first:end]

    def shaped(self, *shape: int) -> Array:
        return (
            self.take(shape[0]) if len(shape) == 1 else self.take(math.prod(shape)).reshape(shape)
        )


def _in_planes(values: Array) -> bytes:
    """The lowest byte of every number, then the next. The upper planes are nearly all zeros."""
    if not values.size:
        return b""
    signed = values.astype("<i8")
    zigzag = (signed << 1) ^ (signed >> 63)
    width = max(1, -(-int(zigzag.max()).bit_length() // 8))
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = zigzag.view(np.uint8).reshape(-1, 8).T[:width]
    # Each plane ends a block, and so gets a code of its own.
    blocks = [deflater.compress(each.tobytes()) + deflater.flush(zlib.Z_BLOCK) for each in planes]
    return WHOLES.pack(len(values), width) + b"".join(blocks) + deflater.flush()


def _from_planes(data: bytes) -> Array:
    if not data:
        return NOTHING
    count, width = WHOLES.unpack_from(data)
    limit("whole numbers", count, MAX_REPORT_BYTES)
    limit("bytes in a number", width, 7)
    inflater = zlib.decompressobj()
    plain = inflater.decompress(data[WHOLES.size :], count * width + 1)
    if not plain or len(plain) != count * width or inflater.unused_data:
        raise RefusedError("wrong length", "the whole numbers are not as many as stated")
    padded = np.zeros((count, 8), np.uint8)
    padded[:, :width] = np.frombuffer(plain, np.uint8).reshape(width, count).T
    zigzag = padded.view("<i8")[:, 0]
    return (zigzag >> 1) ^ -(zigzag & 1)
