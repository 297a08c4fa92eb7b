"""Five nodes in network namespaces of their own, over lossy links that split into two groups.

Nothing leaves the machine: the bridge lies in one more namespace, from which this file, run as a
program, plays the sensors. The hub's own traffic is never dropped, as if each robot had its
sensors on board.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

from oci_fusion.cli.common import print_table
from oci_fusion.conversion.codecs.compact import PIECE_TYPE, decode_compact_report
from oci_fusion.evaluation.reporting.metrics import summarise, table_rows
from oci_fusion.evaluation.runs.live import Playback
from oci_fusion.ros.player import Player
from oci_fusion.ros.processes import NodeProcess
from oci_fusion.settings.resources import shared
from oci_fusion.settings.robot import SECOND
from oci_fusion.simulation.scenario import Route
from oci_fusion.simulation.simulator import START
from support.watch import collect, shipped

GROUPS = ((1, 2), (3, 4, 5))
HOSTS = range(1, 6)
LOSS_PERCENT = 20
CUT = 30
HEALED = 60
END = 75
DOMAIN = 1


def run(line, **options):
    return subprocess.run(line.split(), check=True, text=True, **options)


@contextmanager
def network(prefix):
    with ExitStack() as stack:
        for name in ("hub", *HOSTS):
            run(f"ip netns add {prefix}{name}")
            stack.callback(run, f"ip netns delete {prefix}{name}")
            run(f"ip -n {prefix}{name} link set lo up")
        run(f"ip -n {prefix}hub link add lan up type bridge mcast_snooping 0")
        run(f"ip -n {prefix}hub address add 10.77.0.100/24 dev lan")
        for host in HOSTS:
            run(
                f"ip -n {prefix}hub link add port{host} up master lan type veth "
                f"peer eth0 netns {prefix}{host}"
            )
            run(f"ip -n {prefix}{host} address add 10.77.0.{host}/24 dev eth0")
            run(f"ip -n {prefix}{host} link set eth0 up")
        yield


def set_links(prefix, partitioned):
    for group, others in (GROUPS, GROUPS[::-1]):
        cut = "".join(f"ip saddr 10.77.0.{other} drop\n" for other in others if partitioned)
        loss = f"ip saddr 10.77.0.1-10.77.0.5 numgen random mod 100 < {LOSS_PERCENT} drop"
        large = "ip saddr 10.77.0.1-10.77.0.5 ip length > 1400 counter"
        # Before reassembly, so that each packet is lost by itself, as on a radio.
        chain = f"type filter hook prerouting priority -450\n{large}\n{cut}{loss}\n"
        rules = f"flush ruleset\ntable ip radio {{ chain in {{\n{chain}}}\n}}\n"
        for host in group:
            run(f"ip netns exec {prefix}{host} nft -f -", input=rules)


def play(prefix):
    routes = shipped("demo", END).scenario.routes
    simulation = shipped("demo", END, routes={**routes, "robot5": Route(((9, 0), (12, 2), (9, 4)))})
    team = simulation.team
    names = list(simulation.team.robots)
    with ExitStack() as stack:
        playback = Playback(stack.enter_context(Player(DOMAIN)), team)
        for host, name in zip(HOSTS, names, strict=True):
            given = {**team.parameters[name], "use_sim_time": True, "neighbors": names}
            wrapper = ("ip", "netns", "exec", f"{prefix}{host}")
            playback.nodes[name] = stack.enter_context(
                NodeProcess(DOMAIN, name, given, wrapper=wrapper)
            )
        reports = {
            name: collect(playback.player, f"/{name}/oci_report/compact3", PIECE_TYPE)
            for name in names
        }
        playback.wait_for_nodes()
        for second, records in groupby(simulation.records(), lambda r: (r.time - START) // SECOND):
            for host in HOSTS if second == CUT else ():
                rules = run(f"ip netns exec {prefix}{host} nft list ruleset", capture_output=True)
                assert "counter packets 0 " in rules.stdout, "a datagram exceeded 1,400 bytes"
            if second in (0, CUT, HEALED):
                set_links(prefix, partitioned=second == CUT)
            playback.play(records, rate=1.0)
        summary = summarise([playback.finish()])
    print_table(table_rows("robot", summary["robots"]))
    assert summary["coverage95"] >= 0.9 and summary["anees"] < 1.3
    first = START // team.common.period_ns
    for host, name in zip(HOSTS, names, strict=True):
        assert summary["robots"][name]["scored_ticks"] == 2 * END + 1
        # A report's members are the robots fused in the tick before it.
        ticks = groupby(reports[name], lambda piece: piece.tick)
        decoded = (decode_compact_report(team.common, pieces) for _, pieces in ticks)
        fused = {r.tick - 1 - first: {each.robot for each in r.belief.members} for r in decoded}
        own_group = {f"robot{each}" for group in GROUPS if host in group for each in group}
        assert all(fused[tick] <= own_group for tick in range(2 * CUT + 1, 2 * HEALED - 1))
        rejoined = min(tick for tick in fused if tick >= 2 * HEALED - 1 and fused[tick] - own_group)
        whole = min(tick for tick in fused if tick >= rejoined and len(fused[tick]) == len(names))
        share = np.mean([len(fused[tick]) - 1 for tick in range(2, 2 * CUT)]) / 4
        print(
            f"{name}: {share:.3f} of reports fused before the cut; after it, fuses the other "
            f"group in {rejoined - 2 * HEALED} ticks and all in {whole - 2 * HEALED}"
        )
        assert rejoined - 2 * HEALED <= 3 and share >= 0.97


@pytest.mark.hosts
def test_loss_and_a_partition():
    prefix = f"oci{os.getpid()}-"
    paths = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
    environment = {
        **os.environ,
        "PYTHONPATH": paths,
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
        "FASTDDS_DEFAULT_PROFILES_FILE": str(shared("config/fastdds_long_lease.xml")),
        "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",  # shared memory would bypass the links
    }
    with network(prefix):
        command = ["ip", "netns", "exec", f"{prefix}hub", sys.executable, __file__, prefix]
        assert subprocess.run(command, env=environment, timeout=400).returncode == 0


if __name__ == "__main__":
    play(sys.argv[1])
