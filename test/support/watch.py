"""Live nodes as a test sees them."""

from dataclasses import replace

from oci_fusion.simulation.scenario import find_scenario, load_scenario
from oci_fusion.simulation.simulator import Simulation

PATIENCE = 60.0


def shipped(name, duration, seed=1, **changes):
    scenario = load_scenario(find_scenario(name))
    return Simulation(
        replace(scenario, run=replace(scenario.run, duration=duration), **changes), seed
    )


def collect(player, topic, kind):
    received = []
    player.listen(topic, kind, received.append)
    return received


def watch_diagnostics(player):
    """The latest status under each name, kept up to date."""
    statuses = {}

    def keep(array):
        statuses.update({status.name: status for status in array.status})

    player.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray", keep)
    return statuses


def values(status):
    return {pair.key: pair.value for pair in status.values} if status else {}


def wait(player, condition):
    assert player.wait_for(condition, PATIENCE)


def call(player, kind, name, request):
    client = player.node.create_client(kind, name)
    wait(player, client.service_is_ready)
    future = client.call_async(request)
    wait(player, future.done)
    return future.result()
