"""Markdown tables, line by line."""

from collections.abc import Sequence


def header(names: Sequence[str], figures: Sequence[str]) -> list[str]:
    """Names stand on the left of their columns, and figures on the right."""
    return [row(*names, *figures), row(*["---"] * len(names), *["---:"] * len(figures))]


def row(*cells: str) -> str:
    return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"


def figure(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{value:.{decimals}f}"
