"""Spreadsheets as other programs write them."""

import io
import zipfile

import openpyxl

SHEETS = {
    "buses": [["id", "name", "vn_kv"], [1, "Süd", 20], [2, None, 20], [3, None, 0.4]],
    "sources": [["id", "bus", "v_pu"], ["grid", 1, 1.025]],
    "lines": [
        ["id", "from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "max_i_a", "in_service"],
        ["a", 1, 2, 1.234, 0.2, 0.1, 1200, True],
        ["b", 1, 2, 2.5, 0.2, 0.1, None, False],
    ],
    "transformers": [
        ["id", "hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"],
        ["t", 2, 3, 0.63, 20, 0.4, 4, 1.1],
    ],
    "loads": [["id", "bus", "p_mw", "q_mvar"], ["shop", 3, 0.25, -0.05], ["farm", 3, 0.1, None]],
}


def as_document(sheets):
    """The network that the sheets describe, as the JSON that the API takes."""
    return {
        name: [{key: value for key, value in zip(header, row, strict=True) if value is not None} for row in rows]
        for name, (header, *rows) in sheets.items()
    }


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", compression) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def csv_texts(sheets=SHEETS):
    return {
        f"{name}.csv": "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)
        for name, rows in sheets.items()
    }


def workbook(sheets=SHEETS, edit=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    edit(book)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
