"""The launch files under the real launch system. test_node.py and test_team.py cover the same
behaviour without it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.watch import shipped

# Not `launch`: in a checkout, that name finds our own folder.
pytest.importorskip(
    "launch_testing", reason="launch, launch_ros and launch_testing are not on PyPI"
)


@pytest.mark.parametrize("case", ["robot", "simulated_team", "replay"])
def test_launch_file(case, tmp_path, domain):
    arguments = ["namespace:=r7", "namespaced_tf:=true", "output_topic:=odometry/global"]
    if case == "simulated_team":
        arguments = ["scenario:=three_vehicles", "rate:=1000"]
    elif case == "replay":
        arguments = [
            f"{k}:={v}"
            for k, v in zip(("bag", "team"), shipped("demo", 3).save(tmp_path), strict=True)
        ]
    script = "from launch_testing.launch_test import main; main()"
    file = Path(__file__).with_name("launch_cases.py")
    finished = subprocess.run(
        [sys.executable, "-c", script, file, f"case:={case}", *arguments],
        cwd=tmp_path,
        env={**os.environ, "ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.returncode == 0 and finished.stderr.count("Ran 1 test") == 2, (
        finished.stdout + finished.stderr
    )
