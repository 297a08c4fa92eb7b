"""Reading text and YAML as people save them."""

import codecs
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from oci_fusion.settings.fields import SettingsError, nearest
from oci_fusion.settings.yaml_limits import require_within_limits
from oci_fusion.solver.errors import OciError

FORMAT_VERSION = 1  # of team and scenario files
MAX_FILE_BYTES = 128 << 20
PIECE, LINE_END = 1 << 18, re.compile(r"\n|\r(?![\r\n])")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FileError(OciError):
    """A file cannot be read or written. The message names it."""


def require_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise FileError(f"{path}: more than the limit of {MAX_FILE_BYTES >> 20} MiB")


def read_text(path: Path) -> str:
    """UTF-8, -16 or -32 with any line ending, without trailing blanks."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from None
    require_size(path, len(data))
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    del data
    return "".join(map(_tidy_lines, _pieces(text.lstrip("\ufeff").rstrip("\x1a"))))


def encoding_of(start: bytes) -> str:
    """Tells the encoding from a file's first bytes."""
    encoding = next((name for mark, name in MARKS.items() if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def _pieces(text: str) -> Iterator[str]:
    """Cuts the text into pieces of whole lines. A list of all lines at once would take many times
    the file's size."""
    start = 0
    while end := LINE_END.search(text, start + PIECE):
        yield text[start : end.end()]
        start = end.end()
    yield text[start:]


def _tidy_lines(text: str) -> str:
    return "\n".join([line.rstrip() for line in re.split(r"\r*\n|\r", text)])


class _Loader(yaml.SafeLoader):
    """Numbers as YAML 1.2 reads them, keys as written, and no key twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and not key.tag.endswith("merge"):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"{key.value} is given twice", key.start_mark
                    )
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        # YAML 1.1 would read 010 as 8 and 1:30 as 90.
        return int(node.value) if re.fullmatch(r"[-+]?[0-9]+", node.value) else str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?([0-9]+\.?[0-9]*[eE][-+]?[0-9]+|\.[0-9]+([eE][-+]?[0-9]+)?)$"),
    list("-+.0123456789"),
)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        require_within_limits(text := read_text(path))
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise FileError(f"{path}, line {line}: {error.problem}") from None
    except RecursionError:
        raise FileError(f"{path}: nested too deeply") from None
    except (yaml.YAMLError, ValueError) as error:
        raise FileError(f"{path}: not YAML: {error}") from None
    if not isinstance(content, dict):
        raise FileError(f"{path}: expected keys with values")
    return content


@contextmanager
def blaming(where: Path | str) -> Iterator[None]:
    """Puts the file or the section before the message of an error in its content."""
    try:
        yield
    except OciError as error:
        raise (
            error if isinstance(error, FileError) else SettingsError(f"{where}: {error}")
        ) from None


def section(key: str, value: Any, known: Collection[str] = ()) -> dict[str, Any]:
    """The mapping under a key. If `known` is given, it lists the keys allowed."""
    if not isinstance(value, Mapping | None):
        raise SettingsError(f"{key} must hold keys with values, got {value!r:.60}")
    for name in value or ():
        if known and name not in known:
            raise SettingsError(f"unknown key {name} in {key}{nearest(name, known)}")
    return dict(value or {})


def require_version(content: dict[str, Any]) -> None:
    if (version := content.pop("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise SettingsError(
            f"version is {version!r}; this release reads the number {FORMAT_VERSION}"
        )
