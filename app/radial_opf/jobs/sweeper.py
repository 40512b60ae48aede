"""Keeps the promise when something else has failed. It needs only the database, and any number may run at once."""

import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Double, bindparam, delete, func, select

from radial_opf.jobs.dispatch import Dispatcher
from radial_opf.jobs.records import UNFINISHED
from radial_opf.jobs.workspace import Workspace
from radial_opf.store.database import Database, DatabaseUnavailableError, Now
from radial_opf.store.tables import jobs

DELETED_AT_ONCE = 50  # Short transactions, since on SQLite each one holds up every other writer.
BACKLOG = (
    select(jobs.c.status, jobs.c.lane, func.count(), Now() - func.min(jobs.c.created_at))
    .where(jobs.c.status.in_(UNFINISHED))
    .group_by(jobs.c.status, jobs.c.lane)
)
OLD = select(jobs.c.id).where(jobs.c.finished_at < Now() - bindparam("age_s", type_=Double)).limit(DELETED_AT_ONCE)
DELETE_OLD = delete(jobs).where(jobs.c.id.in_(OLD.correlate(None)))

log = logging.getLogger(__name__)


def backlog(database: Database) -> Sequence[Any]:
    """Status, lane, count and the oldest one's age in seconds, for the jobs that have not ended."""
    with database.read() as connection:
        return connection.execute(BACKLOG).all()


def sweep_until(stop: threading.Event, workspace: Workspace, dispatcher: Dispatcher) -> None:
    settings = workspace.settings
    outage_at = None
    while not stop.is_set():
        try:
            # After an outage every lease looks lapsed. Workers that are alive get time to renew theirs.
            if outage_at is None or time.monotonic() - outage_at > settings.lease_s:
                workspace.attempts.reclaim_lapsed()
            workspace.attempts.fail_expired()
            queued = {lane: count for status, lane, count, _ in backlog(workspace.database) if status == "queued"}
            dispatcher.top_up(queued)
            _clean_up(workspace)
        except DatabaseUnavailableError as error:
            outage_at = time.monotonic()
            log.warning("cannot sweep: %s", error)
        except Exception:
            log.exception("the sweep failed")
        stop.wait(settings.sweep_interval_s)


def _clean_up(workspace: Workspace) -> None:
    settings = workspace.settings
    deadline = time.monotonic() + settings.sweep_interval_s / 4
    deleted = DELETED_AT_ONCE
    while deleted == DELETED_AT_ONCE and time.monotonic() < deadline:
        with workspace.database.write() as connection:
            deleted = connection.execute(DELETE_OLD, {"age_s": settings.retention_days * 86_400}).rowcount
    workspace.networks.purge()
