"""Submit jobs, and follow them."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import AwareDatetime, Field
from sqlalchemy import RowMapping

from radial_opf.api.access import Client
from radial_opf.api.admission import admit_job, request_with_network
from radial_opf.api.documents import job_document, job_summary, page_document
from radial_opf.api.parameters import IdempotencyKey, JobId, Paging, Prefer
from radial_opf.api.problems import ProblemError, documented, not_found
from radial_opf.api.replies import reply
from radial_opf.api.service import Running
from radial_opf.api.specification import BODY_PROBLEMS, json_body, json_reply
from radial_opf.examples import read_example
from radial_opf.jobs.records import UNFINISHED, Status
from radial_opf.store.database import DatabaseUnavailableError
from radial_opf.store.rows import ID_PATTERN

POLL_AGAIN = {"Retry-After": "1"}
EXAMPLES = {
    "small_feeder": {"summary": "Curtail a solar park on a three-bus feeder", "value": read_example("small_feeder")},
    "village_street": {"summary": "Single-phase PV on an unbalanced street", "value": read_example("village_street")},
    "cigre_mv_der": {"summary": "The CIGRE medium-voltage benchmark", "value": read_example("cigre_mv_der")},
}

router = APIRouter(prefix="/v1/jobs", tags=["Jobs"], responses=documented(401, 403, 422, 503))


class JobFilter(Paging):
    status: Status | None = None
    kind: str | None = Field(default=None, pattern="^[a-z_]{1,40}$")
    reference: str | None = Field(default=None, max_length=1024)
    """The caller's own label, in full."""
    network_id: str | None = Field(default=None, pattern=ID_PATTERN)
    created_after: AwareDatetime | None = None
    """Only jobs from this time on. It needs a UTC offset."""
    created_before: AwareDatetime | None = None
    """Only jobs before this time."""


@router.post(
    "",
    status_code=202,
    responses=json_reply(202, "Job", "The job is safely stored.", "Location", "Retry-After")
    | BODY_PROBLEMS
    | documented(429),
    openapi_extra=json_body("JobRequest", EXAMPLES),
)
async def submit_job(
    request: Request, service: Running, client: Client, prefer: Prefer = None, key: IdempotencyKey = None
) -> Response:
    """Checks the request in full and queues the job. A job that is accepted reaches exactly one final state."""
    service.refuse_if_draining()
    async with service.bodies.receive(request) as body:
        job = await service.offload.by_size(len(body), admit_job, client, key, body, request.state.request_id)
    del body  # It may be large, and the wait may be long.
    request.state.job_id = job["id"]
    if job["status"] == "queued":
        service.dispatcher.wake(job["lane"])
    if (patience := service.waiters.patience(prefer)) or job["status"] == "succeeded":
        with suppress(DatabaseUnavailableError):  # The job is committed, so the client must hear its id.
            job = await service.waiters.when_ended(client, job["id"], patience) or job
    response = _job_reply(job, 202)
    response.headers["Location"] = f"{router.prefix}/{job['id']}"
    return response


@router.get("", responses=json_reply(200, "JobPage", "A page of jobs."))
def list_jobs(service: Running, client: Client, asked: Annotated[JobFilter, Query()]) -> Response:
    """Your jobs, newest first, without their results."""
    equal = asked.model_dump(include={"status", "kind", "reference", "network_id"}, exclude_none=True)
    after, before = (None if time is None else time.timestamp() for time in (asked.created_after, asked.created_before))
    page = service.workspace.jobs.page(client, equal, (after, before), asked.limit, asked.cursor)
    return reply(page_document(page, job_summary))


@router.get("/{job_id}", responses=json_reply(200, "Job", "The job, in any state.", "Retry-After") | documented(404))
async def get_job(service: Running, client: Client, job_id: JobId, prefer: Prefer = None) -> Response:
    """The job, with its result once it has succeeded."""
    return _job_reply(await service.waiters.when_ended(client, job_id, service.waiters.patience(prefer)))


@router.post("/{job_id}/cancel", responses=json_reply(200, "Job", "The cancelled job.") | documented(404, 409))
def cancel_job(service: Running, client: Client, job_id: JobId) -> Response:
    """Ends a queued or running job at once, and frees its worker. Cancelling twice does no harm."""
    service.workspace.jobs.cancel(client, job_id)
    job = service.workspace.jobs.get(client, job_id)
    if job is not None and job["status"] != "cancelled":
        raise ProblemError("wrong-state", f"The job has already {job['status']}, so there is nothing to cancel.")
    return _job_reply(job)


@router.delete("/{job_id}", status_code=204, response_description="Deleted.", responses=documented(404, 409))
def delete_job(service: Running, client: Client, job_id: JobId) -> Response:
    """Removes a job that has ended, with its request and result."""
    if service.workspace.jobs.delete(client, job_id):
        return Response(status_code=204)
    if service.workspace.jobs.get(client, job_id) is None:
        raise not_found("job")
    raise ProblemError("wrong-state", "The job has not ended. Cancel it first.")


@router.get("/{job_id}/request", responses=json_reply(200, "JobRequest", "The request.") | documented(404))
async def get_job_request(service: Running, client: Client, job_id: JobId) -> Response:
    """The request as it was sent, ready to be posted again. If its stored network is gone, that is written inline."""
    workspace = service.workspace
    if (job := await asyncio.to_thread(workspace.jobs.get, client, job_id)) is None:
        raise not_found("job")
    network_id = job["network_id"]
    if network_id is not None and await asyncio.to_thread(workspace.networks.elements, client, network_id) is None:
        return reply((await service.offload.apart(request_with_network, job_id, network_id),))
    if (sent := await asyncio.to_thread(workspace.jobs.request, job_id)) is None:
        raise not_found("job")
    return reply((sent,))


def _job_reply(job: RowMapping | None, status: int = 200) -> Response:
    if job is None:
        raise not_found("job")
    return reply(job_document(job), status, POLL_AGAIN if job["status"] in UNFINISHED else None)
