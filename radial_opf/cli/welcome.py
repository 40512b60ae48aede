"""What `serve` prints once it listens."""

import json
import os
import threading
import urllib.error
import urllib.request
from typing import Any

import typer

from radial_opf.examples import read_example

EXAMPLE = "cigre_mv_der"
WAIT_S = 60


def announce(url: str, with_example: bool) -> None:
    def speak() -> None:
        if with_example:
            typer.echo(_solve_example(url))
        typer.echo(f"Swagger UI is at {url}/docs. Ctrl-C stops the service.")

    threading.Thread(target=speak, daemon=True).start()


def _solve_example(url: str) -> str:
    example = read_example(EXAMPLE)
    headers = {"Content-Type": "application/json", "Prefer": f"wait={WAIT_S}"}
    if key := os.environ.get("RADIAL_OPF_API_KEY"):
        headers["Authorization"] = f"Bearer {key}"
    request = urllib.request.Request(f"{url}/v1/jobs", json.dumps(example).encode(), headers)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=2 * WAIT_S) as reply:
            job = json.load(reply)
    except urllib.error.HTTPError as error:
        cure = "Put the key in RADIAL_OPF_API_KEY." if error.code == 401 else json.load(error)["detail"]
        return f"The example was refused ({error.code} {error.reason}). {cure}"
    if job["status"] != "succeeded":
        return f"The example's job {job['id']} is {job['status']}. {(job['error'] or {}).get('detail', '')}"
    return _summary(example["network"], job["result"], f"{url}/v1/jobs/{job['id']}")


def _summary(network: dict[str, Any], result: dict[str, Any], job_url: str) -> str:
    voltages = [bus["v_pu"] for bus in result["buses"]]
    fullest = max(result["branches"], key=lambda branch: branch["loading_percent"] or 0)
    available = sum(generator["p_max_mw"] for generator in network["generators"])
    used = sum(generator["p_mw"] for generator in result["generators"])
    return (
        f"\n{network['name']}: {result['outcome']} in {1000 * sum(result['timings'].values()):.0f} ms\n"
        f"  Cost        {result['objective']:.2f} per hour\n"
        f"  Generation  {used:.3f} MW of {available:.3f} MW available\n"
        f"  Losses      {result['losses_mw']:.3f} MW\n"
        f"  Voltage     {min(voltages):.4f} to {max(voltages):.4f} pu on {len(voltages)} buses\n"
        f"  Loading     at most {fullest['loading_percent']:.1f} %, on {fullest['id']}\n"
        f"  Result      {job_url}\n"
    )
