"""The formats of a report."""

from oci_fusion.conversion.codecs.base import Codec
from oci_fusion.conversion.codecs.compact import CompactCodec
from oci_fusion.conversion.codecs.full import FullCodec

CODECS: tuple[type[Codec], ...] = (CompactCodec, FullCodec)  # the preferred one first
