"""The thread beside a running job: it renews the lease, reports progress, and stops a job that must not go on."""

import contextvars
import logging
import math
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self

from radial_opf import logs
from radial_opf.jobs.attempts import Attempt
from radial_opf.jobs.workspace import Workspace
from radial_opf.store.database import DatabaseUnavailableError
from radial_opf.tracker import Tracker

BEAT_S = 0.5
BEATS_TO_STOP = 3

log = logging.getLogger(__name__)
# Waiting for a new thread to start would delay every job. The spares are for an earlier watch stuck on the database.
_threads = ThreadPoolExecutor(4, "watch")


class Revoked(BaseException):
    """The job was cancelled or given to another worker. Not an `Exception`, so that no fallback swallows it."""


class Watch:
    """Native code cannot be interrupted, so the last resort is to end the process. Its supervisor replaces it."""

    def __init__(self, workspace: Workspace, attempt: Attempt) -> None:
        self._attempts = workspace.attempts
        self._attempt = attempt
        self._beat_s = min(BEAT_S, workspace.settings.lease_s / 8)
        self._grace_s = workspace.settings.time_limit_grace_s
        self._hard_limit = time.monotonic() + attempt.time_limit_s + self._grace_s
        self._report: tuple[str, float | None] = ("preparing", None)
        self._revoked = False
        self._done = threading.Event()
        self.tracker = Tracker(attempt.time_limit_s, self._listen)

    def __enter__(self) -> Self:
        _threads.submit(contextvars.copy_context().run, self._keep)
        # An unhandled alarm ends the process without the GIL, even if native code keeps the watch from running.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(math.ceil(self._attempt.time_limit_s + 2 * self._grace_s))
        return self

    def __exit__(self, *_: object) -> None:
        signal.alarm(0)
        self._done.set()

    def _listen(self, stage: str, share: float | None) -> None:
        if self._revoked:
            raise Revoked
        self._report = (stage, None if share is None else float(share))

    def _keep(self) -> None:
        while not self._revoked:
            if self._done.wait(self._beat_s):
                return
            if time.monotonic() > self._hard_limit:
                error = self.tracker.time_limit_error()
                with suppress(DatabaseUnavailableError):
                    self._attempts.fail(self._attempt, error.code, error.detail)
                self._end_process("time_limit")
            try:
                self._revoked = not self._attempts.renew(self._attempt, *self._report)
            except DatabaseUnavailableError:
                continue
            except Exception:
                log.exception("cannot renew the lease")
        self._done.wait(BEATS_TO_STOP * BEAT_S)
        self._end_process("revoked")

    def _end_process(self, reason: str) -> None:
        if not self._done.is_set():
            log.warning("job did not stop, ending its process", extra=logs.fields(reason=reason))
            os._exit(1)
