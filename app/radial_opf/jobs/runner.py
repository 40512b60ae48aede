"""The one function that runs a job, for Celery and embedded workers alike."""

import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import orjson

from radial_opf import logs
from radial_opf.formats.limits import ReadLimits
from radial_opf.formats.text import read_json
from radial_opf.jobs.attempts import Attempt
from radial_opf.jobs.runtime import collection_paused
from radial_opf.jobs.watch import Revoked, Watch
from radial_opf.jobs.workspace import Workspace
from radial_opf.network.findings import InvalidInputError
from radial_opf.settings import Lane
from radial_opf.store.database import DatabaseUnavailableError
from radial_opf.studies import intake
from radial_opf.tracker import StudyError, Tracker

T = TypeVar("T")
RETRY_S = 0.2
ALREADY_ACCEPTED = ReadLimits(max_bytes=sys.maxsize, max_depth=sys.maxsize, max_elements=sys.maxsize)
INTERNAL_ERROR = "The job met a fault in the service. The log has the details under the job's id."

log = logging.getLogger(__name__)


def run_next(workspace: Workspace, lane: Lane, worker: str) -> None:
    """Run the lane's oldest job, if it has one. A wake-up too many does no harm."""
    try:
        attempt = workspace.attempts.claim(lane, worker)
    except DatabaseUnavailableError as error:
        log.warning("cannot claim a job: %s", error)  # The sweeper wakes a worker again.
        return
    if attempt is None:
        return
    with logs.about(job_id=attempt.job_id, request_id=attempt.request_id), Watch(workspace, attempt) as watch:
        log.info("job started", extra=logs.fields(attempt=attempt.number, lane=lane))
        try:
            recorded = _patiently(_solve(workspace, attempt, watch.tracker))
        except Revoked:
            recorded = False
        if not recorded:
            log.info("attempt dropped", extra=logs.fields(attempt=attempt.number))


def prepare_again(workspace: Workspace, job_id: str) -> intake.PreparedJob | None:
    """An accepted job's request and its network with the updates applied. None if the job has been deleted."""
    if (request := workspace.jobs.request(job_id)) is None:
        return None
    with collection_paused():
        return intake.prepare(read_json(request, ALREADY_ACCEPTED), workspace.networks.parsed, accepted=True)


def _solve(workspace: Workspace, attempt: Attempt, tracker: Tracker) -> Callable[[], bool]:
    """Run the study, and return the write that records how it ended."""
    fail = partial(workspace.attempts.fail, attempt)
    try:
        with tracker.stage("preparing"):
            job = _patiently(partial(prepare_again, workspace, attempt.job_id))
        if job is None:
            raise Revoked
        result = intake.run(job, tracker)
        result["provenance"]["settings"]["time_limit_s"] = attempt.time_limit_s
        document = orjson.dumps(result, option=orjson.OPT_SERIALIZE_NUMPY)
    except StudyError as error:
        return partial(fail, error.code, error.detail)
    except InvalidInputError as error:
        return partial(fail, "invalid_request", f"The request is not valid for this version of the service. {error}")
    except MemoryError:
        return partial(fail, "out_of_memory", "The job needs more memory than its worker has. Make it smaller.")
    except Exception:
        log.exception("job raised an error")
        return partial(fail, "internal_error", INTERNAL_ERROR)
    return partial(workspace.attempts.succeed, attempt, document, result.get("outcome"), tracker.timings)


def _patiently(action: Callable[[], T]) -> T:
    """Sit out a database outage. The watch ends the wait at the job's time limit."""
    warned = False
    while True:
        try:
            return action()
        except DatabaseUnavailableError as error:
            if not warned:
                log.warning("waiting for the database", extra=logs.fields(cause=str(error)))
            warned = True
            time.sleep(RETRY_S)
