"""The language of scripts, and how their files are found."""

import struct
import sys

import pytest
from dss import DSS
from hypothesis import given, settings
from hypothesis import strategies as st

from radial_opf.formats.opendss.syntax import parameters_of
from radial_opf.formats.opendss.vocabulary import vocabulary
from tests.formats.opendss_scripts import BASES, HEAD, commands, imported, refused
from tests.formats.outcomes import element, refusal, warned
from tests.formats.samples import sample
from tests.formats.sheet_files import zipped

LOAD = "New Load.a bus1=b kw=120 kvar=30\n"


def load_mw(files, entry=None):
    return element(imported(files, entry).network.loads, "load.a").p_mw


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.text("ab1. \t,=!/\"'()[]{}", max_size=14))
def test_a_line_is_split_as_the_engine_splits_it(line):
    DSS.Parser.CmdString = line
    for name, value in [*parameters_of(line), ("", "")]:
        assert (DSS.Parser.NextParam, DSS.Parser.StrValue) == (name, value)


def test_abbreviations_mean_what_they_do_to_the_engine():
    dss = DSS.NewContext()
    dss.Text.Command = "new circuit.a"
    for number, start in enumerate(["k", "kva", "kwh", "v", "vma", "vminn", "x", "cl", "cv", "%s", "r", "al", "b"]):
        dss.Text.Command = f"new load.{number} {start}=7"
        dss.Text.Command = f"? load.{number}.{vocabulary().properties['load'].full(start)}"
        assert dss.Text.Result == "7"


