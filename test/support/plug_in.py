"""Observation kinds that the package does not have, and their installation as a plug-in."""

from pathlib import Path

import numpy as np

from oci_fusion import Kind, SensorError


class Ahead(Kind):
    """How far in front of the sensor the target is, and at what bearing."""

    needs_target_heading = False

    @property
    def sensor_errors(self):
        return {"scale": SensorError(lambda space, values: (values * [1, 0])[..., None], 0.05)}

    def angular(self, space):
        return np.array([False, True])

    def predict(self, space, relative):
        x, y = relative[:, :2, -1].T
        return np.column_stack((x, np.arctan2(y, x)))


class East(Kind):
    absolute = True
    needs_heading = False

    def angular(self, space):
        return np.array([False])

    def predict(self, space, relative):
        return relative[:, :1, -1]


def install(folder):
    """Returns the PYTHONPATH under which a process finds it."""
    (folder / "my_kinds.py").write_text(Path(__file__).read_text())
    info = folder / "my_kinds-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my_kinds\nVersion: 1.0\n")
    entries = "ahead = my_kinds:Ahead\neast = my_kinds:East\nbroken = my_kinds:Missing\n"
    (info / "entry_points.txt").write_text(f"[oci_fusion.kinds]\n{entries}")
    return f"{folder}:{Path(__file__).parents[2]}"
