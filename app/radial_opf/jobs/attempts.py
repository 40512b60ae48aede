"""A worker's hold on a job. Each change is one conditional UPDATE, so two processes can never both make it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Double, bindparam, insert, or_, select, update

from radial_opf import logs
from radial_opf.jobs.endings import ENDED, Ending, Endings
from radial_opf.settings import Lane, Settings
from radial_opf.store.database import Database, Now
from radial_opf.store.tables import job_results, jobs

LEASE_END = Now() + bindparam("lease_s", type_=Double)
RUNNING = jobs.c.status == "running"
CURRENT = (jobs.c.id == bindparam("job_id"), jobs.c.attempts == bindparam("number"), RUNNING)
STARTABLE = (jobs.c.status == "queued", or_(jobs.c.expires_at.is_(None), jobs.c.expires_at > Now()))
OLDEST = (
    select(jobs.c.id)
    .where(*STARTABLE, jobs.c.lane == bindparam("from_lane"))
    .order_by(jobs.c.id)
    .limit(1)
    .with_for_update(skip_locked=True)  # SQLite drops this, and needs none: it has one writer at a time.
    .correlate(None)
    .scalar_subquery()
)
CLAIM = (
    update(jobs)
    .where(jobs.c.id == OLDEST)
    .values(status="running", stage="preparing", attempts=jobs.c.attempts + 1, started_at=Now(), lease_until=LEASE_END)
    .returning(jobs.c.id, jobs.c.attempts, jobs.c.time_limit_s, jobs.c.request_id)
)
RENEW = update(jobs).where(*CURRENT).values(lease_until=LEASE_END)
FAIL = update(jobs).values(status="failed", stage=None, finished_at=Now()).returning(*ENDED)
SUCCEED = (
    update(jobs).where(*CURRENT).values(status="succeeded", stage=None, progress=1, finished_at=Now()).returning(*ENDED)
)
ADD_RESULT = insert(job_results)
REQUEUE = update(jobs).values(status="queued", stage=None, progress=None).returning(jobs.c.id, jobs.c.request_id)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Attempt:
    """`number` fences the job: once another attempt has begun, this one can change nothing."""

    job_id: str
    number: int
    time_limit_s: float
    request_id: str

    @property
    def fence(self) -> dict[str, Any]:
        return {"job_id": self.job_id, "number": self.number}


class Attempts:
    def __init__(self, database: Database, endings: Endings, settings: Settings) -> None:
        self._database = database
        self._endings = endings
        self._settings = settings

    def claim(self, lane: Lane, worker: str) -> Attempt | None:
        """Take the lane's oldest job."""
        with self._database.write_unflushed() as connection:
            values = {"from_lane": lane, "worker": worker, "lease_s": self._settings.lease_s}
            row = connection.execute(CLAIM, values).first()
        return None if row is None else Attempt(*row)

    def renew(self, attempt: Attempt, stage: str, progress: float | None) -> bool:
        """False if the job is no longer this attempt's."""
        values = attempt.fence | {"stage": stage, "progress": progress, "lease_s": self._settings.lease_s}
        with self._database.write_unflushed() as connection:
            return connection.execute(RENEW, values).rowcount > 0

    def succeed(self, attempt: Attempt, result: bytes, outcome: str | None, timings: dict[str, float]) -> bool:
        with self._endings.transaction() as (connection, ended):
            if row := connection.execute(SUCCEED, attempt.fence).mappings().first():
                connection.execute(ADD_RESULT, {"job_id": attempt.job_id, "document": result})
                ended.append(Ending(**row, outcome=outcome, timings=timings))
        return bool(ended)

    def fail(self, attempt: Attempt, code: str, detail: str) -> bool:
        with self._endings.transaction() as (connection, ended):
            values = attempt.fence | {"error_code": code, "error_detail": detail}
            ended += [Ending(*row) for row in connection.execute(FAIL.where(*CURRENT), values)]
        return bool(ended)

    def fail_expired(self) -> None:
        expired = FAIL.where(jobs.c.status == "queued", jobs.c.expires_at <= Now())
        error = {"error_code": "expired", "error_detail": "The job's expires_at passed before a worker could start it."}
        with self._endings.transaction() as (connection, ended):
            ended += [Ending(*row) for row in connection.execute(expired, error)]

    def reclaim_lapsed(self) -> None:
        self._take_back(jobs.c.lease_until < Now(), lost=1)

    def busy_workers(self, prefix: str) -> Sequence[str]:
        with self._database.read() as connection:
            return connection.scalars(select(jobs.c.worker).where(RUNNING, jobs.c.worker.startswith(prefix))).all()

    def reclaim_from(self, worker: str, *, crashed: bool) -> None:
        """Take back the jobs of a process known to be gone. A shutdown does not count towards the attempt cap."""
        self._take_back(jobs.c.worker == worker, lost=int(crashed))

    def _take_back(self, held: ColumnElement[bool], lost: int) -> None:
        cap, losses = self._settings.max_attempts, jobs.c.lost_attempts + lost
        detail = f"The job lost its worker {cap} times, perhaps for lack of memory. See the service's log."
        give_up = FAIL.where(RUNNING, held, losses >= cap).values(error_code="worker_lost", error_detail=detail)
        try_again = REQUEUE.where(RUNNING, held, losses < cap).values(lost_attempts=losses)
        with self._endings.transaction() as (connection, ended):
            ended += [Ending(*row) for row in connection.execute(give_up)]
            requeued = connection.execute(try_again).all()
        for job_id, request_id in requeued:
            log.warning("job requeued", extra=logs.fields(job_id=job_id, request_id=request_id))
