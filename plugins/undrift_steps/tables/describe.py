"""What `undrift info` says of tables."""

import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from undrift import UndriftError
from undrift.sdk import counted, files_in
from undrift_steps.tables.contents import Column, NoSuchTable, Table
from undrift_steps.tables.discos import channel_names, is_discos
from undrift_steps.tables.formats import open_tables
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import need_signal, position_columns, rank_header, time_column

_MOST_COLUMNS = 40
_MOST_FILES = 50  # that are looked into, before the inputs are taken to hold no table


def describe(paths: Sequence[Path]) -> str | None:
    """The columns of the first table with a signal or a position, and the command that maps the tables."""
    files, request = files_in(paths), Request()
    best: tuple[int, list[str], list[str]] | None = None
    for path in files[:_MOST_FILES]:
        try:
            with open_tables(path, partial(rank_header, request=request), None, path in paths) as tables:
                if tables and "hcss____" in tables[0].header:
                    return None  # Herschel's products have readers of their own
                if is_discos(tables, request):
                    best = (0, _discos_lines(tables), [])
                    break
                for table in tables:
                    complete, useful = rank_header(table.columns, request)
                    if (useful or path in paths) and (best is None or useful > best[0]):
                        best = (useful, _table_lines(table), _settings(table, request))
                if tables and complete:
                    break
        except NoSuchTable:
            continue
    if best is None:
        return None
    folders = len({path.parent for path in files})
    command = ["undrift", "run", "single_dish", *map(str, paths), *best[2], "-o", "out"]
    return "\n".join(
        [
            f"{counted(len(files), 'file')} in {counted(folders, 'folder')}.",
            *best[1],
            f"To map it: {shlex.join(command)}",
        ]
    )


def _discos_lines(tables: list[Table]) -> list[str]:
    header = tables[0].header
    return [
        f"{tables[0].path.name} is a DISCOS leg of {header.get('source', 'no named target')}, "
        f"from {header.get('antenna', 'an unnamed dish')}.",
        f"Channels: {', '.join(channel_names(tables))}.",
        "The first is mapped, unless --set read_table.signal names others, a polarisation, or all.",
    ]


def _table_lines(table: Table) -> list[str]:
    headings = [_with_unit(column) for column in table.columns[:_MOST_COLUMNS] if column.heading]
    more = f" and {len(table.columns) - _MOST_COLUMNS} more" if len(table.columns) > _MOST_COLUMNS else ""
    rows = f" of {counted(table.header['naxis2'], 'row')}" if isinstance(table.header.get("naxis2"), int) else ""
    time = time_column(table, None)
    return [
        f"{table.path.name} is a table{rows}, with {f'its times in {time.heading}' if time else 'no times'}.",
        f"Columns: {', '.join(headings)}{more}.",
    ]


def _with_unit(column: Column) -> str:
    shown = not column.unit or column.unit in column.heading.removeprefix(column.heading[: len(column.name)])
    return column.heading if shown else f"{column.heading} [{column.unit}]"


def _settings(table: Table, request: Request) -> list[str]:
    """A setting to fill in for each column that its name does not give away."""
    lacking = [
        role for role, found in zip(("ra", "dec"), position_columns(table.columns, request), strict=True) if not found
    ]
    try:
        need_signal(table, request)
    except UndriftError:
        lacking.insert(0, "signal")
    return [word for role in lacking for word in ("--set", f"read_table.{role}=COLUMN")]
