"""The formats of a report."""

from oci_fusion.conversion.codecs.base import Codec
from oci_fusion.conversion.codecs.compact import CoarseCodec, CompactCodec, NewestCodec
from oci_fusion.conversion.codecs.full import FullCodec

# The best comes first.
CODECS: tuple[type[Codec], ...] = (NewestCodec, CoarseCodec, CompactCodec, FullCodec)
