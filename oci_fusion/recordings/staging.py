"""Outputs are written whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from oci_fusion.settings.text_files import FileError


@contextmanager
def staged(folder: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose content moves into `folder` once all of it is written.

    A file of the same name is replaced, and so is a bag, unless it is or holds an input.
    """
    protected = [path.resolve() for path in inputs]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        yield new
        moves = list(_moves(new, folder))
        for _, target in moves:
            if any(path.is_relative_to(target.resolve()) for path in protected):
                raise FileError(f"{target} is an input and would be overwritten; write elsewhere")
        for index, (source, target) in enumerate(moves):
            if target.is_dir():
                target.rename(Path(scratch, f"old{index}"))
            os.replace(source, target)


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
