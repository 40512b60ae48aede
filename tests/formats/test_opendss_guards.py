"""A script reads nothing outside its upload, writes nothing, loads nothing and starts nothing."""

import subprocess
import sys

import pytest

import radial_opf
from radial_opf.formats.limits import DEFAULT_LIMITS, ReadLimits, TooLargeError
from radial_opf.formats.opendss import vocabulary
from radial_opf.formats.opendss.data_files import TABLE_PROPERTIES
from radial_opf.formats.opendss.process import solved_circuit
from radial_opf.formats.registry import read_file
from radial_opf.network.findings import InvalidInputError
from tests.formats.opendss_scripts import BASES, HEAD, commands, imported, refused
from tests.formats.outcomes import refusal, warned

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="The limits are Linux's.")
OUTSIDE_LOAD = "New Load.outside bus1=b kw=4321\n"


@pytest.fixture
def outside(tmp_path):
    (tmp_path / "more.dss").write_text(OUTSIDE_LOAD)
    (tmp_path / "numbers.csv").write_text("4321\n")
    return tmp_path


@pytest.mark.parametrize(
    "line",
    [
        "Redirect {}/more.dss",
        "red '{}/more'",
        "COMP file=[../../../../..{}/more.dss]",
        "cd {}\nRedirect more.dss",
        "Set datap={}\nRedirect more.dss",
        "var @r=redirect @f={}/more\n@r @f.dss",
        "New Loadshape.s npts=1 csvfile={}/numbers.csv",
        "New Loadshape.s npts=1\n~ cs=({}/numbers.csv)",
        "New Loadshape.s 1 1 [1] [1] 1 1 {}/numbers.csv",
        "New Loadshape.s npts=1\nLoadshape.s.pq={}/numbers.csv",
        "New Loadshape.s npts=1\nBatchEdit Loadshape..* sng={}/numbers.csv",
        "New Loadshape.s npts=1\nSelect Loadshape.s\ndbl={}/numbers.csv",
        "New Loadshape.s npts=1 mult=(file={}/numbers.csv)",
        "New Loadshape.s npts=1\nmore mult={{ d = {}/numbers.csv }}",
        "var @m=(file={}/numbers.csv)\nNew Loadshape.s npts=1 mult=@m",
        "New Spectrum.s numharm=1 csv={}/numbers.csv",
        "New Transformer.t buses=[b c] kvs='File={}/numbers.csv'",
        "New EnergyMeter.m line.trunk zonelist=[file={}/numbers.csv]",
        "Set voltagebases=(file={}/numbers.csv)",
        "Solve keeplist=(file={}/numbers.csv)",
    ],
)
def test_no_file_outside_the_upload_is_read(outside, line):
    assert "is not among those that the script may read" in refused(HEAD + line.format(outside))


@pytest.mark.parametrize(
    "line",
    [
        "New Transformer.t buses=[b c] kvs=[1 file={}/numbers.csv]",
        "var @f=file\nNew Loadshape.s npts=1 mult=(@f,={}/numbers.csv)",
        "Reconductor line1=trunk line2=trunk editstring=(ratings=[file={}/numbers.csv])",
    ],
)
def test_a_file_named_in_an_unknown_way_is_refused(outside, line):
    assert "holds '='" in refused(HEAD + line.format(outside))


def test_the_engines_own_variables_are_not_recalled():
    assert "has no value" in refused(HEAD + "New Load.a bus1=@result")


def test_every_property_that_names_a_file_is_known():
    assert vocabulary.vocabulary().file_properties == {*TABLE_PROPERTIES, *vocabulary.LIBRARY_PROPERTIES}


@pytest.mark.parametrize(
    "line",
    [
        "New Generator.g bus1=b UserModel=mine",
        "New Generator.g bus1=b\n~ us='mine'",
        "New Generator.g bus1=b d=1 mine",
        "New Generator.g bus1=b\nGenerator.g.shaftm=mine",
        "New Storage.g bus1=b dyna=mine",
        "New PVSystem.g bus1=b\nBatchEdit pvsystem..* usermodel=mine",
        "New CapControl.g usermodel=mine",
    ],
)
def test_no_library_is_loaded(line):
    assert "loads a library" in refused(HEAD + line)


