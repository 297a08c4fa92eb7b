"""The cause and the cure of each warning, from cures.yaml. Run it to update docs/warnings.md."""

from pathlib import Path
from typing import NamedTuple

import yaml

from oci_fusion.settings.resources import PACKAGE

TABLE_HEAD = "| The warning says | Cause | Cure |\n| --- | --- | --- |\n"


class Cure(NamedTuple):
    says: tuple[str, ...]
    cause: str
    cure: str
    harms: bool = True


CURES = [
    Cure(tuple(entry.pop("says")), **entry)
    for entry in yaml.safe_load(Path(__file__).with_suffix(".yaml").read_bytes())
]


def cure_for(said: str) -> Cure | None:
    for each in CURES:
        for listed in each.says:
            if said == listed or (listed.endswith("…") and said.startswith(listed[:-1])):
                return each
    return None


def markdown_table() -> str:
    rows = (f"| `{'`, `'.join(each.says)}` | {each.cause} | {each.cure} |\n" for each in CURES)
    return TABLE_HEAD + "".join(rows)


if __name__ == "__main__":
    page = PACKAGE.parent / "docs/warnings.md"
    introduction = page.read_text("utf-8").partition(TABLE_HEAD)[0]
    page.write_text(introduction + markdown_table(), "utf-8")
