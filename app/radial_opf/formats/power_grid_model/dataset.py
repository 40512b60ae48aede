"""The components of a serialised input dataset, in the present layout and in the earlier one with no header."""

from collections.abc import Iterator
from typing import Any

from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import ReadLimits
from radial_opf.formats.records import Record

_INFINITIES = {"inf": float("inf"), "+inf": float("inf"), "-inf": float("-inf")}


def is_dataset(document: dict[str, Any]) -> bool:
    return ("data" in document and ("is_batch" in document or "attributes" in document)) or "node" in _data(document)


def _data(document: dict[str, Any]) -> dict[str, Any]:
    data = document.get("data", document)
    return data if isinstance(data, dict) else {}


class Dataset:
    def __init__(self, document: dict[str, Any], limits: ReadLimits) -> None:
        if document.get("is_batch") or document.get("type", "input") != "input":
            raise unreadable("This power-grid-model dataset is a batch, an update or a result. Send the input dataset.")
        self.components = _data(document)
        if "node" not in self.components:
            raise unreadable("There is no list of nodes as power-grid-model writes it. Send the input dataset.")
        for name, rows in self.components.items():
            if not isinstance(rows, list):
                raise unreadable(f"The component {name!r:.60} is not a list. Save the dataset with json_serialize.")
        limits.check_elements(sum(len(rows) for rows in self.components.values()))
        attributes = document.get("attributes")
        self._attributes = attributes if isinstance(attributes, dict) else {}

    def records(self, component: str) -> Iterator[Record]:
        names = self._attributes.get(component)
        for position, row in enumerate(self.components.get(component, ())):
            place = f"Component {component:.60}, row {position + 1}"
            if isinstance(row, list) and isinstance(names, list) and len(row) == len(names):
                row = dict(zip(map(str, names), row, strict=True))
            if not isinstance(row, dict):
                raise unreadable(f"{place} is neither an object nor a list that fits the attributes. Mend it.")
            values = {
                key: _INFINITIES.get(value, value) if isinstance(value, str) else value for key, value in row.items()
            }
            number = Record(component[:60], place, values).integer("id")
            yield Record(
                str(number) if component == "node" else f"{component:.60}_{number}", f"{place}, id {number}", values
            )
