"""A network as an .xlsx workbook that reads back equal, and that serves as the template."""

import io
import json
import re
from collections.abc import Callable
from typing import Any

from radial_opf.formats.sheets.layout import COLUMNS, GUIDE_SHEET, HEADER_SHEET, NO_VALUE, Column, column_letters
from radial_opf.formats.sheets.lists import CONDUCTORS_HINT, MATRIX_HINT, write_conductors, write_matrix
from radial_opf.network.schema import Network

TEXT_FORMAT = "@"
# What XML cannot hold, what the reader would trim, and text that looks like one of these escapes.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x1f\ufffe\uffff]|\A\s|\s\Z|_(?=x[0-9A-Fa-f]{4})")
_GUIDE_WIDTHS = {"sheet": 14, "column": 38, "when empty": 32, "meaning": 110}
_AS_TEXT: dict[str, Callable[[Any], str]] = {
    "points": json.dumps,
    "conductors": write_conductors,
    "matrix": write_matrix,
    "numbers": lambda values: " ".join(map(repr, values)),
}
_HINTS = {"conductors": CONDUCTORS_HINT, "matrix": MATRIX_HINT}


def write_workbook(network: Network) -> bytes:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, columns in COLUMNS.items():
        texts = [column.name for column in columns if column.kind in ("text", *_AS_TEXT)]
        sheet = _Sheet(book, name, {column.name: max(len(column.name) + 3, 14) for column in columns}, texts)
        for row in [network] if name == HEADER_SHEET else getattr(network, name):
            sheet.append([_value(row, column) for column in columns])
    guide = _Sheet(book, GUIDE_SHEET, _GUIDE_WIDTHS, [])
    for name, columns in COLUMNS.items():
        for column in columns:
            meaning = f"{column.description.replace('`', '')} {_HINTS.get(column.kind, '')}"
            guide.append([name, column.name, _when_empty(column), " ".join(meaning.split())])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _value(row: Any, column: Column) -> object:
    owner = row if len(column.path) == 1 else getattr(row, column.path[0])
    if owner is None:
        return None
    value = getattr(owner, column.path[-1])
    if value is None:
        return None if column.default is None else NO_VALUE
    return _AS_TEXT[column.kind](value) if column.kind in _AS_TEXT else value


def _when_empty(column: Column) -> str:
    if column.required:
        return "required" if len(column.path) == 1 else f"required with a {column.path[0]}"
    return "not set" if column.default is None else str(column.default).lower()


class _Sheet:
    def __init__(self, book: Any, title: str, widths: dict[str, int], text_columns: list[str]) -> None:
        from openpyxl.cell import WriteOnlyCell
        from openpyxl.styles import Font

        self._sheet = book.create_sheet(title)
        self._new_cell = WriteOnlyCell
        self._sheet.freeze_panes = "A2"
        for number, (name, width) in enumerate(widths.items(), start=1):
            dimension = self._sheet.column_dimensions[column_letters(number)]
            dimension.width = width
            if name in text_columns:  # So that an id typed into the template, such as 007 or 1-2, stays as typed.
                dimension.number_format = TEXT_FORMAT
        header = [self._cell(name) for name in widths]
        for cell in header:
            cell.font = Font(bold=True)
        self._sheet.append(header)

    def append(self, values: list[object]) -> None:
        self._sheet.append([self._cell(value) for value in values])

    def _cell(self, value: object) -> Any:
        if isinstance(value, str):
            cell = self._new_cell(self._sheet, _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
            cell.data_type = "s"  # Never a formula or an error value, whatever it starts with.
            cell.number_format = TEXT_FORMAT
            return cell
        if isinstance(value, float) and float(f"{value:.16g}") != value:
            cell = self._new_cell(self._sheet, repr(value))  # openpyxl itself would write only 16 digits.
            cell.data_type = "n"
            return cell
        return value
