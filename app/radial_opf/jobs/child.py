"""A long-lived process that runs one function at a time for its parent."""

import logging
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from radial_opf import logs
from radial_opf.jobs.endings import Hearer
from radial_opf.jobs.processes import CONTEXT, start_process
from radial_opf.jobs.workspace import Workspace
from radial_opf.settings import Settings

T = TypeVar("T")

log = logging.getLogger(__name__)


class ChildLostError(Exception):
    """The process died during the call."""


class Child:
    """One that has died is replaced at the next call. Only `close` may be used from a second thread."""

    def __init__(self, settings: Settings, role: str, hear: Hearer = lambda _: None) -> None:
        self._settings, self._role, self._hear = settings, role, hear
        self._closed = False
        self._lock = threading.Lock()
        self._start()

    def call(self, function: Callable[..., T], *arguments: Any, timeout_s: float | None = None) -> T:
        """Run `function(workspace, *arguments)` there. At the timeout, kill the process and raise `TimeoutError`."""
        with self._lock:
            if self._closed:
                raise ChildLostError
            if self._pipe.closed or self._pipe.poll():  # An idle child says nothing, so this is its end of file.
                self._start()
        try:
            self._pipe.send((function, arguments, dict(logs.context.get())))
            kind, value = self._await_reply(timeout_s)
        except (EOFError, OSError) as error:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            if isinstance(error, TimeoutError):
                raise
            raise ChildLostError(f"exit code {self._process.exitcode}") from error
        if kind == "raised":
            raise value
        return value

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._process.kill()

    def _start(self) -> None:
        self._pipe, far_end = CONTEXT.Pipe()
        with far_end:
            self._process = start_process(_serve, self._settings, far_end)
        log.info("process started", extra=logs.fields(role=self._role, child_pid=self._process.pid))

    def _await_reply(self, timeout_s: float | None) -> tuple[str, Any]:
        while timeout_s is None or self._pipe.poll(timeout_s):
            kind, value = self._pipe.recv()
            if kind != "ending":
                return kind, value
            self._hear(value)
        raise TimeoutError


def _serve(settings: Settings, pipe: Connection) -> None:
    # Ctrl-C and service managers signal the whole group. The parent decides when a child has to go.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    workspace = Workspace(settings, lambda ending: pipe.send(("ending", ending)))
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_answer(workspace, *pipe.recv()))


def _answer(workspace: Workspace, function: Callable[..., Any], arguments: Any, about: Any) -> tuple[str, Any]:
    with logs.about(**about):
        try:
            return "returned", function(workspace, *arguments)
        except Exception as error:
            return "raised", error
