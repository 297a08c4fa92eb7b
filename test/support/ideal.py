"""The parameters by which a robot knows that its sensors and landmarks have no error but noise."""

from oci_fusion.settings.parameters import flatten


def ideal(parameters):
    """Returns them flat. What they say of an input or of the landmarks stands."""
    flat = flatten(parameters)
    names = {key.split(".")[1] for key in flat if key.startswith("inputs.")}
    return {f"inputs.{name}.calibrate": False for name in names} | {"landmark_noise": 0.0} | flat
