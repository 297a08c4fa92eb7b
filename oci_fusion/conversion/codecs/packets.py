"""The pieces of a compact report as plain bytes, for a radio that is not ROS."""

import struct
from types import SimpleNamespace
from typing import Any

from oci_fusion.conversion.messages import Message
from oci_fusion.estimator.health import RefusedError

NUMBERS = "incarnation", "tick", "sequence", "size", "report_crc", "index", "piece_crc"
HEAD = struct.Struct("<QqIIIHIH")  # those numbers, and the length of the sender's name


def make_packet(kind: str, robot: str, data: Any, **numbers: int) -> bytes:
    """Takes the place of `make` in a compact codec."""
    name = robot.encode()
    return HEAD.pack(*(numbers[each] for each in NUMBERS), len(name)) + name + bytes(data)


def read_packet(packet: bytes) -> Message:
    """An object with the fields of a `ReportPiece`."""
    try:
        *numbers, length = HEAD.unpack_from(packet)
        robot = packet[HEAD.size : HEAD.size + length].decode()
    except (struct.error, UnicodeDecodeError) as error:
        raise RefusedError("unreadable", f"the bytes are not a packet ({error})") from None
    data = packet[HEAD.size + length :]
    return SimpleNamespace(robot=robot, data=data, **dict(zip(NUMBERS, numbers, strict=True)))
