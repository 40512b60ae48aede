"""A zip with one CSV file for each list."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator

from radial_opf.formats.archive import member_path
from radial_opf.formats.draft import Draft, Outcome
from radial_opf.formats.errors import unreadable
from radial_opf.formats.sheets.cells import Cell, SheetRow
from radial_opf.formats.sheets.layout import GUIDE_SHEET, column_named, sheet_named
from radial_opf.formats.sheets.tables import MOST_TITLE_ROWS, Content, Sheet, read_sheets
from radial_opf.formats.sheets.tally import Tally
from radial_opf.formats.text import recode_file
from radial_opf.formats.upload import Upload

SUFFIXES = (".csv", ".tsv", ".txt")
SEPARATORS = ",;\t|"
LONGEST_LINE = 2**20
_LINE = re.compile(r"[^\r\n]+(?:\r*\n|\r)?|\r*\n|\r")
_USUAL_MARKS = {",": ".", ";": ","}
_DOS_END_OF_FILE = "\x1a"


def recognises(upload: Upload) -> bool:
    return upload.is_zip and any(member_path(name).suffix.lower() in SUFFIXES for name in upload.archive.names)


def read(upload: Upload) -> Outcome:
    draft, tally = Draft(upload.limits), Tally(upload.limits)

    def load(member: str, label: str, list_name: str) -> Content:
        utf8, warnings = recode_file(upload.archive.read(member), label)
        draft.warnings += warnings
        text = utf8.decode()
        tally.add_values(text.count("\n") or text.count("\r"))
        separator = _separator(text, label, list_name)
        return Content(_rows(text.rstrip(_DOS_END_OF_FILE), label, separator, tally), _USUAL_MARKS.get(separator))

    sheets = []
    for member in upload.archive.names:
        label = f"File {member!r:.200}"
        if member_path(member).suffix.lower() in SUFFIXES:
            sheets.append(Sheet(_title(member), label, functools.partial(load, member, label)))
        else:
            draft.note("left_out", member[:200], "not read, since it is not a CSV file.")
    return read_sheets(sheets, draft)


def _title(member: str) -> str:
    """Spreadsheets put the workbook's name before the sheet's, as in "Feeder 7 - buses.csv"."""
    stem = member_path(member).stem[:200]
    last_word = re.split(r"[-_ .]", stem)[-1]
    return last_word if sheet_named(stem) is None and (sheet_named(last_word) or last_word == GUIDE_SHEET) else stem


def _lines(text: str, label: str) -> Iterator[str]:
    for number, line in enumerate(_LINE.finditer(text), start=1):
        if line.end() - line.start() > LONGEST_LINE:
            raise unreadable(f"{label}, line {number} is over {LONGEST_LINE:,} characters long. Save it as CSV.")
        yield line[0]


def _separator(text: str, label: str, list_name: str) -> str:
    """The one that finds most of the list's columns in a single line."""
    head = [line[:2000] for line in itertools.islice(_lines(text, label), 2 * MOST_TITLE_ROWS)]

    def columns_found(separator: str) -> int:
        found = (sum(column_named(list_name, word) is not None for word in line.split(separator)) for line in head)
        return max(found, default=0)

    return max(SEPARATORS, key=columns_found)


def _rows(text: str, label: str, separator: str, tally: Tally) -> Iterator[SheetRow]:
    tally.add_values(text.count(separator))
    reader = csv.reader(_lines(text, label), delimiter=separator, skipinitialspace=True)
    number = 0
    try:
        for number, fields in enumerate(reader, start=1):
            cells: dict[int, Cell] = {at: kept for at, field in enumerate(fields, start=1) if (kept := _trim(field))}
            if any("\n" in field and field.count(separator) >= len(fields) for field in fields):
                raise csv.Error("a quoted cell runs on into the next rows")
            if cells:
                tally.add_row()
                yield number, cells
    except csv.Error as error:
        raise unreadable(f"{label}, near row {number + 1}: {error}. Check its quotation marks.") from None


def _trim(field: str) -> str:
    """Also undoes ="007", which is how tools make Excel keep leading zeros."""
    field = field.strip()
    return field[2:-1] if field.startswith('="') and field.endswith('"') and field.count('"') == 2 else field
