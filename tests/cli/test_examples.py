"""The examples of docs/command-line.md and examples/README.md, run as they are written."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
DEFAULT_URL = "http://127.0.0.1:8000"


def blocks(language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(command, tmp_path):
    """The files that the examples name, in the folder where they run."""
    shutil.copytree(ROOT / "app/radial_opf/examples", tmp_path / "app/radial_opf/examples")


def test_the_commands_run_and_the_first_prints_what_the_page_shows(api, command, checkout, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    lines = [line for block in blocks("sh") for line in block.replace(DEFAULT_URL, api.url).splitlines()]
    runs = [command(*shlex.split(line.removeprefix("radial-opf solve "), comments=True)) for line in lines]
    assert [done.exit_code for done in runs] == [0] * 5
    assert runs[0].stdout.splitlines()[1:] == blocks("text")[0].splitlines()[1:]


def test_the_python_examples_run(api, checkout, capsys):
    exec("\n".join(blocks("python")).replace(DEFAULT_URL, api.url), {})
    promised = re.findall(r"# prints (.*)", "\n".join(blocks("python")))
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
    assert Path("buses.csv").read_text(encoding="utf-8-sig").startswith("id,name,v_pu")


def test_a_shortened_simbench_day_switches_on_the_way(api, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["simbench_day.py", "--url", api.url, "--every", "24"])
    runpy.run_path(str(ROOT / "examples" / "simbench_day.py"), run_name="__main__")
    output = capsys.readouterr().out
    cycles = re.findall(r"^(\d\d):00  solved .* (\S+) pu +(\S+) A", output, re.MULTILINE)
    assert [hour for hour, _, _ in cycles] == ["00", "06", "12", "18"]
    assert max(float(voltage) for _, voltage, _ in cycles) <= 1.055
    # While the tie line is open at one end, it carries only its own charging current, which hardly varies.
    night, dawn, noon, _ = (float(current) for _, _, current in cycles)
    assert night == pytest.approx(dawn, abs=0.1)
    assert noon > night + 1
