import datetime

import pytest

from radial_opf.formats.registry import read_file
from radial_opf.network.validation import read_network
from tests.formats.outcomes import refusal
from tests.formats.sheet_files import SHEETS, as_document, unzipped, workbook, zipped

EXPECTED = read_network(as_document(SHEETS))[0]
LOADS_PART = "xl/worksheets/sheet5.xml"


def title_above(book):
    book["buses"].insert_rows(1, 2)
    book["buses"]["A1"] = "Feeder 7"
    book["buses"].merge_cells("A1:C1")


def other_names(book):
    book["lines"].title = " LINE "
    book["loads"]["C1"] = "P (MW)"


def numbers_as_text(book):
    book["loads"]["C2"], book["loads"]["B2"], book["lines"]["H3"] = " 0,25 ", "3", "no"


def percent_format(book):
    book["transformers"]["H2"], book["sources"]["C2"] = 0.011, 1.025
    book["transformers"]["H2"].number_format = book["sources"]["C2"].number_format = "0.0%"
    book["transformers"]["G2"].number_format = '0.0" % of Sn, measured"'


def merged_rows(book):
    book["loads"].merge_cells("B2:B3")


@pytest.mark.parametrize(
    "edit", [lambda _: None, title_above, other_names, numbers_as_text, percent_format, merged_rows]
)
def test_workbooks_as_people_keep_them_read_like_clean_ones(edit):
    imported = read_file(workbook(edit=edit))
    assert (imported.format, imported.network, imported.warnings) == ("xlsx", EXPECTED, [])


def test_saved_formulas_rich_text_and_cells_with_no_address_are_read():
    rows = (
        "<x:row><x:c t='inlineStr'><x:is><x:t>id</x:t></x:is></x:c><x:c t='str'><x:v>bus</x:v></x:c>"
        "<x:c t='inlineStr'><x:is><x:r><x:t>p_</x:t></x:r><x:r><x:t>mw</x:t></x:r><x:rPh><x:t>hint</x:t></x:rPh></x:is>"
        "</x:c><x:c t='str'><x:v>q_mvar</x:v></x:c></x:row>"
        "<x:row><x:c><x:v>7</x:v></x:c><x:c><x:v>3</x:v></x:c><x:c><x:f>1/4</x:f><x:v>0.25</x:v></x:c>"
        "<x:c t='str'><x:f>T(1)</x:f><x:v></x:v></x:c></x:row>"
    )
    sheet = f"<x:worksheet xmlns:x='urn:sheet'><x:sheetData>{rows}</x:sheetData></x:worksheet>"
    (load,) = read_file(zipped(unzipped(workbook()) | {LOADS_PART: sheet})).network.loads
    assert (load.id, load.bus, load.p_mw, load.q_mvar) == ("7", "3", 0.25, 0)


@pytest.mark.parametrize(
    ("address", "value", "message"),
    [
        ("D2", "=C2/3", "row 2, column D: q_mvar is a formula with no saved value"),
        ("D3", "#DIV/0!", "row 3, column D: q_mvar shows the error #DIV/0!"),
        ("A2", datetime.date(2024, 2, 1), "row 2, column A: id is a date"),
        ("A2", 871687120000000001, "row 2, column A: id is 8.7168712e+17, and may not be what was typed"),
        ("C2", True, "row 2, column C: p_mw is True. Give a number"),
        ("AB3", 1, "row 3, column AB has no header"),
    ],
)
def test_a_cell_that_cannot_be_trusted_is_named(address, value, message):
    data = workbook(edit=lambda book: book["loads"].__setitem__(address, value))
    assert f"Sheet 'loads', {message}" in refusal(data)


def test_shared_strings_are_read():
    parts, relations = unzipped(workbook()), "xl/_rels/workbook.xml.rels"
    relation = b'<Relationship Id="s" Type="urn:types/sharedStrings" Target="strings.xml"/></Relationships>'
    parts[relations] = parts[relations].replace(b"</Relationships>", relation)
    parts["xl/strings.xml"] = "<sst><si><t>bus</t></si><si><t>id</t></si><si><r><t>p_mw</t></r></si></sst>"
    header = "".join(f"<c t='s'><v>{number}</v></c>" for number in (1, 0, 2))
    parts[LOADS_PART] = f"<worksheet><row>{header}</row><row><c><v>7</v></c>{'<c><v>3</v></c>' * 2}</row></worksheet>"
    (load,) = read_file(zipped(parts)).network.loads
    assert (load.id, load.bus, load.p_mw) == ("7", "3", 3)


def test_a_missing_sheet_is_named():
    assert "named 'sources'" in refusal(workbook({"buses": SHEETS["buses"]}))


def test_a_part_that_declares_entities_is_refused():
    sheet = '<!DOCTYPE worksheet [<!ENTITY name "text">]><worksheet>&name;</worksheet>'
    assert "declares entities" in refusal(zipped(unzipped(workbook()) | {LOADS_PART: sheet}))
