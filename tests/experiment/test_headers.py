"""What other programs' headers state is used, and commands that contradict it are objected to."""

import json
from pathlib import Path

import pytest
import torch
from storage.gauge_files import field, lime_bytes, lime_records, milc_bytes, nersc_bytes

import gaugediff as gd
from gaugediff.analysis.inspection import contradiction
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.overrides import settings_for
from gaugediff.fields.backend import Backend
from gaugediff.problems import InputError
from gaugediff.storage.files import convert

TWISTED = "beta = 3.900000, kappa = 0.110000, mu = 0.300000, c2_rec = -0.083333\n hmcversion = 5.2.0"
QUARKS = {"name": "wilson", "kappa": 0.11, "mu": 0.3}
SYMANZIK = {"name": "symanzik", "c1": -1 / 12}


def stating(text, name="conf", seed=0):
    (path,) = gd.write(name, field(2, (4, 4, 4, 4), seed=seed), format="ildg")
    path.write_bytes(lime_bytes(lime_records(path.read_bytes()) | {"xlf-info": text.encode()}))
    return path


@pytest.mark.parametrize(
    ("text", "dynamics"),
    [
        (TWISTED, {"action": SYMANZIK, "fermions": QUARKS}),
        ("<beta>3.9</beta><kappa>0.11</kappa><mu>0.3</mu><mubar>0</mubar>", {"fermions": QUARKS}),
        ("beta = 3.9\n kappa = 0\n 2*kappa*mu = -nan\n c2_rec = -0.0833333", {"action": SYMANZIK}),
    ],
)
def test_the_header_is_read_and_survives_conversion(text, dynamics):
    path = stating(text)
    for source in map(gd.open_source, (path, convert(convert(path, "a.h5"), "b.ildg"))):
        assert (source.beta, source.dynamics) == (3.9, dynamics)
    with pytest.warns(match="beta alone"):
        convert(path, "c.nersc")
    with pytest.warns(match="source states 3.9"):
        assert gd.open_source(convert(path, "d.h5", beta=4)).attributes["theory"]["beta"] == 4


@pytest.mark.parametrize(
    ("text", "warning"),
    [("kappa = 0.125, mu = 0.0, c2_rec = 0.0\n hmcversion = 5", "default"), ("kappa = what", "ignoring")],
)
def test_a_kappa_that_says_nothing_is_not_used(text, warning):
    with pytest.warns(match=warning):
        assert gd.open_source(stating(text)).dynamics == {}


def test_files_whose_headers_differ_get_a_warning():
    paths = [stating(TWISTED), stating(TWISTED.replace("0.11", "0.12"), "other", 1)]
    with pytest.warns(match="may not be one ensemble"):
        assert gd.open_source(paths).dynamics == {}


@pytest.mark.filterwarnings("default")
def test_measure_follows_the_header_and_objects_to_other_values(cli):
    path = stating(TWISTED)
    done = cli("measure", path, "--json", "--loops=1", "--kappa=0.11", "--action=symanzik")
    expected = gd.measure(gd.read(path).cfloat(), "pion_2", fermions=QUARKS)["pion_2"]
    assert json.loads(done.out)["values"]["pion_2"] == pytest.approx(expected.tolist()) and not done.err
    done = cli("measure", path, "--loops=1", "--mu=0.1")
    assert "mu = 0.3, not two flavours" in done.err and "no clover term" in done.out
    done = cli("measure", path, "--loops=1", "--kappa=0", "--action=wilson", "--beta=6")
    assert all(f"not {x}" in done.err for x in ("6", "the Wilson action", "no fermions"))
    assert "pion" not in done.out


def test_training_and_chains_take_the_theory_from_the_header():
    path, theory = stating(TWISTED), gd.Theory("su2", "4x4x4x4", 3.9, "symanzik", QUARKS)
    assert settle(settings_for("train", [f"data.path={path}"])).theory == theory
    assert settle(settings_for("generate", [f"algorithm.start={path}", "out=e.h5"])).theory == theory
    assert not settle(settings_for("train", [f"data.path={path}", "action=unknown"])).theory.is_known
    for other, fault in (({"action": "iwasaki"}, "Symanzik"), ({"fermions": {"kappa": 0.11}}, "mu = 0.3")):
        wrong = gd.Theory.from_dict(theory.to_dict() | other)
        assert fault in contradiction(gd.open_source(path), wrong, Backend())


