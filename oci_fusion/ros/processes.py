"""Node processes that stay on this machine and end with their parent."""

import ctypes
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from oci_fusion.settings.resources import PACKAGE, executable
from oci_fusion.solver.errors import OciError

PR_SET_PDEATHSIG = 1
DOMAINS = range(40, 100)  # people pick lower ones, and higher ones reach into the ephemeral ports
FIRST_LOCK_PORT = 17_400


def stay_on_loopback() -> None:
    """Keeps the ROS traffic of this process and its children on loopback."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)


@contextmanager
def private_domain() -> Iterator[int]:
    """A DDS domain on loopback that no other run of ours is using. A port serves as its lock."""
    stay_on_loopback()
    for domain in random.SystemRandom().sample(DOMAINS, len(DOMAINS)):
        with socket.socket() as lock:
            try:
                lock.bind(("127.0.0.1", FIRST_LOCK_PORT + domain))
            except OSError:
                continue
            yield domain
            return
    raise OciError("every DDS domain is in use")


def write_parameters(file: Path, parameters: Mapping[str, Any]) -> None:
    """Writes them as ROS can read them: it allows no empty list, and no list of mixed types."""
    converted = {}
    for name, value in parameters.items():
        if isinstance(value, list | tuple):
            names = name.endswith(("neighbors", "robots", "targets"))
            value = [str(each) if names else float(each) for each in value]
        if value not in (None, []):
            converted[name] = value
    file.write_text(yaml.safe_dump({"/**": {"ros__parameters": converted}}, sort_keys=False))


class NodeProcess:
    def __init__(
        self,
        domain: int,
        namespace: str,
        parameters: Mapping[str, Any],
        program: str = "fusion_node",
        arguments: tuple[str, ...] = (),
        wrapper: tuple[str, ...] = (),
    ) -> None:
        self.name = f"{program} in /{namespace}"
        self._folder = tempfile.TemporaryDirectory()
        file = Path(self._folder.name, "node.yaml")
        self._log = Path(self._folder.name, "log")
        write_parameters(file, parameters)
        paths = filter(None, (str(PACKAGE.parent), os.environ.get("PYTHONPATH")))
        environment = {
            **os.environ,
            "ROS_DOMAIN_ID": str(domain),
            "ROS_LOG_DIR": self._folder.name,
            "ROS_HOME": self._folder.name,  # so that the user's own state files are left alone
            "PYTHONPATH": os.pathsep.join(paths),
        }
        arguments = (
            "--ros-args",
            "-r",
            f"__ns:=/{namespace}",
            "--params-file",
            str(file),
            *arguments,
        )
        prctl = getattr(ctypes.CDLL(None), "prctl", None)
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*wrapper, sys.executable, str(executable(program)), *arguments],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                preexec_fn=prctl and (lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL)),
            )

    @property
    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def require_running(self) -> None:
        if self.process.poll() is not None:
            raise OciError(
                f"{self.name} ended with code {self.process.returncode}: {self.output[-2000:]}"
            )

    def __enter__(self) -> "NodeProcess":
        return self

    def __exit__(self, *error: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._folder.cleanup()
