"""Reading text and YAML as people save them."""

import io
import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import yaml

from oci_fusion.settings.fields import SettingsError, nearest
from oci_fusion.settings.yaml_limits import require_within_limits
from oci_fusion.solver.errors import OciError

FORMAT_VERSION = 1  # of team and scenario files
MAX_FILE_BYTES = 128 << 20
TRAILING_BLANKS = re.compile(r"(?<![ \t])[ \t]+$", re.MULTILINE)  # YAML would refuse a tab there


class FileError(OciError):
    """A file cannot be read or written. The message names it."""


def require_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise FileError(f"{path}: more than the limit of {MAX_FILE_BYTES >> 20} MiB")


@contextmanager
def open_text(path: Path, errors: str = "strict") -> Iterator[TextIO]:
    """Opens a file of UTF-8, UTF-16 or UTF-32 text with any line ending."""
    try:
        with path.open("rb") as file:
            yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), errors)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 20, 0) : error.end]
        raise FileError(
            f"{path}: not {error.encoding} text at {near!r}; save it as UTF-8"
        ) from None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read(MAX_FILE_BYTES + 1)
    require_size(path, len(text))
    return text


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
        text = TRAILING_BLANKS.sub("", read_text(path))
        require_within_limits(text)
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
    version = content.pop("version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise SettingsError(
            f"version is {version!r}; this release reads the number {FORMAT_VERSION}"
        )
