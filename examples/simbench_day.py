"""Store a SimBench grid once, then run a day of 15-minute control cycles on it, with a switching action at noon.

It speaks only HTTP to the service, as a SCADA or DMS would. README.md beside it explains the output.
"""

import argparse
import os
import statistics
import sys
import time
import uuid
from datetime import date

import httpx
import pandapower
import simbench

GRID = "1-MV-rural--2-sw"
STEPS_A_DAY = 96
SWITCHING_STEP = 48
MIN_POWER_FACTOR = 0.95


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--url", default="http://127.0.0.1:8000", help="the service (default: %(default)s)")
    parser.add_argument("--day", type=date.fromisoformat, default="2016-07-25", help="in 2016 (default: %(default)s)")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run only every Nth quarter hour")
    arguments = parser.parse_args()
    if arguments.day.year != 2016 or arguments.every < 1:
        parser.error("SimBench's profiles are for 2016, and --every must be 1 or more")

    key = os.environ.get("RADIAL_OPF_API_KEY")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    try:
        with httpx.Client(base_url=arguments.url, headers=headers, timeout=120, trust_env=False) as http:
            run_day(http, arguments.day, arguments.every)
    except httpx.TransportError as error:
        sys.exit(f"{arguments.url} cannot be reached ({error}). Start it with `radial-opf serve`.")


def run_day(http: httpx.Client, day: date, every: int) -> None:
    net = simbench.get_simbench_net(GRID)
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]  # A year of measurements is no part of the model.
    stored = answer(http.post("/v1/networks/import", content=pandapower.to_json(net)))
    print(f"Stored {GRID} as {stored['id']}: {stored['buses']} buses, {len(stored['warnings'])} warnings.")

    switches, tie = move_the_open_point(net)
    first = (day - date(2016, 1, 1)).days * STEPS_A_DAY
    seconds, curtailed_mwh, switched = [], 0.0, False
    print(f"Time   Outcome     Generation  Curtailed  Highest voltage  {tie:>8}  Round trip")
    for step in range(0, STEPS_A_DAY, every):
        clock = f"{step // 4:02}:{step % 4 * 15:02}"
        updates = measurements(year, first + step)
        # Each job starts from the stored network, so a switch state is sent for as long as it differs from it.
        if step >= SWITCHING_STEP:
            updates["switches"] = switches
            if not switched:
                print(f"       Switching: {switches[0]['id']} closes and {switches[1]['id']} opens.")
            switched = True
        request = {"network_id": stored["id"], "updates": updates, "method": "sequential"}
        start = time.perf_counter()
        job = run_job(http, request | {"reference": f"{day} {clock}"})
        seconds.append(time.perf_counter() - start)
        result = job["result"]
        if result is None or result["outcome"] != "solved":  # There are no set-points to send to the field.
            print(f"{clock}  {result['outcome'] if result else job['status']}: see /v1/jobs/{job['id']}")
            continue
        used, curtailed = (sum(row[field] for row in result["generators"]) for field in ("p_mw", "curtailment_mw"))
        voltage = max(bus["v_pu"] for bus in result["buses"])
        current = next(branch["i_from_a"] for branch in result["branches"] if branch["id"] == tie)
        curtailed_mwh += curtailed * every / 4
        figures = f"{used:7.2f} MW {curtailed:z7.2f} MW {voltage:13.4f} pu {current:7.1f} A {1e3 * seconds[-1]:8.0f} ms"
        print(f"{clock}  solved      {figures}")
    median_ms = 1e3 * statistics.median(seconds)
    print(f"{len(seconds)} cycles, {median_ms:.0f} ms each (median). {curtailed_mwh:z.2f} MWh curtailed.")
    print(f"The last report: {http.base_url.join('/v1/jobs/')}{job['id']}/report")


def measurements(year: dict, step: int) -> dict:
    """An imported element's id is its pandapower table and number. pandapower's storage is positive when it draws."""

    def at(table: str, field: str = "p_mw") -> dict:
        return year[table, field].iloc[step].to_dict()

    reactive = at("load", "q_mvar")
    # The file pins each generator to one power. These fields let the service curtail it and use its Q.
    controllable = {"p_min_mw": 0, "q_min_mvar": None, "q_max_mvar": None, "min_power_factor": MIN_POWER_FACTOR}
    return {
        "loads": [{"id": f"load_{n}", "p_mw": p, "q_mvar": reactive[n]} for n, p in at("load").items()],
        "generators": [{"id": f"sgen_{n}", "p_max_mw": max(p, 0), **controllable} for n, p in at("sgen").items()],
        "storage": [{"id": f"storage_{n}", "p_min_mw": -p, "p_max_mw": -p} for n, p in at("storage").items()],
    }


def move_the_open_point(net: pandapower.pandapowerNet) -> tuple[list[dict], str]:
    """Close a ring's open switch, and open the other line at that bus. The bus is then fed by the next feeder."""
    on_lines = net.switch[net.switch.et == "l"]
    closing = on_lines[~on_lines.closed].iloc[0]
    opening = on_lines[on_lines.closed & (on_lines.bus == closing.bus)].iloc[0]
    switches = [{"id": f"switch_{closing.name}", "closed": True}, {"id": f"switch_{opening.name}", "closed": False}]
    return switches, f"line_{closing.element}"


def run_job(http: httpx.Client, request: dict) -> dict:
    wait = {"Prefer": "wait=30"}
    job = answer(http.post("/v1/jobs", json=request, headers=wait | {"Idempotency-Key": str(uuid.uuid4())}))
    while job["status"] in ("queued", "running"):
        job = answer(http.get(f"/v1/jobs/{job['id']}", headers=wait))
    return job


def answer(reply: httpx.Response) -> dict:
    if reply.is_error:
        sys.exit(f"The service answers {reply.status_code}: {reply.text}")
    return reply.json()


if __name__ == "__main__":
    main()
