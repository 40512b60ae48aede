"""Where checking work runs. Parsing holds the GIL, so a large request in this process would stall every poll."""

import asyncio
import contextvars
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from radial_opf import logs
from radial_opf.api.problems import ProblemError, as_problems, internal_error
from radial_opf.jobs.child import Child, ChildLostError
from radial_opf.jobs.workspace import Workspace
from radial_opf.store.database import DatabaseUnavailableError
from radial_opf.store.networks import TooHeavyError

T = TypeVar("T")
LIGHT_BYTES = 256 * 1024  # Up to these sizes, no step holds the GIL for more than a few milliseconds.
LIGHT_ELEMENTS = 3000
LIGHT_THREADS = 4

log = logging.getLogger(__name__)


class Offload:
    """Runs `function(workspace, *arguments)`. The function must be importable, and its arguments picklable."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._checkers = [Child(workspace.settings, "checker") for _ in range(workspace.settings.checkers)]
        self._idle = list(self._checkers)  # A stack, so that the checker with the warm cache is used again.
        # Neither pool is the one that polls use, so a flood of posts cannot starve them of threads.
        self._light_threads = ThreadPoolExecutor(LIGHT_THREADS, "light")
        self._checker_threads = ThreadPoolExecutor(len(self._checkers), "checker")

    async def by_size(self, size: int, function: Callable[..., T], *arguments: Any) -> T:
        """In a thread if the body and any stored network that it names are small, and otherwise `apart`."""
        if size <= LIGHT_BYTES:
            with suppress(TooHeavyError):
                return await _run_on(self._light_threads, _guarded, self._workspace, function, *arguments)
        return await self.apart(function, *arguments)

    async def apart(self, function: Callable[..., T], *arguments: Any) -> T:
        """In a checker process."""
        return await _run_on(self._checker_threads, self._call_checker, function, *arguments)

    def close(self) -> None:
        for checker in self._checkers:
            checker.close()

    def _call_checker(self, function: Callable[..., T], *arguments: Any) -> T:
        checker, limit_s = self._idle.pop(), self._workspace.settings.max_check_s
        try:
            return checker.call(_guarded, function, *arguments, timeout_s=limit_s)
        except TimeoutError:
            raise ProblemError("too-large", f"This takes longer than the limit of {limit_s:g} s. Send less.") from None
        except ChildLostError as error:
            log.warning("checker lost", extra=logs.fields(cause=str(error)))
            raise ProblemError("unavailable", "The process that handled the request died. Try again.") from None
        finally:
            self._idle.append(checker)


async def _run_on(threads: ThreadPoolExecutor, function: Callable[..., T], *arguments: Any) -> T:
    context = contextvars.copy_context()
    return await asyncio.get_running_loop().run_in_executor(threads, lambda: context.run(function, *arguments))


def _guarded(workspace: Workspace, function: Callable[..., T], *arguments: Any) -> T:
    """Let out only errors that are small and survive pickling. A traceback would not, so it is logged here."""
    try:
        with as_problems():
            return function(workspace, *arguments)
    except (ProblemError, DatabaseUnavailableError, TooHeavyError):
        raise
    except MemoryError:
        raise ProblemError("too-large", "This needs more memory than the service has. Send less.") from None
    except Exception:
        log.exception("request raised an error")
        raise internal_error() from None
