"""The job routes, as a client uses them."""

import gzip
import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from radial_opf.examples import read_example
from tests.service.deployments import LONG_STUDY, ODD_TEXT, chain, feeder, problem
from tests.service.servers import run_job


def test_a_real_feeder_is_solved_within_its_limits(service):
    request = read_example("cigre_mv_der")
    reply = service.http.post("/v1/jobs", json=request)
    assert (reply.status_code, reply.json()["status"], reply.headers["Retry-After"]) == (202, "queued", "1")
    service.ended(reply.json()["id"])

    reply = service.http.get(reply.headers["Location"])
    job, result = reply.json(), reply.json()["result"]
    assert "Retry-After" not in reply.headers
    assert (job["kind"], job["status"], job["attempts"], job["progress"], job["error"]) == (
        "opf",
        "succeeded",
        1,
        1,
        None,
    )
    times = [datetime.fromisoformat(job[name]) for name in ("created_at", "started_at", "finished_at")]
    assert times == sorted(times)
    assert abs(times[0] - datetime.now(UTC)) < timedelta(minutes=5)
    assert result["outcome"] == "solved"
    assert [bus["id"] for bus in result["buses"]] == [bus["id"] for bus in request["network"]["buses"]]
    assert min(min(bus["margin_low_pu"], bus["margin_high_pu"]) for bus in result["buses"]) > -1e-6
    assert result["provenance"]["versions"].keys() >= {"radial-opf", "clarabel"}
    assert result["provenance"]["settings"]["time_limit_s"] == 600


def test_an_infeasible_network_is_a_job_that_succeeded(embedded):
    request = feeder()
    request["network"]["loads"][0]["p_mw"] = 20
    job = run_job(embedded.http, request)
    assert (job["status"], job["result"]["outcome"]) == ("succeeded", "infeasible")


@pytest.mark.parametrize("status", ["succeeded", "cancelled"])
def test_a_waiting_client_is_woken_when_the_job_ends(service, status):
    """It asks for longer than its own timeout, and the service does not poll, so only a wake-up can answer it."""
    probe = service.running_probe()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(service.http.get, f"/v1/jobs/{probe.id}", headers={"Prefer": "respond-async, wait=3600"})
        impatient = service.http.get(f"/v1/jobs/{probe.id}", headers={"Prefer": "wait=0.2"})
        assert (impatient.status_code, impatient.json()["status"]) == (200, "running")
        assert not waiting.done()
        if status == "succeeded":
            probe.release()
        else:
            service.http.post(f"/v1/jobs/{probe.id}/cancel")
        assert waiting.result().json()["status"] == status


