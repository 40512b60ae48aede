import re

import pytest

from radial_opf.formats.registry import read_file
from radial_opf.network.validation import read_network
from tests.formats.outcomes import refusal, warned
from tests.formats.sheet_files import SHEETS, as_document, csv_texts, zipped

EXPECTED = read_network(as_document(SHEETS))[0]


def continental(text):
    return text.replace(",", ";").replace(".", ",")


def with_header(text, change):
    header, _, rows = text.partition("\n")
    return f"{change(header)}\n{rows}"


def with_file(name, text):
    return zipped(csv_texts() | {name: text})


SAVED_AS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "Excel's Unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: text.encode("cp1252"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": continental,
    "thousands": lambda text: continental(text).replace("1200", "1.200,0"),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "separator line": lambda text: "sep=;\n" + continental(text),
    "title": lambda text: f"Feeder 7, as built\n\n{text}",
    "empty rows and columns": lambda text: re.sub(r"(.+)\n", r",\1,,\n,,,\n\n", text),
    "padding": lambda text: text.replace(",", " , "),
    "header case": lambda text: with_header(text, lambda header: header.replace("_", " ").title()),
    "units in brackets": lambda text: text.replace("r_ohm_per_km", "R (Ohm/km)").replace("vk_percent", "vk [%]"),
    "yes and no": lambda text: text.replace("True", "Yes").replace("False", "no"),
    "ones and zeros": lambda text: text.replace("True", "1").replace("False", "0"),
    "a remark": lambda text: text + "# Checked in May\n",
    "references as floats": lambda text: text.replace("shop,3", "shop,3.0"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them_read_like_clean_ones(form):
    imported = read_file(zipped({name: SAVED_AS[form](text) for name, text in csv_texts().items()}))
    assert (imported.format, imported.network) == ("csv", EXPECTED)
    assert [found["code"] for found in imported.warnings] == ["assumed_encoding"] * (form == "Windows code page")


@pytest.mark.parametrize("name", csv_texts())
def test_one_file_saved_again_in_another_locale_reads_the_same(name):
    assert read_file(with_file(name, continental(csv_texts()[name]))).network == EXPECTED


def test_a_stray_byte_does_not_spoil_the_other_letters():
    imported = read_file(with_file("loads.csv", "id,bus,p_mw\nSüd,3,0.1\n".encode() + b"Zo\xeb,3,0.1\n"))
    assert [load.id for load in imported.network.loads] == ["Süd", "Zoë"]
    assert "line 3" in imported.warnings[0]["detail"]


def test_an_empty_file_and_a_row_of_totals_are_named():
    assert "is empty" in warned(read_file(with_file("loads.csv", "")), "loads")
    assert "totals" in warned(read_file(with_file("buses.csv", csv_texts()["buses.csv"] + "Total,,40.4")), "Total")


def test_folders_prefixes_and_desktop_files_do_not_matter():
    members = {f"My grid/Feeder 7 - {name.upper()}": text for name, text in csv_texts().items()}
    members["My grid/Feeder 7-guide.csv"] = "sheet,column"
    imported = read_file(zipped(members | {"__MACOSX/._buses.csv": b"\0\5", "My grid/": b"", "Thumbs.db": b"\0"}))
    assert (imported.network, imported.warnings) == (EXPECTED, [])


def test_what_is_not_read_is_named():
    loads = "id,bus,p_mw,Notes\nshop,3,0.25,new in May\n"
    imported = read_file(zipped(csv_texts() | {"loads.csv": loads, "prices.csv": "a,b\n", "map.png": b""}))
    assert "not read" in warned(imported, "prices")
    assert "not read" in warned(imported, "map.png")
    assert any("Notes" in found["detail"] for found in imported.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('id,bus,p_mw\na,3,0.5\nb,3,"1,234"', "row 3, column C: p_mw is '1,234', which may mean 1.234 or 1234"),
        ("id;bus;p_mw\na;3;0,5\nb;3;1.234", "row 3, column C: p_mw is '1.234', which may mean 1.234 or 1234"),
        ("id,bus,p_mw\na,3,0,5", "row 2, column D has no header"),
        ("id,bus,p_mw\n\na,3,250 kW", "row 3, column C: p_mw is '250 kW'. Give a number"),
        ("id,bus,p_mw\na,3,nan", "row 2, column C: p_mw is 'nan'"),
        ("id,bus,p_mw,in_service\na,3,1,maybe", "row 2, column D: in_service is 'maybe'. Write yes or no"),
        ("id,bus,p_mw\na,3,", "row 2: 'p_mw' of 'a' is missing a value"),
        ("id,bus,p_mw\na,9,1", "row 2: Load 'a' names the bus '9'"),
        ("id,bus,p_kw\na,3,1", "row 1, column C: 'p_kw' is not a known column. The nearest known one is 'p_mw'"),
        ("id,bus,p_mw,P MW\na,3,1,2", "row 1, column D: 'p_mw' is there twice"),
        ("id,bus\na,3", "row 1: there is no column 'p_mw'"),
        ("a,3,1", "has no header row"),
        ('id,bus,p_mw,name\na,3,1,"Shop\nb,3,1,Farm\nc,3,1,Mill\n', "Check its quotation marks"),
    ],
)
def test_a_fault_names_the_file_row_and_cause(text, message):
    found = refusal(with_file("loads.csv", text))
    assert message in found
    assert "File 'loads.csv'" in found


def test_faults_of_cells_and_of_rules_come_in_one_reply():
    found = refusal(with_file("loads.csv", "id,bus,p_mw\na,3,much\nb,9,1\n")).splitlines()
    assert [line.partition(":")[0] for line in found] == ["/loads/0/p_mw", "/loads/1/bus"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("generaters.csv", "Name it 'generators'"), ("old/Loads.csv", "both hold loads")],
)
def test_a_file_that_may_be_a_list_is_never_passed_over(name, message):
    assert message in refusal(with_file(name, "id,bus\n"))
