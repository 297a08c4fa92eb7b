"""Cooperative localisation by Overlapping Covariance Intersection, and the OCI solver."""

import pkgutil

from oci_fusion.moved import keep_old_paths
from oci_fusion.solver import *
from oci_fusion.solver import __all__ as __all__

# In a checkout, also look in the installed package, which holds the generated messages.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.3.0"

keep_old_paths()
