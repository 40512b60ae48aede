"""The tables of a saved pandapower network. The class names in the file are only compared, never imported."""

from collections.abc import Iterator
from typing import Any

from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import ReadLimits, TooLargeError
from radial_opf.formats.records import Record
from radial_opf.formats.text import read_json
from radial_opf.network.findings import InvalidInputError

Table = tuple[list[Any], list[Any], list[Any]]
"""Columns, index and rows."""


def is_table(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


class SavedNet:
    def __init__(self, document: dict[str, Any], limits: ReadLimits) -> None:
        self._limits = limits
        entries = document.get("_object", document)  # Early 2.x releases save the tables with no wrapper.
        if isinstance(entries, str):
            if not entries.lstrip().startswith("{"):
                raise unreadable("The pandapower network is encrypted. Save it with to_json and no encryption_key.")
            entries = self._nested_json(entries, "The network")
        if not isinstance(entries, dict) or not is_table(entries.get("bus")):
            raise unreadable("There is no bus table as pandapower 2 or 3 writes it. Save the network with to_json.")
        self.entries: dict[str, Any] = entries
        self.asked_for: set[str] = set()
        # NumPy scalars come wrapped, and as text.
        self.settings = Record("network", "The network", {key: _scalar(value) for key, value in entries.items()})
        if str(entries.get("format_version") or entries.get("version")).startswith(("0.", "1.")):
            raise unreadable("This is pandapower 1, which counts in kW. Load it in a later pandapower and save it.")

    def records(self, name: str) -> Iterator[Record]:
        self.asked_for.add(name)
        columns, index, rows = self._table(name)
        self._limits.check_elements(len(rows))
        for label, row in zip(index, rows, strict=True):
            number = int(label) if isinstance(label, float) and label.is_integer() else label
            if not isinstance(number, int | str) or not isinstance(row, list) or len(row) != len(columns):
                raise _damaged(name, f"its row {label!r:.30} does not fit the columns")
            element_id = str(number) if name == "bus" else f"{name}_{number}"
            yield Record(element_id[:300], f"Table {name}, index {number!s:.30}", dict(zip(columns, row, strict=True)))

    def has_rows(self, name: str) -> bool:
        return bool(self._table(name)[2])

    def _table(self, name: str) -> Table:
        entry = self.entries.get(name)
        if entry is None:
            return [], [], []
        if not is_table(entry):
            raise _damaged(name, "it is not a DataFrame")
        content = entry.get("_object")
        content = self._nested_json(content, f"Table {name:.60}") if isinstance(content, str) else content
        if not isinstance(content, dict):
            raise _damaged(name, "it holds no rows")
        if entry.get("orient") == "columns" or "columns" not in content:
            return self._from_columns(name, content)
        columns, index, rows = (content.get(key) for key in ("columns", "index", "data"))
        if not (isinstance(columns, list) and isinstance(index, list) and isinstance(rows, list)):
            raise _damaged(name, "its columns, index or data are missing")
        if len(index) != len(rows):
            raise _damaged(name, "its index and data differ in length")
        return [str(column) for column in columns], index, rows

    def _from_columns(self, name: str, content: dict[str, Any]) -> Table:
        """pandas' other layout: for each column, an object from index to value."""
        if not all(isinstance(column, dict) for column in content.values()):
            raise _damaged(name, "its layout is unknown")
        index = list(next(iter(content.values()), ()))
        self._limits.check_values(len(index) * len(content))
        return list(content), index, [[column.get(label) for column in content.values()] for label in index]

    def _nested_json(self, text: str, place: str) -> object:
        try:
            return read_json(text.encode(), self._limits)
        except TooLargeError:
            raise
        except InvalidInputError as error:
            raise unreadable(f"{place}: {error}", "invalid_json") from None


def _scalar(value: Any) -> object:
    if (
        isinstance(value, dict)
        and value.get("_module") == "numpy"
        and isinstance(value.get("_object"), str | int | float)
    ):
        try:
            return float(value["_object"])
        except (ValueError, OverflowError):
            return value["_object"]
    return value


def _damaged(name: str, fault: str) -> InvalidInputError:
    return unreadable(f"Table {name:.60} is damaged: {fault}. Save the network again with to_json.")
