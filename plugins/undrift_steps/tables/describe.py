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
from undrift_steps.tables.roles import need_signal, position_columns, rank_header

_MOST_COLUMNS = 40
_MOST_LAYOUTS = 4
_MOST_FILES = 50  # the rest are taken to be like these


def describe(paths: Sequence[Path]) -> str | None:
    """The columns of each kind of table, and the command that maps them; None if there are no tables of samples."""
    files, request = files_in(paths), Request()
    layouts: dict[tuple[str, ...], Table] = {}
    for path in files[:_MOST_FILES]:
        try:
            with open_tables(path, partial(rank_header, request=request), None, path in paths) as tables:
                if is_discos(tables, request):
                    return _text(paths, files, _discos_lines(tables), [])
        except NoSuchTable:
            continue
        for table in tables:
            from_herschel = "hcss____" in table.header  # its products have readers of their own
            if not from_herschel and (path in paths or rank_header(table.columns, request)[1]):
                layouts.setdefault(tuple(column.heading for column in table.columns), table)
        if any(rank_header(table.columns, request)[0] for table in tables):
            break
    if not layouts:
        return None
    found = sorted(layouts.values(), key=lambda table: rank_header(table.columns, request), reverse=True)
    return _text(paths, files, [_table_line(table) for table in found[:_MOST_LAYOUTS]], _lacking(found, request))


def _text(paths: Sequence[Path], files: Sequence[Path], lines: list[str], lacking: list[str]) -> str:
    folders = len({path.parent for path in files})
    settings = [word for role in lacking for word in ("--set", f"read_table.{role}=COLUMN")]
    command = shlex.join(["undrift", "run", "single_dish", *map(str, paths), *settings, "-o", "out"])
    return "\n".join(
        [f"{counted(len(files), 'file')} in {counted(folders, 'folder')}.", *lines, f"To map it: {command}"]
    )


def _discos_lines(tables: list[Table]) -> list[str]:
    header = tables[0].header
    return [
        f"{tables[0].path.name} is a DISCOS leg of {header.get('source', 'no named target')}, "
        f"from {header.get('antenna', 'an unnamed dish')}.",
        f"Channels: {', '.join(channel_names(tables))}.",
        "The first is mapped, unless --set read_table.signal names others, a polarisation, or all.",
    ]


def _table_line(table: Table) -> str:
    headings = [_with_unit(column) for column in table.columns[:_MOST_COLUMNS] if column.heading]
    more = f" and {len(table.columns) - _MOST_COLUMNS} more" if len(table.columns) > _MOST_COLUMNS else ""
    name = f" '{table.name}'" if table.name else ""
    rows = f" of {counted(table.header['naxis2'], 'row')}" if isinstance(table.header.get("naxis2"), int) else ""
    return f"{table.path} has a table{name}{rows}. Columns: {', '.join(headings)}{more}."


def _with_unit(column: Column) -> str:
    in_heading = column.unit in column.heading[len(column.name) :]
    return column.heading if in_heading else f"{column.heading} [{column.unit}]"


def _lacking(tables: list[Table], request: Request) -> list[str]:
    """The parameters that must be set, since no column's name gives them away."""
    lacking = [] if any(_has_signal(table, request) for table in tables) else ["signal"]
    if not any(all(position_columns(table.columns, request)) for table in tables):
        lacking += ["ra", "dec"]
    return lacking


def _has_signal(table: Table, request: Request) -> bool:
    try:
        need_signal(table, request)
    except UndriftError:
        return False
    return True
