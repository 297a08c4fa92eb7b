"""A CSV file with a header, read one row at a time."""

import csv
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from oci_fusion.settings.text_files import FileError, open_text

LONGEST_LINE = 1 << 16  # characters
MOST_TITLE_LINES = 50
SEPARATORS = ",;\t|"
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # unlike a spreadsheet's error, such as #N/A
MARKS = "#\"' \t\xa0"  # that stand around the name of a column


class Row:
    def __init__(self, path: Path, line: int, cells: dict[str, str], separator: str) -> None:
        self._path = path
        self._line = line
        self.cells = cells  # by the column's name, in lower case
        self._has_decimal_commas = separator == ";"

    def number_text(self, column: str) -> str:
        text = self.cells[column].replace("\N{MINUS SIGN}", "-")
        return text.replace(",", ".") if self._has_decimal_commas else text

    def error(self, column: str, problem: str) -> FileError:
        where = f"{self._path}, line {self._line}, column {column}"
        return FileError(f"{where}: {problem}, got {self.cells[column]!r:.40}")


def read_rows(path: Path, key: str) -> Iterator[Row]:
    """Yields the rows below the header, which is the first line that has the column `key`. Empty
    rows and comments are skipped."""
    with open_text(path) as file:
        lines = _lines(path, file)
        skipped, header, separator = _find_header(path, lines, key)
        reader = csv.reader(chain([header], lines), delimiter=separator, skipinitialspace=True)
        try:
            names = [re.sub("[ -]", "_", each.strip(MARKS).lower()) for each in next(reader)]
            for name in filter(None, names):
                if names.count(name) > 1:
                    raise csv.Error(f"the column {name!r:.40} is given twice")
            for cells in reader:
                cells = [each.strip() for each in cells]
                if not any(cells) or COMMENT.match(cells[0]):
                    continue
                if any(cells[len(names) :]):
                    raise csv.Error(f"it has {len(cells)} cells, but the header has {len(names)}")
                cells += [""] * len(names)
                named = {name: cell for name, cell in zip(names, cells, strict=False) if name}
                yield Row(path, skipped + reader.line_num, named, separator)
        except csv.Error as error:
            raise FileError(f"{path}, line {skipped + reader.line_num}: {error}") from None


def _lines(path: Path, file: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(partial(file.readline, LONGEST_LINE), ""), 1):
        if len(line) == LONGEST_LINE:
            raise FileError(f"{path}, line {number} has over {LONGEST_LINE - 1} characters")
        yield line


def _find_header(path: Path, lines: Iterator[str], key: str) -> tuple[int, str, str]:
    """Returns the number of lines before the header, its text, and its separator."""
    for skipped, line in enumerate(islice(lines, MOST_TITLE_LINES)):
        names = [each.strip(MARKS) for each in re.split(f"[{SEPARATORS}]", line.strip().lower())]
        if key in names and len(names) > 1:
            return skipped, line, max(SEPARATORS, key=line.count)
    raise FileError(f"{path} needs a header that names its columns, with {key} among them")
