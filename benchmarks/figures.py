"""Runs each benchmark that docs/figures.md shows, and replaces the table that follows it there.

With words as arguments, it runs only the commands that hold one of them.
"""

import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "figures.md"
COMMAND = re.compile(r"^python -m benchmarks\..*\n", re.MULTILINE)
TABLE = re.compile(r"(^\|.*\n)+", re.MULTILINE)


def main() -> None:
    for command in COMMAND.findall(PAGE.read_text()):
        if any(word in command for word in sys.argv[1:] or [""]):
            print(command, end="", flush=True)
            table = subprocess.check_output(command, shell=True, text=True)
            print(table, flush=True)
            before, _, after = PAGE.read_text().partition(command)
            PAGE.write_text(before + command + TABLE.sub(table, after, count=1))


if __name__ == "__main__":
    main()
