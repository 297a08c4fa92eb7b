import os

# Before NumPy loads, and inherited by every process that a test starts.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import itertools
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from oci_fusion.evaluation.processes import isolate

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
isolate()

WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
DOMAINS = itertools.cycle(range(4))


@pytest.fixture
def domain():
    """A DDS domain below those that the commands pick, and apart from other workers'."""
    return 1 + (4 * WORKER + next(DOMAINS)) % 36


@pytest.fixture(scope="session")
def recordings():
    folder = Path(os.environ.get("OCI_FUSION_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no recordings in {folder}; set OCI_FUSION_DATA to their folder")
    return folder


@pytest.fixture
def command(capsys):
    """Runs `oci-fusion`, and returns its exit code, output and error output."""
    from oci_fusion.cli.main import main

    def run(*arguments):
        code = main([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return run
