from oci_fusion.solver.errors import OciError


class MappingError(OciError):
    """The recording holds nothing that a map could be made from."""
