"""Files that ship with the package, found in a checkout or under an install prefix."""

from pathlib import Path

from oci_fusion.solver.errors import OciError

PACKAGE = Path(__file__).absolute().parents[1]


def shared(name: str) -> Path:
    return _find(name, f"share/oci_fusion/{name}")


def executable(name: str) -> Path:
    return _find(f"scripts/{name}", f"lib/oci_fusion/{name}")


def _find(in_checkout: str, installed: str) -> Path:
    if (PACKAGE.parent / "package.xml").exists():
        return PACKAGE.parent / in_checkout
    for prefix in PACKAGE.parents:
        if (prefix / installed).exists():
            return prefix / installed
    raise OciError(f"{installed} is missing from this installation")
