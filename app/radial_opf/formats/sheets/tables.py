"""From sheets of cells to a network, whichever kind of file the sheets came from."""

import difflib
import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from radial_opf.formats.draft import Draft, Outcome, Row
from radial_opf.formats.errors import unreadable
from radial_opf.formats.sheets.cells import AmbiguousNumberError, Cell, CellError, CellReader, SheetRow
from radial_opf.formats.sheets.layout import (
    COLUMNS,
    GUIDE_SHEET,
    HEADER_SHEET,
    Column,
    column_letters,
    column_named,
    sheet_named,
    squeeze,
)
from radial_opf.network.findings import finding, json_pointer
from radial_opf.network.shape import nearest

MOST_TITLE_ROWS = 50
MOST_TITLE_CELLS = 2
MISSPELT = 0.8  # How like a list's name a sheet's must be before leaving it out is more likely a loss than meant.
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_WHOLE_NUMBER = re.compile(r"(\d+)(?:[.,]0+)?")
_TOTALS = ("total", "totals", "sum", "grandtotal")


@dataclass(frozen=True)
class Content:
    """`usual_mark` is the decimal mark that goes with the file's separator, if one does."""

    rows: Iterable[SheetRow]
    usual_mark: str | None = None


@dataclass(frozen=True)
class Sheet:
    """`title` is matched against the lists' names. `label` is how messages call it. Only lists are loaded."""

    title: str
    label: str
    load: Callable[[str], Content]


def read_sheets(sheets: Iterable[Sheet], draft: Draft) -> Outcome:
    chosen = _choose(sheets, draft)
    # In the order of the schema, so that buses come before what refers to them.
    tables = [_Table(name, chosen[name], draft) for name in COLUMNS if name in chosen]
    draft.stop_if_failed()  # Without its header a sheet's rows would only add noise.
    for table in tables:
        table.read_rows()
    marks_anywhere = set().union(*(table.cells.marks for table in tables))
    for table in tables:
        table.settle_numbers(marks_anywhere)
    draft.add_errors_of_rows()
    return draft.finish()


def _choose(sheets: Iterable[Sheet], draft: Draft) -> dict[str, Sheet]:
    chosen: dict[str, Sheet] = {}
    for sheet in sheets:
        name = sheet_named(sheet.title)
        if name in chosen:
            draft.fail(
                finding("duplicate_sheet", f"{chosen[name].label} and {sheet.label} both hold {name}. Keep one.")
            )
        elif name is not None:
            chosen[name] = sheet
        elif meant := difflib.get_close_matches(squeeze(sheet.title), COLUMNS, n=1, cutoff=MISSPELT):
            draft.fail(finding("unknown_sheet", f"{sheet.label} is not a list. Name it {meant[0]!r}, or remove it."))
        elif squeeze(sheet.title) != GUIDE_SHEET:
            draft.note("left_out", sheet.title, f"not read, since the sheets of a network are {', '.join(COLUMNS)}.")
    draft.stop_if_failed()
    if missing := [name for name in ("buses", "sources") if name not in chosen]:
        wanted = " or ".join(map(repr, missing))
        raise unreadable(f"There is no sheet or CSV file named {wanted}. Add it, or start from an exported workbook.")
    return chosen


