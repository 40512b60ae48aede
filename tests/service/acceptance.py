"""Run an outside acceptance script against both modes of the service, with each method.

Usage: python -m tests.service.acceptance CHECK.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.service.backends import Postgres, Redis
from tests.service.servers import RADIAL_OPF, Api, Command, embedded_service, environment, run_command

METHODS = ([], ["--method", "ar_opf"], ["--method", "sequential"])


def passes(script: str, mode: str, api: Api) -> bool:
    codes = []
    for method in METHODS:
        print(f"\n{mode}: {' '.join(method) or 'the default method'}", flush=True)
        codes.append(subprocess.run([sys.executable, script, api.url, *method], env=environment()).returncode)
    return not any(codes)


def main(script: str) -> int:
    with embedded_service() as api:
        embedded = passes(script, "Embedded", api)
    with Postgres() as postgres, Redis() as redis, tempfile.TemporaryDirectory() as folder:
        settings = {"database_url": postgres.new_database(), "broker_url": redis.url}
        run_command("migrate", **settings).check_returncode()
        with Command(Path(folder), [*RADIAL_OPF, "worker"], **settings), Api(Path(folder), **settings) as api:
            celery = passes(script, "Postgres, Redis and Celery", api)
    return 0 if embedded and celery else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
