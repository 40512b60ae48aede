"""An imported feeder's optimum, beside IPOPT's on OpenDSS's own admittances."""

import zipfile

import pytest

from radial_opf.network.schema import network_document
from tests.formats.opendss_scripts import imported
from tests.networks import answer
from tests.peers.generated_study import write_study
from tests.peers.ipopt_phases import ipopt_by_phase
from tests.peers.opendss_study import Study


def test_the_optimum_is_ipopts_and_both_hold_in_opendss(tmp_path):
    study = Study(write_study(tmp_path, sections=4))
    assert {study.nodes[node][0] for node in study.floating.nonzero()[0]} == {"shop"}
    network = imported(zipfile.Path(study.archive, study.case["entry"]).read_text()).network
    ours, peer = answer({"network": network_document(network), "updates": study.updates()}), ipopt_by_phase(study, 60)
    assert {row["limit"] for row in ours["binding"]} >= {"v_max_pu", "max_loading_percent"}
    assert ours["objective"] == pytest.approx(peer.objective, rel=1e-4)
    for result, objective in ((ours, ours["objective"]), (peer.result, peer.objective)):
        assert study.replay(result["generators"]) == (pytest.approx(objective, rel=1e-6), [])

    unchecked = [{"id": unit["id"], "p_mw": unit["p_max_mw"], "q_mvar": 0.0} for unit in study.case["generators"]]
    faults = " ".join(study.replay(unchecked)[1])
    assert "a phase is at" in faults
    assert "% of its limit" in faults
