"""How far the load flow of an imported network lies from pandapower's."""

import math

import pandapower as pp

from radial_opf.formats.registry import read_file
from tests.formats.outcomes import by_id, solve

TOLERANCE_PU = 1e-5


def imported_from(net):
    return read_file(pp.to_json(net).encode())


def voltage_gap(result, vm_pu):
    """The largest difference, in per unit. It is infinite if only one of the two leaves a bus de-energised."""
    ours = by_id(result["buses"], "v_pu")
    pairs = [
        (ours[str(bus)], None if theirs is None or math.isnan(theirs) else theirs) for bus, theirs in vm_pu.items()
    ]
    return max(math.inf if None in pair else abs(pair[0] - pair[1]) for pair in pairs if pair != (None, None))


def gap_to_runpp(net):
    result = solve(imported_from(net).network)
    pp.runpp(net, calculate_voltage_angles=True, tolerance_mva=1e-9, numba=False)
    return voltage_gap(result, net.res_bus.vm_pu)
