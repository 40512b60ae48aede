"""Networks built in pandapower. Run under pandapower 2, this file writes data/pandapower_2.json with its results."""

from pathlib import Path

import pandapower as pp

VERSION_2_FILE = Path(__file__).parent / "data" / "pandapower_2.json"
IS_VERSION_2 = pp.__version__.startswith("2")
RATIO = {} if IS_VERSION_2 else {"tap_changer_type": "Ratio"}
IDEAL = {"tap_phase_shifter": True} if IS_VERSION_2 else {"tap_changer_type": "Ideal"}


def cable(net, start, end, length_km=2.0, **extra):
    return pp.create_line_from_parameters(net, start, end, length_km, 0.2, 0.12, 280, 0.3, **extra)


def transformer(net, high, low, **extra):
    ratings = {"sn_mva": 25, "vn_hv_kv": 115, "vn_lv_kv": 20.5, "vk_percent": 12, "vkr_percent": 0.4}
    return pp.create_transformer_from_parameters(net, high, low, **ratings | {"pfe_kw": 14, "i0_percent": 0.3} | extra)


def tap(side, position, **extra):
    steps = {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5}
    return {"tap_side": side, "tap_pos": position, **steps, **extra}


def loaded_bus(net, vn_kv=20, **extra):
    bus = pp.create_bus(net, vn_kv, **extra)
    pp.create_load(net, bus, 1.5, 0.5)
    return bus


def three_windings(net, high, vk=(10.4, 10.4, 10.4), **extra):
    ends = (high, loaded_bus(net), loaded_bus(net, 10))
    return pp.create_transformer3w_from_parameters(
        net, *ends, 110, 20, 10, 63, 25, 38, *vk, 0.28, 0.32, 0.35, 35, 0.89, 30, 150, **extra
    )


def every_element():
    net = pp.create_empty_network(name="Every element", f_hz=60, sn_mva=7, add_stdtypes=False)
    high = pp.create_bus(net, 110, index=17, name="Süd")
    pp.create_ext_grid(net, high, vm_pu=1.02, va_degree=5)
    _add_transformers(net, high)
    busbar = pp.create_bus(net, 20)
    transformer(net, high, busbar, parallel=2, df=0.9, shift_degree=150, **tap("hv", -2, **RATIO))
    _add_switched_feeders(net, busbar)
    far = pp.create_bus(net, 20)
    cable(net, far, busbar, 6, parallel=2, df=0.8, g_us_per_km=3)
    _add_devices(net, far)
    return net


def _add_transformers(net, high):
    transformer(net, high, loaded_bus(net), **tap("lv", 3, **RATIO))
    transformer(net, high, loaded_bus(net), **tap("hv", 4, tap_step_degree=60, **RATIO))
    transformer(net, high, loaded_bus(net), **tap("lv", 2, tap_step_degree=2, tap_step_percent=0, **IDEAL))
    transformer(net, high, loaded_bus(net), **tap("hv", 2, **IDEAL))
    transformer(net, high, loaded_bus(net), **tap("hv", 5))  # Version 3 ignores a tap with no type.
    transformer(net, high, loaded_bus(net), in_service=False)
    unloaded = loaded_bus(net)
    pp.create_switch(net, unloaded, transformer(net, high, unloaded), "t", closed=False)
    three_windings(net, high, **tap("mv", 3, **RATIO))
    three_windings(net, high, **tap("hv", -4, tap_at_star_point=True, tap_step_degree=0, **RATIO))
    three_windings(net, high, **tap("lv", 2, tap_at_star_point=True, **RATIO))
    negative_arm = three_windings(net, high, vk=(4, 4, 17), **tap("mv", 1, **RATIO))
    pp.create_switch(net, net.trafo3w.lv_bus[negative_arm], negative_arm, "t3", closed=False)


