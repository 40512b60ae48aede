"""A small request of every kind and outcome, and a way to read a page."""

import functools
import json
from html.parser import HTMLParser
from pathlib import Path

import radial_opf
from radial_opf.examples import read_example

CASES = Path(__file__).resolve().parents[1] / "cases"
HORIZON = {"start": "2026-06-21T10:00:00+02:00", "step_minutes": 30, "steps": 3, "time_zone": "Europe/Berlin"}
MARKUP = "<script>alert(1)</script>\"'><img src=x onerror=alert(2)>{{7*7}}"


def case(name: str) -> dict:
    return json.loads((CASES / name / "request.json").read_bytes())


def feeder(**solar: float) -> dict:
    """Three buses. The solar park must be curtailed from 6 MW to about 4."""
    network = read_example("small_feeder")["network"]
    network["generators"][0] |= solar
    return network


def sunshine(field: str, *values: float) -> dict:
    return {
        "horizon": HORIZON,
        "profiles": [{"element": "generators", "id": "solar", "field": field, "values": values}],
    }


def requests() -> dict[str, dict]:
    battery = {"id": "battery", "bus": "farm", "p_min_mw": -0.2, "p_max_mw": 0.2, "capacity_mwh": 1, "energy_mwh": 0.5}
    dairy = {"id": "dairy", "bus": "farm", "max_export_mw": 9, "max_import_mw": 0.5}
    envelopes = {"kind": "envelopes", "network": feeder(p_max_mw=0.5), "participants": [dairy]}
    collapsing = feeder(p_max_mw=0) | {"loads": [{"id": "smelter", "bus": "farm", "p_mw": 80}]}
    return {
        "opf": {"network": feeder(), "options": {"lower_bound": True}},
        "opf infeasible": case("case33bw_too_weak"),
        "opf collapsing": {"network": collapsing},
        "load_flow": {"kind": "load_flow", "network": feeder(p_max_mw=1)},
        "load_flow broken": {"kind": "load_flow", "network": feeder(p_max_mw=9)},
        "conditions": {"kind": "conditions"} | case("three_cables_1km"),
        "schedule": {"kind": "schedule", "network": feeder() | {"storage": [battery]}, **sunshine("p_max_mw", 1, 7, 2)},
        "schedule infeasible": {"kind": "schedule", "network": feeder(p_max_mw=9), **sunshine("p_min_mw", 0, 9, 0)},
        "envelopes": envelopes,
        "envelopes infeasible": envelopes | {"network": feeder()},
        "envelopes over time": envelopes | sunshine("p_max_mw", 0, 1, 0.5),
        "envelopes partly infeasible": envelopes | sunshine("p_max_mw", 0, 6, 0.5),
        "hosting_capacity": {"kind": "hosting_capacity", "network": feeder(p_max_mw=0.5)},
        "hosting_capacity broken": {"kind": "hosting_capacity", "network": feeder()},
    }


@functools.cache
def solved(name: str) -> radial_opf.Solution:
    return radial_opf.solve(requests()[name])


def renamed(value, names: dict[str, str]):
    """The same document with some strings replaced, such as ids and what refers to them."""
    if isinstance(value, dict):
        return {key: renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [renamed(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value


def with_markup(request: dict) -> dict:
    """Markup in every id, and in the names and the reference."""
    rows = [row for rows in request["network"].values() if isinstance(rows, list) for row in rows]
    rows += request.get("participants", [])
    for row in rows:
        row["name"] = MARKUP
    request["network"]["name"] = request["reference"] = MARKUP
    return renamed(request, {row["id"]: MARKUP + row["id"] for row in rows})


class Page(HTMLParser):
    def __init__(self, html: str) -> None:
        super().__init__()
        self.elements: list[tuple[str, dict]] = []
        self._words: list[str] = []
        self.feed(html)
        self.text = " ".join(" ".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self._words.append(data)

    def find(self, tag: str, **attributes: str) -> list[dict]:
        return [found for name, found in self.elements if name == tag and attributes.items() <= found.items()]