@pytest.mark.parametrize(
    "text",
    [
        "n object=load.A 3 b 12.47 120, kvar = 30 // kw=5",
        'New "Load.a" bus1=b\n! between\n~ kw=(60 2 *)\nmore kvar="30"',
        "New Load.a bus1=b\nNew Load.c bus1=b enabled=no\nLoad.a.kW=120 kvar=30",
        "New Load.a bus1=b\nBatchEdit Load.^A kw=120 kvar=30",
        "var @kw=60 @at=b @twice=(@kw 2 *)\nNew Load.a bus1=@at.1.2.3 kw=@twice kvar=30",
        "/* New Load.a kw=1\nstill out */\n" + LOAD,
        "New Load.a bus1=b kw=1\nNew Load.a kw=120 kvar=30",
        LOAD.replace(" ", "\xa0").replace("\n", "\r") + "\0\x1a",
    ],
)
def test_every_way_to_write_a_load_gives_the_same(text):
    assert element(imported(HEAD + text).network.loads, "load.a") == imported(HEAD + LOAD).network.loads[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Nwe Load.a", "Line 4 of 'script.dss': 'Nwe' is no OpenDSS command. Did you mean 'new'?"),
        ("New Laod.a", "Did you mean 'load'?"),
        ("New Load.a kvarr=1", "'kvarr' is no property of Load. Did you mean 'kvar'?"),
        ("New Isource.i bus1=b", "'isource.i': this class is not modelled"),
        ("New Transformer.t windings=4 buses=[b c d e]", "'transformer.t': a transformer takes two or three"),
        ("Set BaseFrequency=50", "Put 'Set DefaultBaseFrequency=50' before 'New Circuit'"),
        ("MakePosSeq", "positive-sequence"),
        ("Redirect Loads.dss", "Send one zip with the script and every file"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    assert message in refused(HEAD + text)


def test_the_engines_complaint_comes_with_its_line():
    message = refusal((HEAD + "New Line.x bus1=b bus2=c linecode=nothing").encode())
    assert "Line 4 of 'script.dss': OpenDSS says" in message
    assert "nothing" in message


def test_a_frequency_set_after_the_circuit_counts_from_the_start():
    frequency = "Set DefaultBaseFrequency=50\n"
    late = imported(HEAD + frequency + LOAD)
    assert late.network == imported(frequency + HEAD + LOAD).network
    assert "set too late" in warned(late, "Line 4 of script.dss")


def test_what_has_no_effect_is_named():
    result = imported(HEAD + "Edit Load.gone kw=1\nNew Load.a bus1=b kw=120,, kvar=5")
    assert "to no effect" in warned(result, "load.gone")
    assert "an empty value ends the command" in warned(result, "Line 5 of script.dss")


def test_paths_work_as_on_windows():
    files = {
        "Study\\Run.DSS": "Compile (C:\\Users\\me\\Model\\master.dss)\nRedirect extra".encode("utf-16"),
        "model/Master.dss": (HEAD + "Redirect .\\PARTS\\loads.DSS\nRedirect Süd.dss").encode("cp1252"),
        "model/parts/Loads.dss": "Redirect ..\\..\\Shared.txt".encode("utf-8-sig"),
        "model/süd.dss": "load.a.kw=100",
        "model/Extra.dss": "load.a.kvar=40",
        "shared.txt": LOAD,
    }
    for entry in (None, "study/run.dss"):
        result = imported(files, entry)
        assert [(load.p_mw, load.q_mvar) for load in result.network.loads] == [(0.1, 0.04)]
        assert "absolute path" in warned(result, "model/Master.dss")


def test_an_entry_is_needed_only_among_several_circuits():
    files = {"master.dss": HEAD + "Redirect loads.dss", "loads.dss": LOAD, "shape.csv": "1"}
    assert load_mw(files) == 0.12
    files["half.dss"] = "Compile master.dss\nSet loadmult=0.5"
    assert load_mw(files) == 0.06
    assert "the entry" in warned(imported(files), "half.dss")
    files["other.dss"] = HEAD
    assert "'half.dss', 'master.dss', 'other.dss'. Name one with ?entry=" in refused(files)
    assert load_mw(files, "MASTER.dss") == 0.12
    assert "Give one of 'half.dss'" in refused(files, "missing.dss")


@pytest.mark.parametrize(
    ("source", "content"),
    [
        ("npts=3 mult=(file=data)", "10\r\n70\r\n20\r\n99\r\n"),
        ("npts=9 mult=(file=data, col=2, header=yes)", "hour,kw\n1,10\n2,70\n"),
        ("npts=3 csvfile=data", "10\n70\n20"),
        ("npts=2 interval=0 csvfile=data", "100, 10\n200, 70"),
        ("npts=2 pqcsvfile=data", "10,1\n70,2"),
        ("npts=2 sngfile=data", struct.pack("<2f", 10, 70)),
        ("npts=2 mult=(dblfile=data)", struct.pack("<2d", 10, 70)),
    ],
)
def test_a_shape_in_a_file_sets_the_load_as_in_the_engine(source, content, tmp_path):
    script = f"{HEAD}New Loadshape.s {source} useactual=yes\nNew Load.a bus1=b yearly=s{BASES}"
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    dss = DSS.NewContext()
    for line in script.replace("=data", f"={tmp_path}/data").splitlines():
        dss.Text.Command = line
    dss.ActiveCircuit.Loads.Name = "a"
    assert load_mw({"a.dss": script, "DATA": content}) == dss.ActiveCircuit.Loads.kW / 1e3 == 0.07


def test_a_model_or_entry_that_a_format_cannot_give_is_refused():
    assert "matpower file gives the balanced model" in refusal(sample("matpower"), model="unbalanced")
    assert "opendss file gives the unbalanced model" in refusal(sample("opendss"), model="balanced")
    assert "Use balanced or unbalanced" in refusal(sample("json"), model="phases")
    assert "this file is json" in refusal(sample("json"), entry="a.dss")
    assert "Give one of 'a.dss'" in refusal(zipped({"a.dss": HEAD}), entry="b.dss")


def test_a_machine_without_the_engine_is_told_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    vocabulary.cache_clear()
    with pytest.raises(ValueError, match="needs the package dss-python"):
        commands(HEAD)