def test_reports_plots_and_programs_are_skipped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rest = "New Load.a bus1=b kw=10\nNew Loadshape.s npts=1 mult=[1]\nNew EnergyMeter.m line.trunk" + BASES + "Solve\n"
    studies = f"""
        Show voltages
        ex voltages {tmp_path}/v.csv
        Save circuit dir={tmp_path}/saved
        Plot profile
        Dump line.trunk
        DOScmd echo made > {tmp_path}/made.txt
        FileEdit {tmp_path}/v.csv
        Distribute kw=1 file={tmp_path}/spread.dss
        Set editor=echo recorder=yes log=yes tracecontrol=yes querylog=yes demandinterval=yes overloadreport=yes
        Loadshape.s.action=dblsave
        EnergyMeter.m.ac=zonedump
        New Monitor.m line.trunk
        ~ action=save
        Solve mode=daily number=2
        Solve mode=harmonics
        Solve mode=autoadd
        New Generator.g bus1=b debugtrace=yes enabled=no
    """
    result = imported(HEAD + rest + studies)
    assert list(tmp_path.iterdir()) == []
    assert result.network.loads == imported(HEAD + rest).network.loads
    assert all("skipped" in warned(result, name) for name in ("show", "export", "save", "plot", "doscmd", "fileedit"))
    assert {line.split()[0] for line in commands(HEAD + studies)} == {"clear", "new", "edit", "set", "solve"}
    assert "editor" not in " ".join(commands(HEAD + studies))


def test_a_script_on_disk_leaves_its_folder_only_for_other_scripts(outside):
    folder = outside / "feeder"
    folder.mkdir()
    (folder / "link.csv").symlink_to(outside / "numbers.csv")
    master = folder / "Master.dss"
    for name in ("../numbers.csv", "link.csv", outside / "numbers.csv"):
        master.write_text(f"{HEAD}New Loadshape.s npts=1 csvfile={name}")
        with pytest.raises(InvalidInputError, match="not among those that the script may read"):
            radial_opf.solve(master)


@on_linux
@pytest.mark.parametrize("command", ["redirect {}/more.dss", "export voltages {}/v.csv"])
def test_the_engine_cannot_open_a_file_even_if_told_to(outside, command):
    before = sorted(outside.iterdir())
    steps = [("Here", line) for line in ("new circuit.a", "solve", command.format(outside))]
    with pytest.raises(InvalidInputError, match="Here: OpenDSS says"):
        solved_circuit(steps, DEFAULT_LIMITS)
    assert sorted(outside.iterdir()) == before


@on_linux
def test_a_confined_process_starts_no_program(tmp_path):
    code = "import os, sys; from radial_opf.formats.opendss.engine import confine; {}os.system('mkdir ' + sys.argv[1])"
    for name, first in (("free", ""), ("confined", "confine(10, 2**32); ")):
        subprocess.run([sys.executable, "-c", code.format(first), tmp_path / name], check=True, capture_output=True)
    assert [path.name for path in tmp_path.iterdir()] == ["free"]


def test_a_script_that_never_ends_is_stopped():
    endless = HEAD + "New Load.a bus1=b\nSet miniterations=2000000000 maxiterations=2000000000\nSolve"
    assert "longer than the limit of 1 s" in refusal(endless.encode(), TooLargeError, ReadLimits(max_script_s=1))


@on_linux
def test_a_script_is_held_to_its_memory():
    limits, script = ReadLimits(max_script_memory_bytes=2**30), HEAD + "New Loadshape.s npts={} mult=[1]"
    assert read_file(script.format(2**10).encode(), limits=limits).network.lines
    assert "bytes of memory" in refusal(script.format(2**27).encode(), limits=limits)


def test_scripts_and_variables_cannot_multiply_without_end():
    assert "calls itself" in refused({"a.dss": HEAD + "Redirect b.dss", "b.dss": "Redirect A.DSS"}, "a.dss")
    doubling = {f"{level}.dss": f"Redirect {level + 1}.dss\n" * 2 for level in range(30)} | {"30.dss": ""}
    for files in (doubling, {"0.dss": "var @a=1\n" + "var @a=(@a @a)\n" * 60}):
        with pytest.raises(TooLargeError):
            commands(files, "0.dss", ReadLimits(max_bytes=2**18))


def test_a_long_time_simulation_is_not_run():
    result = imported(HEAD + "New Storage.s bus1=b" + BASES + "Solve mode=yearly number=100000000")
    assert "too long, and was not run. Taps, capacitors and storage" in warned(result, "Line 7 of script.dss")
