"""Ask the engine for its solved circuit. This runs in the engine's process."""

import re
from typing import Any

import numpy as np
from dss import IDSS
from dss.enums import SolutionLoadModels, YMatrixModes

from radial_opf.formats.opendss.circuit import Circuit, Part, Terminal

FEEDING = ("generator", "pvsystem", "storage")
BY_ADMITTANCE = ("line", "capacitor", "reactor", "fault", "vsource", "load")
DEFAULT_KV = 12.47
_DEVICE = "kv kw kvar conn model vminpu vmaxpu"
_PROPERTIES = {
    "vsource": "basekv pu angle frequency sequence",
    "line": "length units linecode normamps switch",
    "load": f"{_DEVICE} vlowpu cvrwatts cvrvars zipv",
    "generator": f"{_DEVICE} kva minkvar maxkvar",
    "pvsystem": "kv conn model vminpu vmaxpu kva kvarmax kvarmaxabs",
    "storage": f"{_DEVICE} kva kvarmax kvarmaxabs kwrated kwhrated kwhstored %reserve %effcharge %effdischarge",
    "capacitor": "states",
    "transformer": "xscarray %noloadloss %imag ppm_antifloat leadlag",
    "regcontrol": "transformer tapwinding",
}
_WINDING = "conn kv kva tap %r rneut xneut mintap maxtap numtaps"
_TEXTS = ("conn", "units", "linecode", "switch", "sequence", "leadlag", "transformer")
_LISTS = ("zipv", "states", "xscarray")
_NUMBER = re.compile(r"[^\s,\[\]()]+")


def read_circuit(dss: IDSS, notes: list[tuple[str, str, str]]) -> Circuit:
    circuit = dss.ActiveCircuit
    solution = circuit.Solution
    solved = solution.Converged and bool(np.isfinite(circuit.YNodeVarray).all())
    bases, volts = {}, {}
    for bus in circuit.Buses:
        name = bus.Name.lower()
        bases[name] = bus.kVBase
        if solved:
            parts = np.reshape(bus.Voltages, (-1, 2)).tolist()
            volts[name] = [(int(node), x, y) for node, (x, y) in zip(bus.Nodes, parts, strict=False)]
    elements = [_part(dss, name.lower(), solved) for name in circuit.AllElementNames]
    _add_admittances(dss, [part for part in elements if part.kind in BY_ADMITTANCE])
    as_impedances = solution.LoadModel == SolutionLoadModels.Admittance
    return Circuit(circuit.Name, solution.Frequency, as_impedances, bases, volts, elements, notes)


def _part(dss: IDSS, name: str, solved: bool) -> Part:
    circuit = dss.ActiveCircuit
    circuit.SetActiveElement(name)
    element = circuit.ActiveCktElement
    part = Part(name, element.Enabled, element.NumPhases, [])
    size = element.NumConductors
    for number, text in enumerate(element.BusNames, 1):
        bus, *named = text.lower().split(".")
        given = [int(node) if node.strip().isdecimal() else -1 for node in named if node]
        usual = [*range(1, part.phases + 1), *[0] * size]
        is_open = [element.IsOpen(number, conductor) for conductor in range(1, size + 1)]
        part.terminals.append(Terminal(bus.strip(), [*given, *usual[len(given) :]][:size], is_open))
    part.values = _values(element, _PROPERTIES.get(part.kind, ""))
    if part.kind in FEEDING and part.enabled and solved:
        part.solved_kva = (-np.reshape(element.Powers, (-1, 2)).sum(axis=0)).tolist()
    short_name = name.partition(".")[2]
    if part.kind == "pvsystem":
        circuit.PVSystems.Name = short_name
        part.values |= {"kw": circuit.PVSystems.kW, "kvar": circuit.PVSystems.kvar}
    elif part.kind == "transformer":
        unit, part.values["windings"] = circuit.Transformers, []
        unit.Name = short_name
        for number in range(1, unit.NumWindings + 1):
            unit.Wdg = number
            part.values["windings"].append(_values(element, _WINDING))
    elif part.kind == "line" and part.values["units"] == "none" and part.values["linecode"]:
        circuit.LineCodes.Name = part.values["linecode"]
        part.values["units"] = circuit.LineCodes.Units.name.lower()
    return part


def _values(element: Any, names: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name in names.split():
        text = element.Properties(name).Val
        if name in _TEXTS:
            values[name] = text.lower()
        else:
            numbers = [_number(word) for word in _NUMBER.findall(text)]
            values[name] = numbers if name in _LISTS else next(iter(numbers), 0.0)
    return values


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return float("nan")


def _add_admittances(dss: IDSS, parts: list[Part]) -> None:
    """What is switched off is switched on first, so that it can be kept as out of service. The solution is lost."""
    circuit = dss.ActiveCircuit
    element = circuit.ActiveCktElement
    for part in parts:
        circuit.SetActiveElement(part.id)
        if not part.enabled:
            element.Enabled = True
        for number, terminal in enumerate(part.terminals, 1):
            for conductor in np.flatnonzero(terminal.is_open):
                element.Close(number, int(conductor) + 1)
        if part.kind == "load" and part.values["kv"] == DEFAULT_KV:  # Until it is set, the engine rounds it.
            element.Properties("kv").Val = str(DEFAULT_KV)
        if part.kind == "capacitor" and not any(part.values["states"]):
            element.Properties("states").Val = f"[{'1 ' * len(part.values['states'])}]"
    dss.Text.Command = "buildy"  # The loads' admittances then hold the multipliers and growth now in force.
    circuit.Solution.BuildYMatrix(YMatrixModes.WholeMatrix, True)
    for part in parts:
        circuit.SetActiveElement(part.id)
        part.primitive = np.asarray(element.Yprim).tolist()
