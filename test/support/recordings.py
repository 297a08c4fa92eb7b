import yaml

from oci_fusion.evaluation.bags import writing_bag


def record(simulation, folder):
    """Writes a simulation's inputs and truth. Returns the paths of the bag and the team file."""
    with writing_bag(folder / "bag") as bag:
        for each in simulation.records():
            bag.write(each)
    parameters = simulation.team.parameters
    robots = {name: {"truth": "ground_truth", "parameters": parameters[name]} for name in parameters}
    (folder / "team.yaml").write_text(yaml.safe_dump({"robots": robots}))
    return folder / "bag", folder / "team.yaml"
