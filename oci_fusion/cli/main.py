"""Arguments and errors. A subcommand is imported only when it runs."""

import argparse
import importlib
import os
import shlex
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from pathlib import Path

from oci_fusion import __version__
from oci_fusion.solver.errors import OciError

METHODS_HELP = (
    "oci, sci, sci-own, naive, rdl, rdl-published, central, odometry or all; repeat or use commas"
)
BAGS_HELP = "one or more bags; none if the team file names a bag for each robot"
START_HELP = "seconds to skip; the initial poses then do not apply"
NEEDS_ROS = (
    "ROS 2 (rclpy). Build with colcon; or install with pip on x86-64 Linux, with a C++ compiler "
    "and without OCI_FUSION_NO_ROS. solve, simulate, replay and map work as they are"
)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    arguments.command_line = shlex.join(["oci-fusion", *(sys.argv[1:] if argv is None else argv)])
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that clean-up runs
    try:
        with (
            open(os.devnull, "w") as nowhere,
            redirect_stderr(nowhere if arguments.quiet else sys.stderr),
        ):
            return _run(arguments)
    except (OciError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        needs = NEEDS_ROS if error.name == "rclpy" else f"the Python package {error.name}"
        print(f"error: this command needs {needs}", file=sys.stderr)
        return 2
    except MemoryError:
        print("error: this input needs more memory than there is", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def _run(arguments: argparse.Namespace) -> int:
    command = importlib.import_module(f"oci_fusion.cli.{arguments.command.replace('-', '_')}")
    if arguments.command == "status":  # on a robot, which may have system packages alone
        return int(command.run(arguments))
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        command.run(arguments)
    return 0


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="oci-fusion",
        description="Cooperative localisation by Overlapping Covariance Intersection.",
        epilog="Exit codes: 0 done, whatever the verdict; 1 status found an error or no robot; "
        "2 bad input; 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str, *shared: str) -> Callable[..., argparse.Action]:
        add = commands.add_parser(name, help=about, description=about).add_argument
        add("-q", "--quiet", action="store_true", help="print no progress and no warnings")
        if "part" in shared:
            add("--start", type=_between(0, 1e9), default=0.0, metavar="S", help=START_HELP)
            add("--duration", type=_between(0.01, 1e9), metavar="S", help="seconds to read")
        if "json" in shared:
            add("--json", action="store_true", help="print JSON instead of text")
        if "compare" in shared:
            add("--method", action="append", metavar="M", help=METHODS_HELP)
            add("--loss", type=_between(0, 1), metavar="P", help="share of transmissions lost")
            add("--seed", type=_between(0, 2**32, int), help="of the noise and the loss")
            add(
                "--out",
                type=Path,
                metavar="DIR",
                help="write TUM files, summary.json and report.html",
            )
            add(
                "--bag",
                action="store_true",
                help="also write the first method's messages to DIR/bag",
            )
        return add

    add = command("demo", "Run a simulated team of four as node processes over DDS.", "json")
    add("--duration", type=_between(1, 1e5), default=40.0, metavar="S", help="simulated seconds")
    add("--out", type=Path, default=Path("out"), metavar="DIR", help="where demo.png goes")

    add = command("solve", "Solve one OCI problem from a file.", "json")
    add("file", type=Path, metavar="FILE", help=".json, .yaml, .npz or .mat")
    add("--criterion", default="trace", help="trace or determinant")
    add("--solver", default="newton", help="newton, osqp, scs or another SDP solver of cvxpy")
    add("--plot", type=Path, metavar="IMAGE", help="draw the bounds, if P has size 2 or 3")

    add = command("simulate", "Compare methods on a simulated team.", "json", "compare")
    add("scenario", metavar="SCENARIO", help="a YAML file, or the name of a shipped scenario")
    add("--runs", type=_between(1, 10**5, int), default=1, help="Monte Carlo runs")
    add("--duration", type=_between(0.01, 1e7), metavar="S", help="instead of the scenario's")
    add(
        "--record",
        type=Path,
        metavar="DIR",
        help="run no method, but write the sensors to DIR/bag and the team to DIR/team.yaml",
    )

    add = command("convert-mrclam", "Turn a MRCLAM data set into OUT/bag and OUT/team.yaml.")
    add("folder", type=Path, metavar="DIR")
    add("out", type=Path, metavar="OUT")
    add(
        "--landmark-robots",
        type=_between(0, 5, int),
        default=5,
        metavar="N",
        help="robots 1 to N see landmarks",
    )
    add(
        "--correlated-fraction",
        type=_between(0, 1),
        default=0.0,
        metavar="F",
        help="of the camera's variance",
    )

    add("--raw", action="store_true", help="apply no correction or delay; the robots calibrate")

    add = command("replay", "Run the estimator over a recording.", "json", "compare", "part")
    add("recording", type=Path, metavar="BAG", nargs="*", help=BAGS_HELP)
    add(
        "--team",
        type=Path,
        metavar="FILE",
        help="without it, list the topics and write one to start from",
    )
    add("--live", action="store_true", help="play onto node processes under /clock instead")
    add("--withhold", metavar="INPUT", help="test the bound: leave this input out for stretches")
    add(
        "--withhold-for",
        type=_between(0.1, 1e5),
        metavar="S",
        help="seconds of each stretch, and between them; 10 if not given",
    )

    add = command("map", "Find the landmarks that a recording's readings name.", "json", "part")
    add("recording", type=Path, metavar="BAG", nargs="*", help=BAGS_HELP)
    add("--team", type=Path, metavar="FILE", required=True, help="as for replay")
    add("--out", type=Path, metavar="FILE", required=True, help="that file again, with landmarks")
    add(
        "--free-network",
        action="store_true",
        help="let the landmarks define the frame: their noise omits the shift and turn they share",
    )

    add = command(
        "play", "Publish a recording or a scenario under /clock to nodes that are running.", "json"
    )
    add("source", metavar="BAG_OR_SCENARIO", nargs="*", help=f"a scenario, or {BAGS_HELP}")
    add("--team", type=Path, metavar="FILE", help="makes the source a bag")
    add("--rate", type=_between(1e-3, 1e6), default=1.0, help="most simulated seconds per second")

    add = command("status", "Show each running robot; exit 1 if one is in error, or none.", "json")
    add("--watch", action="store_true", help="show them again each second, until Ctrl-C")
    return parser


def _between(low: float, high: float, kind: type = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = kind(text)
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"must be between {low:g} and {high:g}, got {text}")
        return value

    return number