def test_one_422_lists_every_finding(embedded):
    request = feeder(methd="ar_opf")
    network = request["network"]
    network["buses"] += [{"id": "farm", "vn_kv": 20}, {"id": "lv", "vn_kv": 0.4, "v_min_pu": 1.2}]
    network["lines"] += [
        network["lines"][0] | {"id": "ring", "to_bus": "farm"},
        network["lines"][0] | {"id": "down", "to_bus": "lv"},
    ]
    network["loads"] += [{"id": "lost", "bus": "nowhere", "p_mw": float("nan")}]
    errors = problem(embedded.http.post("/v1/jobs", content=json.dumps(request)), 422, "invalid-input")["errors"]
    assert {(error["code"], error["pointer"], error["id"]) for error in errors} >= {
        ("unknown_field", "/methd", None),
        ("duplicate_id", "/network/buses/3/id", "farm"),
        ("min_above_max", "/network/buses/4/v_min_pu", "lv"),
        ("voltage_mismatch", "/network/lines/3/to_bus", "down"),
        ("unknown_bus", "/network/loads/1/bus", "lost"),
        ("not_finite", "/network/loads/1/p_mw", "lost"),
    }
    assert any("'ring'" in error["detail"] and "loop" in error["code"] for error in errors)


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"\xff\x00\x01", b'{"reference": "\\ud800"}'])
def test_a_body_that_is_no_request_is_refused(embedded, body):
    assert problem(embedded.http.post("/v1/jobs", content=body), 422, "invalid-input")["errors"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_bodies_as_powershell_writes_them(embedded, encoding):
    request = feeder(reference="Süd")
    reply = embedded.http.post("/v1/jobs", content=json.dumps(request, ensure_ascii=False).encode(encoding))
    job = embedded.ended(reply.json()["id"])
    assert (job["status"], job["reference"]) == ("succeeded", "Süd")
    assert json.loads(embedded.http.get(f"/v1/jobs/{job['id']}/request").content.decode("utf-8")) == request


def test_gzip_works_in_both_directions(embedded):
    body = json.dumps({"kind": "load_flow", "network": chain(1500)}).encode()
    two_members = gzip.compress(body[:1000]) + gzip.compress(body[1000:])
    reply = embedded.http.post("/v1/jobs", content=two_members, headers={"Content-Encoding": "gzip"})
    job = embedded.ended(reply.json()["id"])
    assert len(job["result"]["buses"]) == 1500
    packed = embedded.http.get(reply.headers["Location"], headers={"Accept-Encoding": "gzip"})
    plain = embedded.http.get(reply.headers["Location"], headers={"Accept-Encoding": "identity"})
    assert (packed.headers["Content-Encoding"], plain.headers.get("Content-Encoding")) == ("gzip", None)
    assert packed.content == plain.content
    assert packed.num_bytes_downloaded < plain.num_bytes_downloaded / 3

    for damaged in (two_members[:-9], body):
        problem(
            embedded.http.post("/v1/jobs", content=damaged, headers={"Content-Encoding": "gzip"}), 400, "bad-request"
        )
    problem(
        embedded.http.post("/v1/jobs", content=body, headers={"Content-Encoding": "br"}), 415, "unsupported-encoding"
    )


def test_odd_text_comes_back_as_sent(service):
    request = feeder(reference=ODD_TEXT)
    request["network"]["generators"][0]["id"] = ODD_TEXT
    job = run_job(service.http, request)
    assert job["reference"] == job["result"]["generators"][0]["id"] == ODD_TEXT
    assert [row["id"] for row in service.http.get("/v1/jobs", params={"reference": ODD_TEXT}).json()["items"]] == [
        job["id"]
    ]
    problem(service.http.get("/v1/jobs/%00"), 404, "not-found")
    problem(service.http.post("/v1/jobs", json={"network_id": ODD_TEXT}), 422, "invalid-input")


def test_the_list_is_paged_and_filtered(service):
    label, http = uuid.uuid4().hex, service.http
    jobs = [run_job(http, feeder(reference=label, kind=kind)) for kind in ("opf", "load_flow", "opf", "load_flow")]
    jobs.append(run_job(http, feeder(reference=label, expires_at="2020-01-01T00:00:00Z")))
    ids = [job["id"] for job in jobs]

    def listed(**filters):
        page = http.get("/v1/jobs", params={"reference": label, **filters}).raise_for_status().json()
        assert not any("result" in job for job in page["items"])
        return [ids.index(job["id"]) for job in page["items"]], page["next_cursor"]

    assert listed(limit=3) == ([4, 3, 2], ids[2])
    assert listed(limit=2, cursor=ids[2]) == ([1, 0], None)
    assert listed(kind="load_flow")[0] == [3, 1]
    assert listed(status="failed")[0] == [4]
    between = (datetime.fromisoformat(jobs[2]["created_at"]) - timedelta(microseconds=500)).isoformat()
    assert (listed(created_after=between)[0], listed(created_before=between)[0]) == ([4, 3, 2], [1, 0])
    errors = problem(http.get("/v1/jobs", params={"limit": 0, "staus": "failed"}), 422, "invalid-input")["errors"]
    assert {error["pointer"] for error in errors} == {"/query/limit", "/query/staus"}


def test_only_an_ended_job_can_be_deleted_and_only_an_unended_one_cancelled(service):
    probe, http = service.probe(effort=LONG_STUDY), service.http
    problem(http.delete(f"/v1/jobs/{probe.id}"), 409, "wrong-state")
    cancelled = http.post(f"/v1/jobs/{probe.id}/cancel").json()
    assert http.post(f"/v1/jobs/{probe.id}/cancel").json() == cancelled

    done = run_job(http, feeder())
    problem(http.post(f"/v1/jobs/{done['id']}/cancel"), 409, "wrong-state")
    assert service.job(done["id"]) == done
    assert http.delete(f"/v1/jobs/{done['id']}").status_code == 204
    for method, tail in (("GET", ""), ("DELETE", ""), ("GET", "/request"), ("POST", "/cancel")):
        problem(http.request(method, f"/v1/jobs/{done['id']}{tail}"), 404, "not-found")
    assert service.rows("job_results", job_id=done["id"]) == service.rows("job_requests", job_id=done["id"]) == 0


def test_unknown_routes_and_methods_are_problems_too(embedded):
    problem(embedded.http.get("/v2/jobs"), 404, "not-found")
    reply = embedded.http.put("/v1/jobs")
    problem(reply, 405, "method-not-allowed")
    assert set(reply.headers["Allow"].split(", ")) >= {"GET", "POST"}
