"""Each guide starts with commands that run as written, on what we ship."""

import os
import re
import shlex
import subprocess
import sys

import pytest

from oci_fusion.settings.resources import PACKAGE

ROOT = PACKAGE.parent
GUIDES = {  # what the commands print, and a file that they write
    "robots": ("The bound can be trusted", "out/demo/replay/report.html"),
    "no_map": ("The bound can be trusted", "out/explorers/report.html"),
    "formation": ("The bound can be trusted", "out/formation/report.html"),
    "drones": ("The bound can be trusted", "out/drones/report.html"),
    "landmarks": ("west", "out/anchors/mapped.yaml"),
    "python": ("RMSE", "team.png"),
}


def test_the_readme_leads_to_every_guide():
    table = (ROOT / "README.md").read_text().partition("## Guides")[2].partition("\n## ")[0]
    assert re.findall(r"\(docs/(\w+)\.md\)", table) == list(GUIDES)


@pytest.mark.long
@pytest.mark.parametrize("guide", GUIDES)
def test_the_first_commands_of_a_guide_run(guide, tmp_path):
    introduction = (ROOT / f"docs/{guide}.md").read_text().partition("\n## ")[0]
    for folder in "config", "examples":
        (tmp_path / folder).symlink_to(ROOT / folder)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    output = ""
    for line in re.search(r"```sh\n(.*?)```", introduction, re.DOTALL)[1].splitlines():
        program, *arguments = shlex.split(line, comments=True)
        command = [sys.executable, *{"oci-fusion": ["-m", "oci_fusion"], "python": []}[program]]
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        finished = subprocess.run([*command, *arguments], **options)
        assert finished.returncode == 0, finished.stderr
        output += finished.stdout
    words, file = GUIDES[guide]
    assert words in output and (tmp_path / file).stat().st_size, output
