"""Small OpenDSS scripts, read without the cost of a process, and solved by the engine itself for comparison."""

import os
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

from radial_opf.formats.draft import Draft
from radial_opf.formats.limits import DEFAULT_LIMITS
from radial_opf.formats.opendss.engine import Run
from radial_opf.formats.opendss.reader import network_of, vetted_steps
from radial_opf.formats.registry import Imported
from radial_opf.formats.upload import Choice, Upload
from radial_opf.network.findings import InvalidInputError
from tests.formats.outcomes import solve
from tests.formats.sheet_files import zipped

HEAD = """Clear
New Circuit.test basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180
New Line.trunk bus1=sourcebus bus2=b length=3 units=km r1=0.3 x1=0.35 r0=0.7 x0=1.2 c1=200 c0=120
"""
BASES = "\nSet VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"


def as_upload(files, entry=None, limits=DEFAULT_LIMITS):
    """`files` is one script's text, or the members of a zip."""
    return Upload(files.encode() if isinstance(files, str) else zipped(files), limits, Choice(entry))


def commands(files, entry=None, limits=DEFAULT_LIMITS):
    return [step.command for step in vetted_steps(as_upload(files, entry, limits), Draft(limits))]


def imported(files, entry=None):
    draft = Draft(DEFAULT_LIMITS)
    steps = vetted_steps(as_upload(files, entry), draft)
    return Imported(*network_of(Run(DSS.NewContext()).circuit(steps), draft), "opendss")


def refused(files, entry=None):
    with pytest.raises(InvalidInputError) as raised:
        imported(files, entry)
    return str(raised.value)


def engine_volts(script):
    """Each node's voltage when the engine runs the file itself."""
    dss, here = DSS.NewContext(), Path.cwd()
    try:
        dss.Text.Command = f'compile "{script}"'
    finally:
        os.chdir(here)
    dss.Text.Command = "set mode=snap maxiterations=1000 maxcontroliter=200 tolerance=1e-10"
    circuit = dss.ActiveCircuit
    circuit.Solution.Solve()
    assert circuit.Solution.Converged
    nodes = [(bus, int(node)) for bus, node in (name.lower().split(".") for name in circuit.YNodeOrder)]
    return dict(zip(nodes, np.asarray(circuit.YNodeVarray).view(complex), strict=True))


def difference_pu(network, volts):
    """The furthest that our load flow's voltage at a node is from the engine's, as a phasor."""
    bases = {bus.id: bus.vn_kv / 3**0.5 for bus in network.buses}
    ours = {
        (bus["id"], row["conductor"]): (row["v_kv"] or 0) * np.exp(1j * np.radians(row["angle_deg"] or 0))
        for bus in solve(network)["buses"]
        for row in bus["conductors"]
    }
    return max(abs(ours.get(node, 0) - theirs / 1e3) / bases[node[0]] for node, theirs in volts.items())
