"""The page's map, in a real browser."""

import html
import json
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET

import pytest

from oci_fusion.evaluation.reporting.html_page import html_page
from oci_fusion.evaluation.reporting.metrics import summarise
from oci_fusion.evaluation.reporting.team_map import TeamMap
from oci_fusion.evaluation.runs.monte_carlo import simulate
from oci_fusion.simulation.scenario import scenario_from

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<img src=x onerror=alert(1)>"
PROBE = """<script>
const seen = [];
for (const step of [0, 2, 7]) {
  slider.value = step;
  slider.dispatchEvent(new Event("input"));
  const shown = [...moments].filter(each => getComputedStyle(each).visibility == "visible");
  seen.push(shown.map(each => ({
    texts: [...each.querySelectorAll("text")].map(text => text.textContent),
    x: each.querySelector("ellipse").getBoundingClientRect().x,
    marks: [".radio", ".measurement", "ellipse", ".truth"]
      .map(s => each.querySelectorAll(s).length),
  })));
}
button.click();
setTimeout(() => { document.title = JSON.stringify({seen, after: +slider.value}); }, 300);
</script>"""


@pytest.fixture(scope="module")
def run():
    routes = {"a": {"waypoints": [[0, 0], [9, 0]], "loop": False}, NAME: {"waypoints": [[0, 3]]}}
    content = {"duration": 6, "robots": routes, "sensors": {"uwb": {"type": "range"}}}
    return simulate(scenario_from(content | {"radio": {"outages": [3, 5]}}), ["oci", "sci"], 0)


def probed(run, tmp_path, script):
    page = tmp_path / "page.html"
    page.write_text(html_page("t", [run], summarise([run])) + script)
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path}/profile", *offline]
    command = [BROWSER, *options, "--virtual-time-budget=1000", "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))


@pytest.mark.skipif(not BROWSER, reason="chromium is not installed")
def test_a_method_can_be_switched_off(run, tmp_path):
    script = """<script>
    const shown = () => ["oci", "sci"].map(name => [...document.querySelectorAll(".method-" + name)]
      .filter(each => getComputedStyle(each).display != "none").length);
    const before = shown();
    document.getElementById("show-sci").click();
    const injected = document.querySelectorAll("img[src=x]").length;
    document.title = JSON.stringify([before, shown(), injected]);
    </script>"""
    before, after, injected = probed(run, tmp_path, script)
    assert min(before) > 8 and after == [before[0], 0] and not injected


@pytest.mark.skipif(not BROWSER, reason="chromium is not installed")
def test_the_slider_shows_one_moment_and_play_moves_it(run, tmp_path):
    result = probed(run, tmp_path, PROBE)
    (first,), (linked,), (cut_off,) = result["seen"]
    assert linked["texts"] == ["a", NAME, "1.0 s"] and result["after"] == 9
    assert (linked["marks"], cut_off["marks"]) == ([1, 1, 2, 2], [0, 1, 2, 2])
    assert first["x"] < cut_off["x"]


def test_the_animation_is_well_formed_and_has_every_moment(run):
    svg = ET.fromstring(TeamMap(run).animated())
    assert len([each for each in svg if each.get("class") == "moment"]) == 13
    assert NAME in svg.itertext() and "script" not in {
        each.tag.split("}")[1] for each in svg.iter()
    }
