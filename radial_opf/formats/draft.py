"""A network while a reader builds it: each row remembers its place in the file, and so does each finding."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from radial_opf.formats.limits import ReadLimits
from radial_opf.network.findings import Finding, InvalidInputError, finding, name_some
from radial_opf.network.schema import ROW_TYPES, Network
from radial_opf.network.validation import inspect_network, read_network

Row = dict[str, Any]
Outcome = tuple[Network, list[Finding]]
"""What a reader returns: the network and its warnings."""

MOST_ERRORS = 1000
MOST_NAMED = 200


class Draft:
    def __init__(self, limits: ReadLimits) -> None:
        self.limits = limits
        self.header: Row = {}
        self.rows: dict[str, list[Row]] = {name: [] for name in ROW_TYPES}
        self.buses: dict[str, Row] = {}
        self.warnings: list[Finding] = []
        self._places: dict[str, list[str]] = {name: [] for name in ROW_TYPES}
        self._count = 0
        self._errors: list[Finding] = []
        self._notes: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._refusals: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(self, list_name: str, place: str, row: Row) -> Row:
        self._count += 1
        self.limits.check_elements(self._count)
        self.rows[list_name].append(row)
        self._places[list_name].append(place)
        if list_name == "buses" and "id" in row:
            self.buses[row["id"]] = row
        return row

    def add_inner_bus(self, bus_id: str, place: str, vn_kv: float) -> str:
        """A bus that only the conversion needs. The file sets it no limit, so its band is too wide to bind."""
        self.add("buses", place, {"id": bus_id, "vn_kv": vn_kv, "v_min_pu": 0.5, "v_max_pu": 1.5})
        return bus_id

    def level(self, bus_id: str) -> float:
        return self.buses[bus_id]["vn_kv"]

    def note(self, code: str, element: str, sentence: str) -> None:
        """Warn about an element. Those with the same sentence share one warning."""
        self._notes[code, sentence].append(element)

    def refuse(self, element: str, sentence: str) -> None:
        """Reject the file for an element that the model cannot hold, once all others have been looked at."""
        self._refusals["unsupported", sentence].append(element)

    def fail(self, *errors: Finding) -> None:
        self._errors += errors
        if len(self._errors) >= MOST_ERRORS:
            self.stop_if_failed()

    def stop_if_failed(self) -> None:
        errors = [*_grouped(self._refusals), *self._errors]
        if len(errors) >= MOST_ERRORS:
            errors[MOST_ERRORS:] = [finding("too_many_errors", "Reading stopped here. Mend these, and send it again.")]
        if errors:
            raise InvalidInputError(errors)

    def finish(self) -> Outcome:
        self.stop_if_failed()
        try:
            network, warnings = read_network(self.header | self.rows)
        except InvalidInputError as error:
            self._errors = self._placed(error.findings[:MOST_ERRORS])
            self.stop_if_failed()
        return network, [*self.warnings, *_grouped(self._notes), *self._placed(warnings)]

    def add_errors_of_rows(self) -> None:
        """After a failure, add what validation finds at other pointers, so that one reply lists everything."""
        if self._errors:
            known = {error["pointer"] for error in self._errors}
            found = inspect_network(self.header | self.rows)[1][:MOST_ERRORS]
            self.fail(*self._placed([error for error in found if error["pointer"] not in known]))

    def _placed(self, findings: Sequence[Finding]) -> list[Finding]:
        placed = []
        for found in findings:
            _, list_name, position, *_ = *found["pointer"].split("/"), "", ""
            if position.isdigit():
                found = found.copy()
                found["detail"] = f"{self._places[list_name][int(position)]}: {found['detail']}"
            placed.append(found)
        return placed


def _grouped(groups: dict[tuple[str, str], list[str]]) -> list[Finding]:
    return [
        finding(code, f"{name_some(list(dict.fromkeys(elements)), MOST_NAMED)}: {sentence}", "", elements[0])
        for (code, sentence), elements in groups.items()
    ]
