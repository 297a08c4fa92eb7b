import json
from argparse import Namespace

import numpy as np

from oci_fusion.recordings.staging import staged
from oci_fusion.settings.problem_files import load_problem
from oci_fusion.settings.text_files import FileError, blaming
from oci_fusion.solver import solve


def run(arguments: Namespace) -> None:
    problem = load_problem(arguments.file)
    image = arguments.plot
    with blaming(arguments.file):
        solution = solve(problem, arguments.criterion, arguments.solver)
    if image:
        from oci_fusion.evaluation.reporting.ellipsoids import plot_bounds

        if image.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise FileError(f"{image}: the name must end in .png, .svg or .pdf")
        figure = plot_bounds(problem, solution)
        with staged(image.parent, [image.name], [arguments.file]) as scratch:
            figure.savefig(scratch / image.name)
    arrays = {"K": solution.gain, "B": solution.covariance, "weights": solution.weights}
    if arguments.json:
        print(
            json.dumps(
                {**{name: each.tolist() for name, each in arrays.items()}, "gap": solution.gap}
            )
        )
        return
    for name, each in arrays.items():
        print(f"{name} = {np.array2string(each, precision=6, prefix=f'{name} = ')}")
    print(f"gap = {solution.gap:.3g}")
