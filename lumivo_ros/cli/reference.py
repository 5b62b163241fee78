"""Writes the page of commands and their options, for `make reference`. It is no command itself."""

import inspect
from collections import Counter
from collections.abc import Iterable

import click

from lumivo_ros.cli.main import COMMANDS, lumivo
from lumivo_ros.evaluation import tables

Row = tuple[str, str, str]  # an option, its default and its meaning

_SHARED_BY = 4  # an option of so many commands is described once


def page() -> str:
    group = click.Context(lumivo, info_name="lumivo")
    contexts = [click.Context(_command(group, name), group, name) for name in COMMANDS]
    counts = Counter(row for context in contexts for row in _rows(context))
    shared = [row for row, count in counts.items() if count >= _SHARED_BY]
    parts = [
        "# Commands",
        "`make reference` writes this page from the code, and a test keeps it true.",
        "## Shared options",
        "Each command below says which of these it takes."
        " `--set` takes the keys of the [settings](reference.md#parameters).",
        _table(shared),
    ]
    for context in contexts:
        command, rows = context.command, _rows(context)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        parts += [f"## {context.info_name}", f"    {usage}", inspect.cleandoc(command.help or "")]
        if own := [row for row in rows if row not in shared]:
            parts.append(_table(own))
        if names := [f"`{row[0].strip('`').split()[0]}`" for row in rows if row in shared]:
            parts.append(f"Shared options: {', '.join(names)}.")
    return "\n\n".join(parts) + "\n"


def _command(group: click.Context, name: str) -> click.Command:
    command = lumivo.get_command(group, name)
    assert command is not None
    return command


def _rows(context: click.Context) -> list[Row]:
    rows = []
    for option in context.command.params:
        if isinstance(option, click.Option) and (record := option.get_help_record(context)):
            value = option.default
            has_default = isinstance(value, str | float | int) and value != ""
            default = f"`{value}`" if has_default and not option.is_flag else ""
            rows.append(
                (f"`{record[0]}`", "required" if option.required else default, option.help or "")
            )
    return rows


def _table(rows: Iterable[Row]) -> str:
    lines = tables.header(("Option", "Default", "Meaning"), ())
    return "\n".join([*lines, *(tables.row(*row) for row in rows)])


if __name__ == "__main__":
    print(page(), end="")
