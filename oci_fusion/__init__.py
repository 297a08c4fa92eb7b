"""Cooperative localisation by Overlapping Covariance Intersection, and the OCI solver."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from oci_fusion import solver
from oci_fusion.solver import *

if TYPE_CHECKING:
    from oci_fusion.api.arguments import ArgumentError
    from oci_fusion.api.robot import PoseEstimate, Robot
    from oci_fusion.models.kinds import Kind
    from oci_fusion.models.registry import KindError, register_kind
    from oci_fusion.models.sensor_errors import SensorError
    from oci_fusion.settings.fields import SettingsError

# Imported on first use, so that a user of the solver alone does not wait for the filter.
_HOMES = {
    "ArgumentError": "api.arguments",
    "Kind": "models.kinds",
    "KindError": "models.registry",
    "PoseEstimate": "api.robot",
    "Robot": "api.robot",
    "SensorError": "models.sensor_errors",
    "SettingsError": "settings.fields",
    "register_kind": "models.registry",
}
__all__ = [
    "ArgumentError",
    "Kind",
    "KindError",
    "PoseEstimate",
    "Robot",
    "SensorError",
    "SettingsError",
    "register_kind",
]
__all__ += solver.__all__

# In a checkout, also look in the installed package, which holds the generated messages.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.4.0"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
