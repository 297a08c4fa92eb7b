"""Outputs are written whole or not at all, and never over a file that the user may have made."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from oci_fusion.settings.text_files import FileError

MANIFEST = ".oci-fusion-written.json"  # the digest of each file that a command wrote in a folder
BAGS = ".mcap", ".db3", ".zstd"  # the files in a bag's folder
CHUNK = 1 << 20


@contextmanager
def staged(folder: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields a scratch folder, whose content moves into `folder` once all of it is written.

    A file or a bag is replaced only if a command wrote it, it has not changed since, and it is no
    input. The `names` that are sure to be written are checked at once. If anything else is in the
    way, the finished output is kept in a new folder, which the error names.
    """
    inputs = list(inputs)
    _require_replaceable(folder, [folder / name for name in names], inputs)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        yield new
        moves = list(_moves(new, folder))
        try:
            _require_replaceable(folder, [target for _, target in moves], inputs)
        except FileError as error:
            kept = unused_name(folder / "output")
            new.rename(kept)
            raise FileError(f"{error}. The output of this run is in {kept}") from None
        written = _read_manifest(folder) | _digests(new, new)
        for index, (source, target) in enumerate(moves):
            if target.is_dir():
                target.rename(Path(scratch, f"old{index}"))
            os.replace(source, target)
        Path(scratch, MANIFEST).write_text(json.dumps(written, indent=0))
        os.replace(Path(scratch, MANIFEST), folder / MANIFEST)


def unused_name(path: Path) -> Path:
    """Returns the path, with a number after its stem if it is taken."""
    unused = path
    number = 1
    while os.path.lexists(unused):
        number += 1
        unused = path.with_stem(f"{path.stem}-{number}")
    return unused


def _require_replaceable(folder: Path, targets: Iterable[Path], inputs: list[Path]) -> None:
    existing = [*filter(os.path.lexists, targets)]
    for target in existing:
        if _overlaps_input(target, inputs):
            raise FileError(f"{target} is an input and would be overwritten; write elsewhere")
    written = _read_manifest(folder)
    for target in existing:
        if target.is_symlink() or not _digests(target, folder).items() <= written.items():
            raise FileError(
                f"{target} was edited, or was not written by this command, so nothing is replaced; "
                "move it away or write elsewhere"
            )


def _overlaps_input(target: Path, inputs: list[Path]) -> bool:
    """Whether the target is an input, a folder that holds one, or a file of an input bag."""
    resolved = target.resolve()
    is_of_bag = target.name == "metadata.yaml" or target.suffix in BAGS
    return any(
        path.is_relative_to(resolved) or (is_of_bag and resolved.is_relative_to(path))
        for path in map(Path.resolve, inputs)
    )


def _moves(new: Path, folder: Path) -> Iterator[tuple[Path, Path]]:
    """Yields each source with its target. Folders are merged, but a bag moves as one."""
    for source in sorted(new.iterdir()):
        target = folder / source.name
        if source.is_dir() and target.is_dir() and not (source / "metadata.yaml").exists():
            yield from _moves(source, target)
        else:
            yield source, target


def _read_manifest(folder: Path) -> dict[str, str]:
    """Without a manifest that can be read, every file counts as the user's."""
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _digests(path: Path, root: Path) -> dict[str, str]:
    """Returns the SHA-256 of each file at or below the path, by its name relative to `root`."""
    digests = {}
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        digest = hashlib.sha256()
        with file.open("rb") as stream:
            for chunk in iter(partial(stream.read, CHUNK), b""):
                digest.update(chunk)
        digests[file.relative_to(root).as_posix()] = digest.hexdigest()
    return digests
