"""What every request gets: an id, a log line, a metric, safe headers, and a problem document for any error."""

import logging
import re
import secrets
import time

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from radial_opf import logs
from radial_opf.api.problems import ProblemError, internal_error
from radial_opf.store.database import DatabaseUnavailableError

REQUEST_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)
SAFE_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store")]
PROBES = ("health", "readiness", "metrics")

log = logging.getLogger(__name__)


class RequestEnvelope:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        offered = Headers(scope=scope).get("x-request-id", "")
        request_id = offered if REQUEST_ID.fullmatch(offered) else secrets.token_hex(8)
        scope.setdefault("state", {})["request_id"] = request_id
        start, status = time.perf_counter(), 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode()), *SAFE_HEADERS]
            await send(message)

        with logs.about(request_id=request_id):
            try:
                await self._app(scope, receive, send_with_headers)
            except Exception as error:
                if status:
                    raise
                await _as_problem(error).response()(scope, receive, send_with_headers)
            finally:
                _record(scope, status, time.perf_counter() - start)


def _as_problem(error: Exception) -> ProblemError:
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, DatabaseUnavailableError):
        log.warning("database unavailable: %s", error)
        return ProblemError("unavailable", "The database cannot be reached. Try again.")
    log.error("request raised an error", exc_info=error)
    return internal_error()


def _record(scope: Scope, status: int, seconds: float) -> None:
    operation = getattr(scope.get("route"), "name", "unknown")
    scope["app"].state.service.metrics.request_ended(operation, status, seconds)
    level = logging.DEBUG if operation in PROBES and status == 200 else logging.INFO
    about = {"method": scope["method"], "path": scope["path"][:200], "status": status, "seconds": round(seconds, 5)}
    known = {name: scope["state"][name] for name in ("client", "job_id") if name in scope["state"]}
    log.log(level, "request", extra=logs.fields(**about, **known, peer=(scope.get("client") or [None])[0]))
