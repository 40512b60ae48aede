"""Many clients on loopback while workers are killed: no job may be lost. Run it with `python -m benchmarks.load`."""

import argparse
import http.client
import json
import os
import re
import signal
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import orjson

from benchmarks import report
from radial_opf.examples import read_example
from radial_opf.settings import Settings
from radial_opf.store.database import Database
from radial_opf.store.keys import Keys
from radial_opf.store.upgrade import upgrade
from tests.service.backends import Postgres, Redis
from tests.service.servers import RADIAL_OPF, Api, Command

EXAMPLE = "cigre_mv_der"
CLIENTS = 20
IN_FLIGHT = 5
POLL_S = 0.2
KILL_EVERY_S = 4
LONGEST_RUN_S = 900
LOG_TAIL_BYTES = 50_000


@dataclass
class Tally:
    jobs: list[dict] = field(default_factory=list)
    polls_s: list[float] = field(default_factory=list)
    kills: int = 0
    seconds: float = 0.0


def act_as_client(port: int, key: str, count: int, deadline: float, tally: Tally) -> None:
    """Keep a few jobs in flight, and poll the oldest without `Prefer: wait`."""
    body, waiting = json.dumps(read_example(EXAMPLE)).encode(), deque()
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:

        def call(method: str, path: str, content: bytes | None = None) -> dict:
            connection.request(method, path, content, {"Authorization": f"Bearer {key}"})
            reply = connection.getresponse()
            document = orjson.loads(reply.read())
            if reply.status not in (200, 202):
                raise RuntimeError(f"{method} {path}: {document}")
            return document

        while (count or waiting) and time.monotonic() < deadline:
            if count and len(waiting) < IN_FLIGHT:
                waiting.append(call("POST", "/v1/jobs", body)["id"])
                count -= 1
                continue
            start = time.perf_counter()
            job = call("GET", f"/v1/jobs/{waiting[0]}")
            tally.polls_s.append(time.perf_counter() - start)
            if job["finished_at"]:
                waiting.popleft()
                tally.jobs.append(job | {"result": job["result"] and job["result"]["outcome"]})
            else:
                waiting.rotate(-(job["attempts"] > 0))  # One that lost its worker must not hold up the others.
                time.sleep(POLL_S)


def kill_workers(host: Command, stop: threading.Event, tally: Tally) -> None:
    """Each time, the process that most recently started a job."""
    while not stop.wait(KILL_EVERY_S):
        with host.log_path.open("rb") as log:
            log.seek(max(host.log_path.stat().st_size - LOG_TAIL_BYTES, 0))
            busy = [int(pid) for pid in re.findall(rb'"pid": (\d+), "message": "job started"', log.read())]
        if busy and busy[-1] in {process.pid for process in host.descendants()}:
            with suppress(ProcessLookupError):
                os.kill(busy[-1], signal.SIGKILL)
                tally.kills += 1


def measure(on_celery: bool, workers: int, jobs: int) -> Tally:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        settings = {"data_dir": folder / "data", "quick_workers": workers}
        if on_celery:
            settings["database_url"] = stack.enter_context(Postgres(durable=True)).new_database()
            settings["broker_url"] = stack.enter_context(Redis()).url
        with closing(Database(Settings(**settings))) as database:
            upgrade(database)
            keys = [Keys(database).create(f"client {number}", read_only=False) for number in range(CLIENTS)]
        api = stack.enter_context(Api(folder, **settings))
        host = stack.enter_context(Command(folder, [*RADIAL_OPF, "worker"], **settings)) if on_celery else api
        port, tally, stop = api.http.base_url.port, Tally(), threading.Event()
        deadline = time.monotonic() + LONGEST_RUN_S
        act_as_client(port, keys[0], IN_FLIGHT, deadline, Tally())

        start = time.perf_counter()
        with ThreadPoolExecutor(CLIENTS + 1) as pool:
            killer = pool.submit(kill_workers, host, stop, tally)
            try:
                list(pool.map(lambda key: act_as_client(port, key, jobs // CLIENTS, deadline, tally), keys))
            finally:
                tally.seconds = time.perf_counter() - start
                stop.set()
            killer.result()
        ends = Counter(line["job_id"] for line in host.log("job ended"))
        if twice := [job_id for job_id, count in ends.items() if count > 1]:
            raise RuntimeError(f"These jobs ended twice: {twice}")
        return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2000, help=f"for each row; a multiple of {CLIENTS}")
    parser.add_argument("--mode", choices=["embedded", "celery"], help="default: both")
    arguments = parser.parse_args()
    jobs = arguments.jobs // CLIENTS * CLIENTS
    print(
        f"{jobs:,} `{EXAMPLE}` jobs from {CLIENTS} clients, each with {IN_FLIGHT} in flight and polling every "
        f"{POLL_S} s. A busy worker process gets SIGKILL every {KILL_EVERY_S} s. Clients and servers share the cores."
    )
    report.table(["Mode", "Workers", "Solved", "Lost", "Kills", "Run again", "Jobs/s", "Poll median", "Poll p99"])
    lost = 0
    for mode in [arguments.mode] if arguments.mode else ["embedded", "celery"]:
        for workers in (1, 2):
            tally = measure(mode == "celery", workers, jobs)
            solved = sum(job["result"] == "solved" for job in tally.jobs)
            again = sum(job["attempts"] > 1 for job in tally.jobs)
            percentiles = statistics.quantiles(tally.polls_s, n=100)
            polls = map(report.duration, (percentiles[49], percentiles[98]))
            report.row(
                mode, workers, solved, jobs - solved, tally.kills, again, f"{solved / tally.seconds:.1f}", *polls
            )
            lost += jobs - solved
    return int(lost > 0)


if __name__ == "__main__":
    sys.exit(main())
