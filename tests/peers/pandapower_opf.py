"""pandapower's own optimal power flow, `runopp`, set up from a `cost` or `losses` request."""

import math
import time

import numpy as np
import pandapower as pp

from tests.peers import contract
from tests.peers.ipopt_opf import PeerAnswer
from tests.peers.pandapower_net import to_pandapower

# Its defaults fail on most stressed feeders: a transformer's phase shift throws the flat start far off.
SETTINGS = {"calculate_voltage_angles": False, "numba": False}
LOSS_PRICE = 100.0  # At 1 its absolute tolerance stops it several percent short of the least loss.
STARTS = ("flat", "pf")
UNSUPPORTED = {"s_max_mva", "min_power_factor", "power_factor", "shed_cost_per_mwh", "points"}


def can_express(request: dict) -> bool:
    """`runopp` knows only boxes for P and Q. It has no circle, no power factor and no objective but cost."""
    rows = [*contract.devices(request["network"]), *request["network"].get("loads", [])]
    rows += contract.column(rows, "cost", {})
    plain = all(row.get(name) is None for row in rows for name in UNSUPPORTED)
    return plain and request.get("objective", "cost") in ("cost", "losses")


def runopp(request: dict) -> PeerAnswer:
    """`solve_s` is the time of the one attempt that converges, or else of the last."""
    if not can_express(request):
        raise ValueError("runopp cannot express this request")
    started = time.perf_counter()
    net = _opf_net(request)
    build_s = time.perf_counter() - started
    for start in STARTS:
        started = time.perf_counter()
        try:
            pp.runopp(net, init=start, **SETTINGS)
        except (pp.OPFNotConverged, pp.LoadflowNotConverged):
            continue
        solve_s = time.perf_counter() - started
        points = net.res_sgen.set_index(net.sgen.name)
        result = {
            name: [{"id": key, **points.loc[key].to_dict()} for key in contract.by_id(request["network"].get(name, []))]
            for name in ("generators", "storage")
        }
        losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
        objective = losses if request.get("objective") == "losses" else net.res_cost
        return PeerAnswer(True, f"converged from {start}", float(objective), result, build_s, solve_s)
    return PeerAnswer(False, "not converged", math.nan, None, build_s, time.perf_counter() - started)


def _opf_net(request: dict) -> pp.pandapowerNet:
    network, by_losses = request["network"], request.get("objective") == "losses"
    net, units = to_pandapower(network), contract.devices(network)
    p_limits = [contract.p_range(unit, contract.sustain_hours(request)) for unit in units]
    q_limits = [(0.0, 0.0) if contract.fixed_q_over_p(unit) == 0 else contract.q_range(unit) for unit in units]
    net.sgen[["min_p_mw", "max_p_mw"]] = np.array(p_limits).reshape(-1, 2)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = np.array(q_limits).reshape(-1, 2)
    net.sgen["controllable"] = True
    for table in (net.line, net.trafo):
        if not table.empty:  # Zero is its mark for no limit.
            table[["max_loading_percent"]] = table[["max_loading_percent"]].fillna(0.0)
    net.line["max_i_ka"] = net.line.max_i_ka.fillna(0.0)

    # With fixed loads, the least generation in total is the least loss.
    for number, source in enumerate(network["sources"]):
        names = ("cost_per_h", 0.0), ("price_per_mwh", 1.0), ("price_per_mw2h", 0.0)
        fixed, linear, square = (0.0, LOSS_PRICE, 0.0) if by_losses else (source.get(*name) for name in names)
        pp.create_poly_cost(net, number, "ext_grid", linear, cp0_eur=fixed, cp2_eur_per_mw2=square)
    for number, unit in enumerate(units):
        if cost := {"per_mwh": LOSS_PRICE} if by_losses else unit.get("cost"):
            pp.create_poly_cost(
                net,
                number,
                "sgen",
                cost.get("per_mwh", 0.0),
                cp0_eur=cost.get("per_h", 0.0),
                cp2_eur_per_mw2=cost.get("per_mw2h", 0.0),
                cq1_eur_per_mvar=cost.get("per_mvarh", 0.0),
                cq2_eur_per_mvar2=cost.get("per_mvar2h", 0.0),
            )
    return net
