"""A Celery worker for one lane."""

import functools
import os
import socket
from typing import Any

from celery import signals

from radial_opf.jobs.runner import run_next
from radial_opf.jobs.workspace import Workspace
from radial_opf.settings import Lane, Settings
from radial_opf_workers.broker import TASK, celery_app, queue_name

POOL_CHECK_S = 0.2


def consume(settings: Settings, lane: Lane, name: str) -> None:
    app = celery_app(settings)

    @functools.cache
    def workspace() -> Workspace:
        """First called in each pool process, after the fork."""
        return Workspace(settings)

    @app.task(name=TASK)
    def wake_up() -> None:
        run_next(workspace(), lane, f"{name}/{os.getpid()}")

    @signals.worker_ready.connect
    def notice_lost_processes_sooner(sender: Any, **_: object) -> None:
        """Celery looks every five seconds, and until then the dead process's task holds its prefetch slot."""
        sender.timer.call_repeatedly(POOL_CHECK_S, sender.pool.maintain_pool)

    @signals.setup_logging.connect
    def keep_our_logging(**_: object) -> None:
        """Celery leaves logging alone if this signal has a receiver."""

    app.Worker(
        hostname=f"{lane}-{name}@{socket.gethostname()}",
        queues=[queue_name(lane)],
        concurrency=settings.workers(lane),
        pool_cls="prefork",
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()
