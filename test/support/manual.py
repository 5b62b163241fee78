"""Reads the manual's tables, so that tests can hold them against the code."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def documented(page, heading):
    """What stands in backticks in the first column, from this heading to the next."""
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^#|\Z)", (DOCS / page).read_text(), re.S | re.M)[
        1
    ]
    cells = re.findall(r"^\| (`.*?) \|", section, re.M)
    return [name for cell in cells for name in re.findall(r"`(.+?)`", cell)]
