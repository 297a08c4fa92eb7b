"""Outputs are written whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from oci_fusion.settings.text_files import FileError

BAGS = ".mcap", ".db3", ".zstd"  # the files in a bag's folder


@contextmanager
def staged(folder: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose content moves into `folder` once all of it is written.

    A file of the same name is replaced, and so is a bag, unless it is or holds an input.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        yield new
        moves = list(_moves(new, folder))
        refuse_inputs([target for _, target in moves], inputs)
        for index, (source, target) in enumerate(moves):
            if target.is_dir():
                target.rename(Path(scratch, f"old{index}"))
            os.replace(source, target)


def refuse_inputs(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """No output may replace an input, a folder that holds one, or a file in a bag."""
    protected = [path.resolve() for path in inputs]
    for target in targets:
        resolved, of_bag = target.resolve(), target.name == "metadata.yaml" or target.suffix in BAGS
        inside = of_bag and target.exists() and any(map(resolved.is_relative_to, protected))
        if inside or any(path.is_relative_to(resolved) for path in protected):
            raise FileError(f"{target} is an input and would be overwritten; write elsewhere")


def _moves(new: Path, folder: Path) -> Iterator[tuple[Path, Path]]:
    for source in sorted(new.iterdir()):
        target = folder / source.name
        if not target.exists() or (source.is_file() and target.is_file()):
            yield source, target
        elif source.is_file() or target.is_file():
            raise FileError(f"{target} is in the way")
        elif not (source / "metadata.yaml").exists():
            yield from _moves(source, target)
        elif {each.name for each in target.iterdir()} <= {each.name for each in source.iterdir()}:
            yield source, target
        else:
            raise FileError(f"{target} holds other files, so it is not replaced; write elsewhere")
