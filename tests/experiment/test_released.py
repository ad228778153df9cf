"""Programs, configs and stopped runs of the releases 226ad5b (v1) and 84aac3b (v3)."""

import importlib
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import gaugediff
from gaugediff.registry import parts
from gaugediff.storage.checkpoint import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
RESULTS = torch.load(FIXTURES / "results_v1.pt", weights_only=True)
RESULTS_V3 = torch.load(FIXTURES / "results_v3.pt", weights_only=True)
SHOWN = {
    "": "InputError Theory generate hmc judge load measure open_source read register write",
    ".analysis.measurements": "measure_source",
    ".diffusion.correctors": "HMD Langevin",
    ".diffusion.model": "ScoreModel",
    ".diffusion.sampler": "Predictor Sampler Samples",
    ".diffusion.schedules": "Schedule",
    ".experiment.cli": "main",
    ".experiment.evaluation": "sample",
    ".experiment.overrides": "settings_for",
    ".fields.backend": "Backend",
    ".fields.field": "Factor Field leapfrog",
    ".fields.randomness": "generator",
    ".montecarlo.heatbath": "HeatBath",
    ".montecarlo.hmc": "HMC",
    ".networks.layers": "ConvStack FieldNetwork Readout time_embedding",
    ".physics.exact": "eigenangle_density exact_log_partition exact_mean exact_spread",
    ".physics.exact_score": "exact_score",
    ".physics.theory": "Theory",
    ".storage.files": "open_source",
    ".training": "EnsembleDataModule SampleCallback ScoreModule",
    ".networks.operations": "direction layer layers quadratic weighted_staples",
    ".compat": "direction layer leapfrog",
}


@pytest.mark.parametrize("module", SHOWN)
def test_import_paths(module):
    assert all(hasattr(importlib.import_module(f"gaugediff{module}"), name) for name in SHOWN[module].split())


def test_a_program():
    from gaugediff.analysis.measurements import measure_source
    from gaugediff.experiment.evaluation import sample
    from gaugediff.experiment.overrides import settings_for
    from gaugediff.fields.backend import Backend

    typed = ["checkpoint=su3_2d_beta6", "lattice=4x4", "samples=4", "test=0", "diagnostics=false", "seed=7"]
    assert sample(settings_for("sample", typed), Path("mine")).verdict.worst_bias > 0
    assert_close(gaugediff.read("mine/samples.h5"), RESULTS["samples"], rtol=0, atol=1e-4)
    assert_close(
        gaugediff.load("su3_2d_beta6").sample(4, lattice="4x4", seed=7).links,
        RESULTS["samples"],
        rtol=0,
        atol=1e-4,
    )
    source = gaugediff.open_source(FIXTURES / "ensemble_v1.h5")
    assert_close(
        gaugediff.hmc(source.read(), beta=3, trajectories=1, seed=7), RESULTS["hmc"], rtol=0, atol=1e-4
    )
    assert "1x1" in measure_source(source, Backend(), flow=0).table()


def test_the_methods_that_plugins_were_given(backend, rng):
    theory = gaugediff.Theory.from_dict({"group": "su3", "lattice": "3x4", "beta": 3.0})
    u = backend.haar(theory.group, theory.lattice, 2, rng)
    a, ones = u.noise(rng), torch.ones(2)
    assert_close(-u.plaquette_sum(), theory.action(u))
    assert_close(u.kick(factor=-1.0, momentum=a).unpack(), (a + theory.force(u)).unpack())
    assert_close(u.weighted_staples(torch.eye(6)[[0, 0]]).unpack(), u.staples().unpack())
    assert_close(u.quadratic(torch.eye(3)[[0, 0]]).unpack(), (u @ u).unpack())
    assert_close(u.direction(a @ u, ones).unpack(), a.unpack())
    for same in (u.layer(torch.zeros(2, 1, 4, 1)), u.layers(torch.zeros(2, 4), [1], base=None)):
        assert_close(same.unpack(), u.unpack())
    for moved in (
        u.leapfrog(a, 1.0, 0.1, steps=2)[0],
        u.runge_kutta_stage(u, a, u, 0.1, 0.5)[0],
        u.random_walk(ones[None], rng)[0],
        u.subgroup_sweep(1.0, rng=rng),
        u.guided_move(a, a, 0.1 * ones)[0],
    ):
        assert moved.distance_from_group().max() < 1e-8 < (moved - u).dot(moved - u).min()
    assert not hasattr(u, "absent")


def test_a_stopped_run_ends_as_it_would_have(cli):
    """The matrix model, whose data do not depend on a CPU's rounding."""
    shutil.copytree(FIXTURES / "stopped_v1/matrix", "run")
    assert "7/12" in cli("resume", "run").err
    assert_close(Checkpoint.read("run").weights, RESULTS["matrix_weights"], rtol=0, atol=1e-4)
    assert Path("run/metrics.csv").read_text().count("\n") > 5


def test_a_stopped_run_goes_on_under_its_own_command_and_its_config_starts_another(cli, tiny):
    shutil.copytree(FIXTURES / "stopped_v1/lattice", "run")
    own = [
        "data.train=44",
        "samples=16",
        "monitor.every=6",
        "monitor.samples=8",
        "model.channels=[2]",
        "cache=null",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(Path("home").absolute()))
        assert "7/12" in cli("train", *tiny(*own, "hydra.run.dir=run")).err
        cli("resume", "run", "steps=14")
    assert Checkpoint.read("run").step == 14
    cli(
        "train", f"experiment={FIXTURES}/stopped_v1/lattice/config.yaml", "cache=cache", "hydra.run.dir=again"
    )
    assert Checkpoint.read("again").network == Checkpoint.read("run").network


@pytest.fixture(scope="module")
def program():
    return runpy.run_path(str(FIXTURES / "program_v3.py"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("call", RESULTS_V3["calls"])
def test_a_later_program(call, program):
    function, *arguments = call.split()
    found = program[function](*arguments)
    assert_close(found, RESULTS_V3["calls"][call], rtol=2e-4, atol=2e-4, check_dtype=call != "resumed lines")


def test_a_later_stopped_run_ends_as_it_would_have(cli):
    shutil.copytree(FIXTURES / "stopped_v3/matrix", "run")
    assert "7/12" in cli("resume", "run").err
    assert_close(Checkpoint.read("run").weights, RESULTS_V3["matrix_weights"], rtol=0, atol=1e-4)


def test_a_plugin_keeps_a_name_that_is_now_ours_too(monkeypatch, rng):
    monkeypatch.setitem(parts("observable"), "clover_energy", parts("observable")["clover_energy"])
    gaugediff.register("observable", "clover_energy")(lambda links: torch.full((links.batch,), 7.0))
    links = gaugediff.Theory("su2", "2x2", 1.0).group.haar((1, 2, 2, 2), rng)
    assert gaugediff.measure(links, "clover_energy")["clover_energy"] == 7
