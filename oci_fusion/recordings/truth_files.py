"""True poses from a TUM or a EuRoC file. The columns are those that evo reads."""

import math
import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple

from oci_fusion.conversion.messages import POSE, Message, make_header
from oci_fusion.recordings.records import make
from oci_fusion.settings.robot import SECOND
from oci_fusion.settings.text_files import FileError, open_text

LONGEST_LINE = 4096  # characters
LATEST = 2**31 * SECOND  # that a ROS stamp can hold
COLUMNS = (
    "expected 'seconds x y z qx qy qz qw' (TUM) or 'nanoseconds,x,y,z,qw,qx,qy,qz,...' (EuRoC)"
)


class TruePose(NamedTuple):
    stamp: int
    position: list[float]
    quaternion: list[float]  # x, y, z, w

    def message(self, frame: str) -> Message:
        position = make("geometry_msgs/msg/Point", **dict(zip("xyz", self.position, strict=True)))
        parts = dict(zip("xyzw", self.quaternion, strict=True))
        orientation = make("geometry_msgs/msg/Quaternion", **parts)
        pose = make("geometry_msgs/msg/Pose", position=position, orientation=orientation)
        return make(POSE, header=make_header(make, self.stamp, frame), pose=pose)


def read_truth(path: Path) -> Iterator[TruePose]:
    """One line at a time. A row of NaN, which motion capture writes while it has lost a body, is
    given like any other."""
    last = None
    for number, line in _lines(path):
        try:
            pose = _parsed(line)
            if last is not None and pose.stamp < last:
                raise ValueError("the time is earlier than on the line before")
        except ValueError as error:
            raise FileError(f"{path}, line {number}: {error}") from None
        last = pose.stamp
        yield pose
    if last is None:
        raise FileError(f"{path} holds no pose")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yields each line that is neither empty nor a comment, with its number."""
    with open_text(path, "replace") as file:  # only a comment can hold a letter that is not ASCII
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise FileError(f"{path}, line {number} is too long: {COLUMNS}")
            line = line.replace('"', "").strip()
            if line.strip(",;") and not line.startswith("#"):
                yield number, line


def _parsed(line: str) -> TruePose:
    # A spreadsheet may save EuRoC's columns, of which there are 17, with semicolons or tabs.
    is_euroc = "," in line or ";" in line or line.count("\t") > 7
    time, *cells = re.split("[,;\t]", line)[:8] if is_euroc else line.split()
    try:
        # A float would lose the last digits of a stamp.
        exact = Decimal(time.strip())
        x, y, z, *quaternion = map(float, cells)
    except (InvalidOperation, ValueError):
        raise ValueError(COLUMNS) from None
    if len(quaternion) != 4:
        raise ValueError(COLUMNS)
    scale = 1 if is_euroc else SECOND
    if not exact.is_finite() or not 0 <= exact < LATEST // scale:
        raise ValueError(f"the time {time:.40} is out of range: {COLUMNS}")
    norm = math.hypot(*quaternion)
    if abs(norm - 1) > 0.05:
        raise ValueError(f"the quaternion has length {norm:.3g}: {COLUMNS}")
    quaternion = quaternion[1:] + quaternion[:1] if is_euroc else quaternion
    return TruePose(round(exact * scale), [x, y, z], [each / norm for each in quaternion])
