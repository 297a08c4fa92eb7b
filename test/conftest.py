import os

# Before NumPy loads, and inherited by every process that a test starts.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", ROS_PYTHON_CHECK_FIELDS="1")

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from oci_fusion.estimator.health import Health
from oci_fusion.models.kinds import KINDS
from oci_fusion.models.registry import BUILT_IN
from oci_fusion.ros.processes import private_domain, stay_on_loopback

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
stay_on_loopback()


@pytest.fixture(autouse=True)
def forget_registered_kinds():
    yield
    for name in KINDS.keys() - BUILT_IN:
        del KINDS[name]


@pytest.fixture(autouse=True)
def fail_on_hidden_errors(request, monkeypatch):
    """The estimator survives a failed tick, and so would survive a bug that fails every tick."""
    record = Health.record

    def record_or_fail(health, source, fault):
        if fault.cause in ("tick failed", "review failed"):
            pytest.fail(str(fault))
        record(health, source, fault)

    if not request.node.get_closest_marker("absurd_inputs"):
        monkeypatch.setattr(Health, "record", record_or_fail)


@pytest.fixture(autouse=True)
def keep_out_of_the_users_state_files(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path_factory.getbasetemp() / "ros_home"))


@pytest.fixture
def domain():
    with private_domain() as number:
        yield number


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
