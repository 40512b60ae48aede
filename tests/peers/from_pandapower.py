"""The sample grids of pandapower and SimBench as networks of the API. It covers only what those grids use."""

import math

import pandapower as pp

OPEN_END_BAND = {"v_min_pu": 0.5, "v_max_pu": 1.5}  # Nobody is connected there, so its voltage must not bind.


def from_pandapower(net: pp.pandapowerNet) -> dict:
    """Static generators become curtailable generators at their rated power. Storage is left out."""
    network = {
        "frequency_hz": float(net.f_hz),
        "buses": [{"id": f"b{row.Index}", "vn_kv": row.vn_kv} for row in net.bus.itertuples()],
        "sources": [{"id": f"grid{row.Index}", "bus": f"b{row.bus}", "v_pu": row.vm_pu} for row in _live(net.ext_grid)],
        "lines": [_line(row) for row in _live(net.line)],
        "transformers": [_transformer(row) for row in _live(net.trafo)],
        "switches": [
            {"id": f"s{row.Index}", "from_bus": f"b{row.bus}", "to_bus": f"b{row.element}", "closed": row.closed}
            for row in net.switch[net.switch.et == "b"].itertuples()
        ],
        "loads": [
            {"id": f"load{row.Index}", "bus": f"b{row.bus}", "p_mw": row.p_mw, "q_mvar": row.q_mvar}
            for row in _live(net.load)
        ],
        "generators": [{"id": f"pv{row.Index}", "bus": f"b{row.bus}", "p_max_mw": row.p_mw} for row in _live(net.sgen)],
    }
    branches = {row["id"]: row for row in network["lines"] + network["transformers"]}
    for row in net.switch[(net.switch.et != "b") & ~net.switch.closed].itertuples():
        branch, bus = branches[f"{row.et}{row.element}"], f"b{row.bus}"
        end = f"{branch['id']}_end{row.bus}"
        branch.update({name: end for name, value in branch.items() if value == bus})
        network["buses"].append({"id": end, "vn_kv": float(net.bus.vn_kv[row.bus]), **OPEN_END_BAND})
        network["switches"].append({"id": f"s{row.Index}", "from_bus": end, "to_bus": bus, "closed": False})
    return network


def _live(table):
    return table[table.in_service].itertuples()


def _line(row) -> dict:
    return {
        "id": f"l{row.Index}",
        "from_bus": f"b{row.from_bus}",
        "to_bus": f"b{row.to_bus}",
        "length_km": row.length_km,
        "r_ohm_per_km": row.r_ohm_per_km / row.parallel,
        "x_ohm_per_km": row.x_ohm_per_km / row.parallel,
        "c_nf_per_km": row.c_nf_per_km * row.parallel,
        "max_i_a": 1e3 * row.max_i_ka * row.df * row.parallel,
    }


def _transformer(row) -> dict:
    copied = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
    transformer = {"id": f"t{row.Index}", "hv_bus": f"b{row.hv_bus}", "lv_bus": f"b{row.lv_bus}"}
    transformer |= {name: getattr(row, name) for name in copied} | {"shift_deg": row.shift_degree}
    if math.isfinite(row.tap_pos):
        positions = {"position": row.tap_pos, "neutral": row.tap_neutral, "min": row.tap_min, "max": row.tap_max}
        transformer["tap"] = {"side": row.tap_side, "step_percent": row.tap_step_percent}
        transformer["tap"] |= {name: int(value) for name, value in positions.items()}
    return transformer
