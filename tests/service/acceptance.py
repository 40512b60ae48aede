"""Run an outside acceptance script against both modes of the service.

Usage: python -m tests.service.acceptance CHECK.py [METHOD ...]
It runs with the default method, and then with each that is named.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.service.backends import Postgres, Redis
from tests.service.servers import RADIAL_OPF, Api, Command, embedded_service, environment, run_command


def passes(script: str, methods: list[str], mode: str, api: Api) -> bool:
    codes = []
    for method in ([], *(["--method", name] for name in methods)):
        print(f"\n{mode}: {' '.join(method) or 'the default method'}", flush=True)
        codes.append(subprocess.run([sys.executable, script, api.url, *method], env=environment()).returncode)
    return not any(codes)


def main(script: str, *methods: str) -> int:
    with embedded_service() as api:
        embedded = passes(script, list(methods), "Embedded", api)
    with Postgres() as postgres, Redis() as redis, tempfile.TemporaryDirectory() as folder:
        settings = {"database_url": postgres.new_database(), "broker_url": redis.url}
        run_command("migrate", **settings).check_returncode()
        with Command(Path(folder), [*RADIAL_OPF, "worker"], **settings), Api(Path(folder), **settings) as api:
            celery = passes(script, list(methods), "Postgres, Redis and Celery", api)
    return 0 if embedded and celery else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
