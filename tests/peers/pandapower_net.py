"""A network of the API as a pandapower net, row for row."""

import logging
import pickle

import numpy as np
import pandapower as pp

from tests.peers.contract import column, devices

logging.getLogger("pandapower").setLevel(logging.ERROR)  # It advises installing numba on every run.
EMPTY_NET = pickle.dumps(pp.create_empty_network())  # Copying one is many times quicker than making one.


def to_pandapower(network: dict) -> pp.pandapowerNet:
    """Each element is named by its id. Generators and then storage become static generators at zero output."""
    net = pickle.loads(EMPTY_NET)
    net.f_hz = network.get("frequency_hz", 50.0)
    index = {str(bus["id"]): number for number, bus in enumerate(network["buses"])}

    def at(rows: list[dict], name: str = "bus") -> list[int]:
        return [index[str(row[name])] for row in rows]

    def common(rows: list[dict]) -> dict:
        return {"name": [str(row["id"]) for row in rows], "in_service": column(rows, "in_service", True)}

    rows = network["buses"]
    band = {"min_vm_pu": column(rows, "v_min_pu", 0.9), "max_vm_pu": column(rows, "v_max_pu", 1.1)}
    pp.create_buses(net, len(rows), column(rows, "vn_kv"), **band, **common(rows))
    for row in network["sources"]:
        voltage = row.get("v_pu", 1.0), row.get("angle_deg", 0.0)
        pp.create_ext_grid(net, *at([row]), *voltage, name=str(row["id"]), in_service=row.get("in_service", True))
    if rows := network.get("lines"):
        pp.create_lines_from_parameters(
            net,
            at(rows, "from_bus"),
            at(rows, "to_bus"),
            **{name: column(rows, name) for name in ("length_km", "r_ohm_per_km", "x_ohm_per_km")},
            **{name: column(rows, name, 0.0) for name in ("c_nf_per_km", "g_us_per_km")},
            max_i_ka=np.array(column(rows, "max_i_a", np.nan)) / 1e3,
            **common(rows),
        )
        net.line["max_loading_percent"] = np.where(net.line.max_i_ka.isna(), np.nan, 100.0)
    if rows := network.get("transformers"):
        taps = column(rows, "tap", {})
        pp.create_transformers_from_parameters(
            net,
            at(rows, "hv_bus"),
            at(rows, "lv_bus"),
            **{name: column(rows, name) for name in ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent")},
            **{name: column(rows, name, 0.0) for name in ("pfe_kw", "i0_percent")},
            shift_degree=column(rows, "shift_deg", 0.0),
            tap_side=column(taps, "side", "hv"),
            tap_pos=column(taps, "position", 0),
            tap_changer_type="Ratio",
            **{f"tap_{name}": column(taps, name, 0) for name in ("neutral", "min", "max", "step_percent")},
            **common(rows),
        )
        net.trafo["max_loading_percent"] = np.array([row.get("max_loading_percent", 100) for row in rows], dtype=float)
    if rows := network.get("switches"):
        ends = at(rows, "from_bus"), at(rows, "to_bus")
        pp.create_switches(net, *ends, "b", closed=column(rows, "closed", True), name=common(rows)["name"])
    if rows := network.get("shunts"):
        # Left to find the rated voltages itself, pandapower mislabels them.
        rated = {"vn_kv": net.bus.vn_kv.to_numpy()[at(rows)]}
        pp.create_shunts(net, at(rows), column(rows, "q_mvar"), column(rows, "p_mw", 0.0), **rated, **common(rows))
    if rows := network.get("loads"):
        pp.create_loads(net, at(rows), column(rows, "p_mw"), column(rows, "q_mvar", 0.0), **common(rows))
    if rows := devices(network):
        pp.create_sgens(net, at(rows), 0.0, 0.0, **common(rows))
    return net
