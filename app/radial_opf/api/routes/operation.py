"""For supervisors, load balancers and monitoring."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST

from radial_opf.api.access import Client
from radial_opf.api.problems import documented
from radial_opf.api.replies import reply
from radial_opf.api.service import Running
from radial_opf.api.specification import json_reply

router = APIRouter(tags=["Operation"])


@router.get("/healthz", responses=json_reply(200, "Health", "The process is alive."))
async def health() -> Response:
    """Needs no key and no database."""
    return reply({"status": "alive"})


@router.get("/readyz", responses=json_reply(200, "Health", "Jobs are accepted.") | documented(503))
def readiness(service: Running) -> Response:
    """Fails while the database is unreachable, and during shutdown. Needs no key."""
    service.refuse_if_draining()
    service.workspace.keys.required()  # The first query of any request.
    if service.settings.broker_url is None:
        return reply({"status": "ready"})
    return reply({"status": "ready", "broker": "connected" if service.dispatcher.connected else "unreachable"})


@router.get(
    "/metrics",
    responses={200: {"description": "Prometheus text.", "content": {"text/plain": {}}}, **documented(401, 403, 503)},
)
def metrics(service: Running, client: Client) -> Response:
    """Queue depth and age, stage times, outcomes and request times, over all clients. Any key may read them."""
    return Response(
        service.metrics.scrape(service.workspace.database, service.dispatcher.connected), media_type=CONTENT_TYPE_LATEST
    )
