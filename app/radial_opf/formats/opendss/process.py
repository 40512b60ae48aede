"""Run vetted commands in a process of their own, which a crash or a runaway cannot leave."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence

from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import ReadLimits, too_large
from radial_opf.formats.opendss.circuit import Circuit

ENGINE = "radial_opf.formats.opendss.engine"
_NEEDED_VARIABLES = ("SYSTEMROOT", "LD_LIBRARY_PATH", "PYTHONHOME")  # Keys and database addresses stay behind.


def solved_circuit(steps: Sequence[tuple[str, str]], limits: ReadLimits) -> Circuit:
    order = {"steps": steps, "seconds": limits.max_script_s, "memory_bytes": limits.max_script_memory_bytes}
    with tempfile.TemporaryDirectory(prefix="radial-opf-") as empty_folder:
        try:
            ended = subprocess.run(
                [sys.executable, "-B", "-P", "-m", ENGINE],
                input=json.dumps(order).encode(),
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=empty_folder,
                env=_environment(),
                timeout=limits.max_script_s,
            )
        except subprocess.TimeoutExpired:
            detail = f"The script runs longer than the limit of {limits.max_script_s:g} s. Take out its studies."
            raise too_large(detail) from None
    try:
        reply = json.loads(ended.stdout)
    except ValueError:
        # The engine does not check its allocations, so a lack of memory ends as any other crash does.
        detail = (
            f"OpenDSS crashed on this script (exit code {ended.returncode}), or needed more than the limit of "
            f"{limits.max_script_memory_bytes:,} bytes of memory. Check that it runs in OpenDSS itself."
        )
        raise unreadable(detail, "invalid_script") from None
    if "error" in reply:
        raise unreadable(reply["error"], "invalid_script")
    return Circuit.of(reply)


def _environment() -> dict[str, str]:
    kept = {name: os.environ[name] for name in _NEEDED_VARIABLES if name in os.environ}
    search_path = os.pathsep.join(os.path.realpath(folder) for folder in sys.path)
    return kept | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
