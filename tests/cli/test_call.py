import http.server
import socket
import threading
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import radial_opf
from tests.report.samples import feeder, requests, solved
from tests.service.servers import connect


def test_both_ways_give_the_same_answer(api):
    remote, local = radial_opf.solve(requests()["schedule"], url=api.url), solved("schedule")
    assert remote.result["objective"] == pytest.approx(local.result["objective"])
    assert remote.table("periods")[:60] == local.table("periods")[:60]
    assert f"{remote.job_url}/report" in remote.summary()
    with pytest.raises(LookupError, match="It has generators"):
        remote.table("bus es?")


def test_fields_may_hold_numpy_numbers_and_times_and_the_source_is_left_alone():
    network, stages = feeder(), []
    solution = radial_opf.solve(
        network,
        updates={"generators": [{"id": "solar", "p_max_mw": np.float32(2)}]},
        expires_at=datetime.now(UTC) + timedelta(days=1),
        progress=lambda stage, share: stages.append(stage),
    )
    assert solution.result["generators"][0]["p_mw"] == pytest.approx(2, abs=1e-5)
    assert {"reading", "ar_opf", "refinement"} <= set(stages)
    assert network == feeder()
    with pytest.raises(radial_opf.InvalidInputError, match="holds a set"):
        radial_opf.solve(network, updates={1})


def test_a_wrong_key_and_a_closed_port_are_failures_with_a_cure(api):
    with pytest.raises(radial_opf.ServiceError, match="RADIAL_OPF_API_KEY") as refusal:
        radial_opf.solve(feeder(), url=api.url, api_key="wrong")
    assert refusal.value.status == 401
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(radial_opf.ServiceError, match="Check that the service runs there"):
            radial_opf.solve(feeder(), url=f"http://127.0.0.1:{unused.getsockname()[1]}")


def test_an_interruption_cancels_the_job(api):
    def interrupt(stage, share):
        if stage != "reading":
            raise KeyboardInterrupt

    horizon = {"start": "2026-01-01T00:00:00Z", "step_minutes": 15, "steps": 3000}
    with pytest.raises(KeyboardInterrupt):
        radial_opf.solve(feeder(), kind="schedule", horizon=horizon, reference="stop", url=api.url, progress=interrupt)
    with connect(api.url, api.key) as client:
        jobs = client.get("/v1/jobs", params={"reference": "stop"}).json()["items"]
    assert [job["status"] for job in jobs] == ["cancelled"]


def test_a_busy_service_is_asked_again_with_the_same_key_and_a_redirect_is_not_followed():
    statuses, asked = [503, 307], []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            asked.append((self.path, self.headers["Idempotency-Key"]))
            self.send_response(statuses.pop(0))
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with pytest.raises(radial_opf.ServiceError, match="answers 307"):
            radial_opf.solve(feeder(), url=f"http://127.0.0.1:{server.server_port}")
        server.shutdown()
    assert asked == [("/v1/jobs", asked[0][1])] * 2
    assert asked[0][1]
