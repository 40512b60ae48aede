"""An OPF set up in pandapower reaches the same objective after import."""

import pandapower as pp
import pytest

from tests.formats.outcomes import element, solve, warned
from tests.formats.pandapower_nets import limits, opf_feeder
from tests.formats.runpp_agreement import TOLERANCE_PU, gap_to_runpp, imported_from

TIGHT = dict.fromkeys(("PDIPM_COSTTOL", "PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_FEASTOL"), 1e-9)


def curtailed_generator(net):
    pp.create_sgen(net, 2, 9, scaling=0.5, **limits(0, 9, -1, 1))
    pp.create_poly_cost(net, 0, "sgen", cp1_eur_per_mw=-5, cp0_eur=3)


def quadratic_costs(net):
    pp.create_gen(net, 2, 1, **limits(0, 5, -2, 2))
    pp.create_poly_cost(net, 0, "gen", 10, cp2_eur_per_mw2=8, cq1_eur_per_mvar=1, cq2_eur_per_mvar2=4, cq0_eur=2)
    net.poly_cost.loc[0, ["cp0_eur", "cp2_eur_per_mw2"]] = 7, 1.5


def piecewise_costs(net):
    pp.create_sgen(net, 2, 0, **limits(0, 4))
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1.5, 20], [1.5, 4, 55]])


def charging_storage(net):
    pp.create_storage(net, 2, 0, 10, **limits(-1, 2.5, -0.2, 0.6))
    pp.create_poly_cost(net, 0, "storage", cp1_eur_per_mw=-70, cp0_eur=4, cp2_eur_per_mw2=-9)


def piecewise_storage(net):
    pp.create_storage(net, 2, 0, 10, **limits(-1, 1))
    pp.create_pwl_cost(net, 0, "storage", [[-1, 0, -60], [0, 1, -45]])


def sheddable_load(net):
    pp.create_load(net, 2, 6, **limits(1, 6))
    pp.create_poly_cost(net, 1, "load", cp1_eur_per_mw=-90)


def flexible_load(net):
    pp.create_load(net, 2, 1, 0.3, **limits(0.5, 3, 0.1, 0.4))
    pp.create_poly_cost(net, 1, "load", cp1_eur_per_mw=-60, cp2_eur_per_mw2=-5, cq1_eur_per_mvar=2)


def cost_of_a_fixed_generator(net):
    curtailed_generator(net)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.5, controllable=False), "sgen", cp1_eur_per_mw=1000)


def no_costs(net):
    net.poly_cost = net.poly_cost.drop(0)
    pp.create_sgen(net, 1, 0, **limits(0, 3, -1, 1))
    pp.create_sgen(net, 2, 1, controllable=False)


@pytest.mark.parametrize(
    "set_up",
    [
        curtailed_generator,
        quadratic_costs,
        piecewise_costs,
        charging_storage,
        piecewise_storage,
        sheddable_load,
        flexible_load,
        cost_of_a_fixed_generator,
        no_costs,
    ],
)
def test_the_objective_is_runopps(set_up):
    net = opf_feeder()
    set_up(net)
    result = solve(imported_from(net).network, "opf")
    pp.runopp(net, numba=False, **TIGHT)
    assert result["outcome"] == "solved"
    assert result["objective"] == pytest.approx(net.res_cost, rel=1e-4)


@pytest.mark.parametrize("set_up", [sheddable_load, flexible_load, charging_storage])
def test_controllable_consumers_also_keep_their_load_flow(set_up):
    net = opf_feeder()
    set_up(net)
    assert gap_to_runpp(net) < TOLERANCE_PU


def test_a_set_point_is_reported_only_where_the_limits_displace_it():
    net = opf_feeder()
    pp.create_sgen(net, 2, 1, **limits(0, 2))
    pp.create_sgen(net, 2, 2, **limits(0, 2, -1, 1))
    pp.create_storage(net, 2, 0.5, 4, soc_percent=50, **limits(-1, 1))
    imported = imported_from(net)
    assert "not its set-point" in warned(imported, "sgen_0")
    assert warned(imported, "sgen_1") == ""
    assert "idle" in warned(imported, "storage_0")
    assert element(imported.network.storage, "storage_0").energy_mwh == 2


def test_what_runopp_holds_and_this_does_not_is_reported():
    net = opf_feeder()
    net.ext_grid[["max_p_mw", "controllable"]] = 1.0, True
    net.line.loc[1, "max_loading_percent"] = float("nan")
    pp.create_sgen(net, 2, 1, controllable=True)
    pp.create_poly_cost(net, 0, "load", cp1_eur_per_mw=3)
    imported = imported_from(net)
    assert "no power limits" in warned(imported, "ext_grid_0")
    assert "stays at vm_pu" in warned(imported, "ext_grid_0")
    assert "held to its rating" in warned(imported, "line_1")
    assert "lacks a limit" in warned(imported, "sgen_0")
    assert "does not count" in warned(imported, "load_0")
