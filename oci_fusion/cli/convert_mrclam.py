from argparse import Namespace

from oci_fusion.recordings import mrclam


def run(arguments: Namespace) -> None:
    out = arguments.out
    fraction = arguments.correlated_fraction
    unknown = mrclam.convert(
        arguments.folder, out, arguments.landmark_robots, fraction, arguments.raw
    )
    print(f"wrote {out / 'bag'} and {out / 'team.yaml'}; {unknown} readings had an unknown barcode")
