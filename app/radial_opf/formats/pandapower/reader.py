"""Read a pandapower network table by table, and account for every table that is not read."""

from collections.abc import Callable
from dataclasses import replace

from radial_opf.formats.draft import Draft, Outcome
from radial_opf.formats.equivalents.voltage_control import hold_voltages
from radial_opf.formats.pandapower.branches import Branches
from radial_opf.formats.pandapower.characteristics import Characteristics
from radial_opf.formats.pandapower.costs import Costs
from radial_opf.formats.pandapower.devices import Devices
from radial_opf.formats.pandapower.net import SavedNet, is_table
from radial_opf.formats.pandapower.switchgear import Switchgear
from radial_opf.formats.records import Record, convert_each
from radial_opf.formats.upload import Upload

_NO_EQUIVALENT = {
    "an extended ward, which holds a voltage": ("xward",),
    "a FACTS device": ("svc", "tcsc", "ssc"),
    "DC equipment": (
        "dcline",
        "line_dc",
        "load_dc",
        "source_dc",
        "vsc",
        "b2b_vsc",
        "bi_vsc",
        "vsc_stacked",
        "vsc_bipolar",
    ),
}
# The options that change runpp's answer, each with the value that this service follows.
_OPTIONS = {
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "tdpf": False,
    "distributed_slack": False,
    "neglect_open_switch_branches": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
}
_TIME_SERIES = ("profiles", "loadcases")


def recognises(upload: Upload) -> bool:
    return upload.is_json and (upload.document.get("_class") == "pandapowerNet" or is_table(upload.document.get("bus")))


def read(upload: Upload) -> Outcome:
    net = SavedNet(upload.document, upload.limits)
    outcome, held_voltages = _convert(net, Draft(upload.limits), upload.choice.model or "balanced")
    if outcome[0].model == "balanced" or not held_voltages:
        return hold_voltages(outcome, held_voltages)
    # The Q that holds a voltage is found on the balanced network.
    (balanced, _), _ = _convert(net, Draft(upload.limits), "balanced")
    pinned, notes = hold_voltages((balanced, []), held_voltages)
    held = {row.id: row for row in pinned.generators if row.id in held_voltages}
    network, warnings = outcome
    return replace(network, generators=[held.get(row.id, row) for row in network.generators]), notes + warnings


def _convert(net: SavedNet, draft: Draft, model: str) -> tuple[Outcome, dict[str, float]]:
    """The network, and the set voltage of each generator that holds one."""
    name, frequency_hz = net.settings.row().get("name"), net.settings.positive("f_hz")
    draft.header = {"name": name, "frequency_hz": frequency_hz, "model": model}
    costs, characteristics = Costs(net, draft), Characteristics(net, draft)
    switchgear = Switchgear(draft, is_opf=costs.given)
    convert_each(net.records("bus"), switchgear.add_bus, draft)
    draft.stop_if_failed()

    branches = Branches(draft, switchgear, characteristics, is_opf=costs.given)
    devices = Devices(draft, switchgear, characteristics, costs)
    converters: dict[str, Callable[[Record], None]] = {
        "switch": switchgear.add_switch,
        "line": branches.add_line,
        "trafo": branches.add_trafo,
        "trafo3w": branches.add_trafo3w,
        "impedance": branches.add_impedance,
        "ext_grid": devices.add_source,
        "gen": devices.add_gen,
        "sgen": devices.add_sgen,
        "storage": devices.add_storage,
        "load": devices.add_load,
        "motor": devices.add_motor,
        "asymmetric_load": devices.add_asymmetric,
        "asymmetric_sgen": devices.add_asymmetric,
        "ward": devices.add_ward,
        "shunt": devices.add_shunt,
    }
    for table, convert in converters.items():
        convert_each(net.records(table), convert, draft)
    _refuse_without_equivalent(net, draft)
    draft.stop_if_failed()
    switchgear.report_strays()
    costs.report_unused()
    _report_unread(net, draft)
    return draft.finish(), devices.held_voltages


def _refuse_without_equivalent(net: SavedNet, draft: Draft) -> None:
    for what, tables in _NO_EQUIVALENT.items():
        for element in (element for table in tables for element in net.records(table)):
            if element.flag("in_service", True):
                draft.refuse(element.id, f"is {what}. Replace it with loads and generators, or take it out of service.")
            else:
                draft.note("left_out", element.id, "is out of service and has no equivalent here, so it was left out.")


def _report_unread(net: SavedNet, draft: Draft) -> None:
    for name, entry in net.entries.items():
        is_input = not (name in net.asked_for or name.startswith(("res_", "_")) or name.endswith("geodata"))
        if (is_input and is_table(entry) and net.has_rows(name)) or (name in _TIME_SERIES and entry):
            draft.note("left_out", name[:100], "this table is no part of a load flow or an OPF here, and was not read.")
    options = net.entries.get("user_pf_options")
    for option, followed in _OPTIONS.items():
        if isinstance(options, dict) and options.get(option, followed) != followed:
            draft.note("left_out", option, f"this entry of user_pf_options was not followed. It is {followed!r} here.")
