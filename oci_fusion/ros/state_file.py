"""The file in which a node keeps its state, so that it can go on after a restart."""

import itertools
import json
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from oci_fusion.conversion.state_format import StateError, state_from_values, state_to_values
from oci_fusion.estimator.resumption import SavedState
from oci_fusion.settings.robot import Settings

NO_FILE = "none"
MAX_BYTES = 1 << 20


def state_path(settings: Settings) -> Path | None:
    """Returns the file that the settings name. Robots in different domains may share a name."""
    if settings.state_file:
        is_off = settings.state_file.lower() == NO_FILE
        return None if is_off else Path(os.path.expanduser(settings.state_file))
    home = Path(os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros"), "oci_fusion")
    domain = os.environ.get("ROS_DOMAIN_ID", "").strip().lstrip("0")
    folder = home / f"domain_{quote(domain, safe='')}" if domain else home
    return folder / f"{quote(settings.robot_name, safe='')}.json"


class StateFile:
    """No failure raises. Each is told to `warn`, and a failure to write only once."""

    def __init__(self, path: Path, settings: Settings, warn: Callable[[str], object]) -> None:
        self._path = Path(os.path.realpath(path))
        self._settings = settings
        self._warn = warn
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._may_write = True
        self._has_failed = False

    def load(self) -> SavedState | None:
        """Returns the saved state. A file that cannot be used is kept under another name."""
        try:
            if self._path.exists() and not self._path.is_file():  # such as /dev/null
                raise OSError(0, "it is no regular file")
            with self._path.open("rb") as file:
                content = file.read(MAX_BYTES)
            return state_from_values(self._settings, json.loads(content))
        except FileNotFoundError:
            problem = "there is none yet"
        except OSError as error:
            self._may_write = False
            problem = f"{error.strerror}, so no state is kept"
        except (StateError, ValueError, RecursionError) as error:
            why = error if isinstance(error, StateError) else f"it is no JSON ({error!s:.100})"
            problem = f"{why}; {self._set_aside()}"
        if self._may_write:
            failure = self._failure_of(lambda: self._write_draft("{}").unlink())
            problem += f", and none can be written: {failure}" if failure else ""
        self._warn(f"state_file {self._path}: {problem}. The robot starts anew")
        return None

    def save(self, state: SavedState | None) -> None:
        """Writes in another thread, since a disk can stall. While it does, nothing is queued."""
        if state and self._may_write and (self._writing is None or self._writing.done()):
            self._writing = self._writer.submit(self._write, state)

    def clear(self) -> None:
        if self._may_write:
            self._writing = self._writer.submit(self._path.unlink, missing_ok=True)

    def close(self, state: SavedState | None) -> None:
        self._writer.shutdown()
        if state and self._may_write:
            self._write(state)

    def _write(self, state: SavedState) -> None:
        text = json.dumps(state_to_values(self._settings, state))
        is_first = not self._has_failed
        failure = self._failure_of(lambda: self._write_draft(text).replace(self._path))
        if failure and is_first:
            self._warn(f"state_file {self._path} cannot be written: {failure}. The node goes on")

    @property
    def _draft(self) -> Path:
        return self._path.with_name(f".{self._path.name}.new")

    def _write_draft(self, text: str) -> Path:
        """Only a draft that is wholly on the disk may replace the file."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        return self._draft

    def _failure_of(self, action: Callable[[], object]) -> str:
        try:
            action()
        except OSError as error:
            self._has_failed = True
            with suppress(OSError):
                self._draft.unlink()
            return error.strerror or str(error)
        return ""

    def _set_aside(self) -> str:
        names = (self._path.with_name(f"{self._path.name}.unused{n}") for n in itertools.count(1))
        try:
            kept = self._path.rename(next(each for each in names if not each.exists()))
        except OSError as error:
            self._may_write = False
            return f"it cannot be moved ({error.strerror}), so no state is kept"
        return f"it is kept as {kept.name}"
