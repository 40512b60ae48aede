"""What a client does with its jobs: add, read, list, cancel and delete."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

from sqlalchemy import RowMapping, bindparam, delete, exc, func, insert, select, update

from radial_opf.jobs.endings import ENDED, Ending, Endings
from radial_opf.settings import Lane
from radial_opf.store.database import Database, Now
from radial_opf.store.rows import Origin, Page, new_id, newest_first
from radial_opf.store.tables import job_requests, job_results, jobs

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED = ("queued", "running")

OWNED = (jobs.c.id == bindparam("job_id"), jobs.c.client == bindparam("owner"))
ADD = insert(jobs).values(status="queued", attempts=0, lost_attempts=0, created_at=Now()).returning(*jobs.c)
ADD_REQUEST = insert(job_requests)
COUNT_QUEUED = select(func.count()).where(jobs.c.client == bindparam("owner"), jobs.c.status == "queued")
GET = select(jobs).where(*OWNED)
GET_WITH_RESULT = GET.add_columns(job_results.c.document.label("result")).outerjoin(job_results)
REQUEST = select(job_requests.c.document).where(job_requests.c.job_id == bindparam("job_id"))
CANCEL = (
    update(jobs)
    .where(*OWNED, jobs.c.finished_at.is_(None))
    .values(status="cancelled", stage=None, finished_at=Now())
    .returning(*ENDED)
)
DELETE = delete(jobs).where(*OWNED, jobs.c.finished_at.is_not(None))


class QueueFullError(Exception):
    """The client has as many queued jobs as it may."""


class NetworkGoneError(Exception):
    """The job's stored network was removed between the check and the commit."""


@dataclasses.dataclass(frozen=True)
class NewJob:
    kind: str
    lane: Lane
    time_limit_s: float
    reference: str | None
    network_id: str | None
    expires_at: float | None
    request_id: str


class Records:
    def __init__(self, database: Database, endings: Endings, max_queued: int) -> None:
        self._database = database
        self._endings = endings
        self._max_queued = max_queued

    def earlier(self, origin: Origin) -> RowMapping | None:
        return origin.earlier(self._database, select(jobs))

    def require_room(self, client: str) -> None:
        with self._database.read() as connection:
            if connection.execute(COUNT_QUEUED, {"owner": client}).scalar_one() >= self._max_queued:
                raise QueueFullError

    def add(self, origin: Origin, job: NewJob, request: bytes) -> RowMapping:
        """Commit the job, its request and its idempotency key together. Of two posts with one key, the first wins."""
        try:
            with self._database.write() as connection:
                row = connection.execute(ADD, {"id": new_id(), **vars(origin), **vars(job)}).mappings().one()
                if connection.execute(COUNT_QUEUED, {"owner": origin.client}).scalar_one() > self._max_queued:
                    raise QueueFullError
                connection.execute(ADD_REQUEST, {"job_id": row["id"], "document": request})
                return row
        except exc.IntegrityError as error:
            if twin := self.earlier(origin):
                return twin
            raise NetworkGoneError from error

    def get(self, client: str, job_id: str, *, with_result: bool = False) -> RowMapping | None:
        """`with_result` adds `result`: JSON bytes, or None unless the job succeeded."""
        with self._database.read() as connection:
            found = connection.execute(GET_WITH_RESULT if with_result else GET, {"job_id": job_id, "owner": client})
            return found.mappings().first()

    def request(self, job_id: str) -> bytes | None:
        with self._database.read() as connection:
            return connection.scalar(REQUEST, {"job_id": job_id})

    def page(
        self,
        client: str,
        equal: Mapping[str, object],
        created: tuple[float | None, float | None],
        limit: int,
        cursor: str | None,
    ) -> Page:
        rows = select(jobs).filter_by(client=client, **equal)
        after, before = created
        if after is not None:
            rows = rows.where(jobs.c.created_at >= after)
        if before is not None:
            rows = rows.where(jobs.c.created_at < before)
        return newest_first(self._database, rows, limit, cursor)

    def cancel(self, client: str, job_id: str) -> None:
        """End the job now, unless it has ended. Its worker finds out when it next renews the lease."""
        with self._endings.transaction() as (connection, ended):
            ended += [Ending(*row) for row in connection.execute(CANCEL, {"job_id": job_id, "owner": client})]

    def delete(self, client: str, job_id: str) -> bool:
        """Only a job that has ended can be deleted."""
        with self._database.write() as connection:
            return connection.execute(DELETE, {"job_id": job_id, "owner": client}).rowcount > 0