class _Table:
    def __init__(self, list_name: str, sheet: Sheet, draft: Draft) -> None:
        self.cells = CellReader()
        self._list_name, self._label, self._draft = list_name, sheet.label, draft
        self._columns: dict[int, Column | None] = {}
        self._undecided: list[tuple[Row, Column, Cell, int, int, int]] = []
        content = sheet.load(list_name)
        self._rows, self._usual_mark = iter(content.rows), content.usual_mark
        self._find_header(sheet.title)

    def _find_header(self, title: str) -> None:
        """The first row that names two of the list's columns. A title may stand above it."""
        least, number = 1 if self._list_name == HEADER_SHEET else 2, None
        for number, cells in itertools.islice(self._rows, MOST_TITLE_ROWS):
            if sum(column_named(self._list_name, cell) is not None for cell in cells.values()) >= least:
                self._read_header(number, cells)
                return
            if len(cells) > MOST_TITLE_CELLS:
                self._draft.note("left_out", f"{self._label} row {number}", "not read, since it is above the header.")
        if number is None:
            self._draft.note("empty_sheet", title, "is empty, without even a header. Check that nothing was lost.")
        else:
            names = ", ".join(column.name for column in COLUMNS[self._list_name][:4])
            self._fail("no_header", f"{self._label} has no header row. Put names such as {names} above the rows.")

    def _fail(self, code: str, detail: str) -> None:
        self._draft.fail(finding(code, detail, "" if self._list_name == HEADER_SHEET else f"/{self._list_name}"))

    def _read_header(self, number: int, cells: dict[int, Cell]) -> None:
        names = [column.name for column in COLUMNS[self._list_name]]
        for at, label in cells.items():
            column = column_named(self._list_name, label)
            place = f"{self._label}, row {number}, column {column_letters(at)}"
            if column is None and (str(label).startswith("#") or squeeze(str(label)) in _REMARKS):
                self._draft.note("left_out", f"{self._label} column {label:.60}", "not read, since it holds remarks.")
            elif column is None:
                self._fail(
                    "unknown_field",
                    f"{place}: {label!r:.60} is not a known column. The nearest known one is "
                    f"{nearest(str(label), names)!r}. To keep a column of your own, start its name with #.",
                )
            elif column in self._columns.values():
                self._fail("duplicate_column", f"{place}: {column.name!r} is there twice. Remove one.")
            self._columns[at] = column
        for column in COLUMNS[self._list_name]:
            if column.required and len(column.path) == 1 and column not in self._columns.values():
                self._fail("missing_field", f"{self._label}, row {number}: there is no column {column.name!r}. Add it.")

    def read_rows(self) -> None:
        row: Row = {}
        for position, (number, cells) in enumerate(filled for filled in self._rows if not self._is_remark(filled[1])):
            row = self._draft.header if self._list_name == HEADER_SHEET else {}
            for at, cell in cells.items():
                if at not in self._columns:
                    place = f"{self._label}, row {number}, column {column_letters(at)}"
                    self._fail("no_header", f"{place} has no header. Name the column, or check the row's separators.")
                elif (column := self._columns[at]) is not None:
                    self._put(row, column, cell, position, number, at)
            if self._list_name != HEADER_SHEET:
                self._draft.add(self._list_name, f"{self._label}, row {number}", row)
            elif position:
                self._fail("invalid_value", f"{self._label}, row {number}: it takes one row under its header.")
        if squeeze(row.get("id", "")) in _TOTALS:
            sentence = f"the last row of {self._list_name} was read as an element. If it holds totals, remove it."
            self._draft.note("suspect_row", row["id"], sentence)

    def _is_remark(self, cells: dict[int, Cell]) -> bool:
        """A line that starts with #, or one with nothing outside the columns of remarks."""
        if len(cells) == 1 and self._list_name != HEADER_SHEET and str(*cells.values()).startswith("#"):
            return True
        return all(at in self._columns and self._columns[at] is None for at in cells)

    def settle_numbers(self, marks_anywhere: set[str]) -> None:
        """Read numbers such as 1,234 by the mark of the sheet's other numbers, its separator, or the other sheets."""
        usual = self._usual_mark
        by_separator = {usual} if usual and all(usual in str(cell) for _, _, cell, *_ in self._undecided) else set()
        marks = self.cells.marks or by_separator or marks_anywhere or {"."}
        self.cells.decimal_mark = next(iter(marks)) if len(marks) == 1 else ""
        for undecided in self._undecided:
            self._put(*undecided)

    def _put(self, row: Row, column: Column, cell: Cell, position: int, number: int, at: int) -> None:
        try:
            value = self.cells.read(cell, column)
        except CellError as error:
            if isinstance(error, AmbiguousNumberError) and self.cells.decimal_mark is None:
                self._undecided.append((row, column, cell, position, number, at))
                return
            owner = () if self._list_name == HEADER_SHEET else (self._list_name, position)
            detail = f"{self._label}, row {number}, column {column_letters(at)}: {column.name} {error}"
            self._draft.fail(finding("invalid_value", detail, json_pointer(*owner, *column.path), row.get("id")))
            return
        if column.name.endswith("bus") and value not in self._draft.buses:
            # A table library writes 17 as 17.0 in a column that has gaps.
            whole = _WHOLE_NUMBER.fullmatch(str(value))
            spellings = [whole[1], f"{whole[1]}.0", f"{whole[1]},0"] if whole else []
            value = next(filter(self._draft.buses.__contains__, spellings), value)
        if len(column.path) == 1:
            row[column.name] = value
        elif value is not None:
            row.setdefault(column.path[0], {})[column.path[1]] = value
