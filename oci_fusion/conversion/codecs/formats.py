"""The formats of a report."""

from oci_fusion.conversion.codecs.base import Codec
from oci_fusion.conversion.codecs.compact import CoarseCodec, CompactCodec
from oci_fusion.conversion.codecs.full import FullCodec

CODECS: tuple[type[Codec], ...] = (CoarseCodec, CompactCodec, FullCodec)  # the best first