def _add_switched_feeders(net, busbar):
    left, right, coupled, behind_impedance = (loaded_bus(net) for _ in range(4))
    pp.create_switch(net, busbar, cable(net, busbar, left), "l")
    cable(net, busbar, right)
    pp.create_switch(net, right, cable(net, left, right, 15), "l", closed=False)
    cable(net, left, right, in_service=False)
    pp.create_switch(net, left, coupled, "b")
    pp.create_switch(net, coupled, right, "b", closed=False)
    pp.create_switch(net, right, behind_impedance, "b", z_ohm=0.8)
    dead = loaded_bus(net, in_service=False)
    cable(net, right, dead, 12)
    cable(net, dead, loaded_bus(net))
    pp.create_switch(net, left, dead, "b")
    pp.create_impedance(net, left, loaded_bus(net), 0.02, 0.05, 10)
    pp.create_impedance(net, left, loaded_bus(net, 10), 0.01, 0.04, 10)


def _add_devices(net, bus):
    pp.create_load(net, bus, 2, 0.7, scaling=0.6)
    pp.create_load(net, bus, 9, 9, in_service=False)
    pp.create_sgen(net, bus, 3, -0.4, scaling=0.5)
    pp.create_storage(net, bus, 0.8, 2, q_mvar=0.1, scaling=0.5)
    pp.create_shunt(net, bus, -0.3, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, bus, 0.2, 0.1, 0.3, -0.2)
    pp.create_motor(net, bus, 0.4, 0.85, efficiency_percent=92, loading_percent=80, scaling=0.9)
    pp.create_asymmetric_load(net, bus, 0.1, 0.2, 0.3, 0.01, 0.02, 0.03, scaling=0.8)
    pp.create_asymmetric_sgen(net, bus, 0.1, 0, 0.05)
    alone = pp.create_bus(net, 20)
    cable(net, bus, alone, 8)
    shares = {"const_z_percent": 40} if IS_VERSION_2 else {"const_z_p_percent": 40, "const_z_q_percent": 70}
    pp.create_load(net, alone, 2, 1, **shares)


def opf_feeder():
    """Three buses whose cables and voltage band bind, with a price on imports."""
    net = pp.create_empty_network(add_stdtypes=False)
    for _ in range(3):
        pp.create_bus(net, 20, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    cable(net, 0, 1, 6, max_loading_percent=60)
    cable(net, 1, 2, 9, max_loading_percent=100, df=0.8)
    pp.create_load(net, 1, 2, 0.5)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=40)
    return net


def limits(p_min, p_max, q_min=0.0, q_max=0.0):
    return {"controllable": True, "min_p_mw": p_min, "max_p_mw": p_max, "min_q_mvar": q_min, "max_q_mvar": q_max}


def with_every_cost():
    net = opf_feeder()
    pp.create_gen(net, 1, 0.5, vm_pu=1.0)
    pp.create_gen(net, 2, 1, min_vm_pu=0.96, **limits(0, 5, -2, 2))
    pp.create_pwl_cost(net, pp.create_sgen(net, 2, 0, **limits(0, 4)), "sgen", [[0, 1.5, 20], [1.5, 4, 55]])
    battery = pp.create_storage(net, 2, 0, 10, soc_percent=50, **limits(-1, 1))
    pp.create_pwl_cost(net, battery, "storage", [[-1, 0, 10], [0, 1, 20]])
    pp.create_poly_cost(net, pp.create_load(net, 2, 1, **limits(0, 1)), "load", cp1_eur_per_mw=-90)
    pp.create_pwl_cost(net, pp.create_load(net, 2, 1, **limits(0, 2)), "load", [[-2, -1, -20], [-1, 0, -70]])
    transformer(net, pp.create_bus(net, 110), 0, **tap("hv", 1, **RATIO))
    return net


if __name__ == "__main__":
    saved = every_element()
    pp.runpp(saved, calculate_voltage_angles=True, tolerance_mva=1e-10)
    pp.to_json(saved, str(VERSION_2_FILE))
