"""The bytes that the other methods would send, packed as tightly as our own reports."""

from oci_fusion.conversion.codecs.layout import write_sensors
from oci_fusion.conversion.codecs.pieces import piece_count
from oci_fusion.conversion.codecs.rounding import write_bound
from oci_fusion.conversion.codecs.streams import StreamWriter
from oci_fusion.estimator.report import Report

PIECE_HEADER = 52  # bytes of a ReportPiece beside its data and its sender's name


def lean_bytes(report: Report, factors: int = 0) -> int:
    """The estimate, its bound, the tick's sensors, and factors of cross-covariances."""
    out = StreamWriter()
    belief = report.belief
    out.doubles(belief.pose, belief.augmented)
    write_bound(out, belief.bound)
    write_sensors(out, report)
    size = len(out.finish()) + 4 * factors * belief.bound.size
    return size + piece_count(size) * (PIECE_HEADER + len(report.name.robot))