@pytest.mark.filterwarnings("default")
def test_chains_that_leave_the_theory_of_their_start_say_so(cli):
    gd.write("start.h5", field(2, (4, 4)), theory=gd.Theory("su2", "4x4", 1, "symanzik"))
    words = ["algorithm=heatbath", "algorithm.start=start.h5", "action=wilson", "samples=8", "out=e.h5"]
    assert "state the Symanzik action, not the Wilson action" in cli("generate", *words).err


def test_milcs_description_is_read():
    (path := Path("lat")).write_bytes(milc_bytes(field(dtype=torch.complex64)))
    info = (
        'action.description = "{}"\ngauge.description = "One plaquette gauge action."\ngauge.beta11 = 5.7\n'
    )
    Path("lat.info").write_text(info.format("Pure gauge"))
    assert gd.open_source(path).beta == 5.7
    Path("lat.info").write_text(info.format("Gauge plus fermion"))
    source = gd.open_source(path)
    assert "plus fermion" in contradiction(source, gd.Theory("su3", source.lattice, 5.7), Backend())


def nersc_files(*headers):
    Path("e").mkdir()
    for seed, header in enumerate(headers):
        Path(f"e/conf.{seed}").write_bytes(nersc_bytes(field(2, (4, 4, 4, 4), seed=seed), **header))
    return "data.path=e"


def theory_of(*words):
    return settle(settings_for("train", list(words))).theory


@pytest.mark.parametrize(
    "header",
    [
        {"BETA": "2.25"},
        {"beta": '"2.2500D0"\r'},
        {"BETA": 2.25, "ENSEMBLE_LABEL": "su2_b2p25_m1.15", "ENSEMBLE_ID": "lab4.7"},
    ],
)
def test_training_takes_a_beta_alone_and_says_for_which_action(header, capsys):
    path = nersc_files(header, {})
    assert theory_of(path) == gd.Theory("su2", "4x4x4x4", 2.25)
    assert "2.25 is from the files' headers, and is taken for the Wilson action" in capsys.readouterr().err
    assert theory_of(path, "action=iwasaki") == gd.Theory("su2", "4x4x4x4", 2.25, "iwasaki")
    assert "Iwasaki action with no fermions" in capsys.readouterr().err
    assert theory_of(path, "beta=2").beta == 2 and not theory_of(path, "action=unknown").is_known
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*(not be one ensemble|ignoring)")
@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ([{}], ["leave it open: give"]),
        ([{"ENSEMBLE_LABEL": "su2_b2.25_m1.15\x1b"}], ["'ENSEMBLE_LABEL = su2_b2.25_m1.15'"]),
        ([{"ENSEMBLE_ID": "l8t4b3360"}], ["l8t4b3360"]),
        ([{"BETA": "2,25"}], ["'BETA = 2,25'"]),
        ([{"BETA": 2.2}, {"BETA": 2.3}], ["'BETA = 2.2'", "'BETA = 2.3'"]),
        ([{"BETA": 5.5, "ENSEMBLE_LABEL": "pure gauge beta=5.55"}], ["'BETA = 5.5'", "beta=5.55"]),
        ([{"BETA": 7, "gauge.description": '"Symanzik"'}], ["does not have", "Symanzik"]),
    ],
)
def test_training_quotes_the_headers_from_which_it_takes_no_beta(headers, words):
    with pytest.raises(InputError, match="or action=unknown") as caught:
        theory_of(nersc_files(*headers))
    assert all(word in str(caught.value) for word in words)


def test_a_doubt_of_beta_survives_conversion():
    nersc_files({"BETA": 5.5, "ENSEMBLE_LABEL": "b5.55"})
    with pytest.raises(InputError, match=r"b5\.55"):
        theory_of(f"data.path={convert('e', 'e.h5')[0]}")


@pytest.mark.parametrize(
    ("kind", "text", "line"),
    [
        ("scidac-record-xml", "<GaugeAction><Name>W</Name><beta>5.7</beta></GaugeAction>", "beta = 5.7"),
        ("ildg-data-lfn", "lfn://ldg/qcdsf/b5p29kp13632/conf.1\0", "lfn://ldg/qcdsf/b5p29kp13632/conf.1'"),
    ],
)
def test_ildg_records_are_quoted_too(kind, text, line):
    path = stating("")
    path.write_bytes(lime_bytes(lime_records(path.read_bytes()) | {kind: text.encode()}))
    with pytest.raises(InputError, match=line):
        theory_of(f"data.path={path}")
