import hashlib
import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from checks import assert_near

import gaugediff
from gaugediff.analysis.naming import name_of, with_steps
from gaugediff.experiment.commands.models import read_records
from gaugediff.experiment.overrides import settings_for
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.hmc import HMC
from gaugediff.multiscale.tuning import KNOBS
from gaugediff.storage.checkpoint import SHIPPED, Checkpoint, shipped

NAMES = [
    *(f"paper_{theory}" for theory in ("2d_beta4", "2d_beta6", "2d_beta12", "4d_beta3", "4d_beta6")),
    *(f"su3_{theory}" for theory in ("2d_beta6", "2d_beta12", "4d_beta3", "4d_beta6")),
    "su3_2d_beta12_fast",
    "su3_2d_beta6_exact",
    "su3_2d_beta12_exact",
    "su3_4d_beta6_ode",
    "su3_4d_beta6_cascade_small",
    "su3_4d_beta6_cascade",
    "su3_4d_beta642_coarse",
    "su3_4d_beta642_fine",
    "su3_2d_beta4to12",
    "u1_2d_beta12",
    "u2_2d_beta20",
    "schwinger_beta2",
    "su3_4d_two_flavours",
    "su3_4d_two_flavours_cascade",
]
SMALL = {2: "4x4", 4: "2x2x2x2"}


@pytest.mark.parametrize("name", NAMES)
def test_a_shipped_model_is_small_matches_its_preset_and_knows_the_force(name):
    stored, preset = Checkpoint.read(name), settings_for("train", [f"experiment={name}"])
    assert (SHIPPED / f"{name}.ckpt").stat().st_size < 400_000 and not stored.training
    assert (stored.network, stored.schedule, stored.corrector) == (
        preset.model,
        preset.schedule,
        preset.corrector,
    )
    tuned = {*KNOBS, "tuned_on"} if preset.tune and "tuned_on" in stored.sampler else set()
    assert all(preset.sampler[key] == x for key, x in stored.sampler.items() if key not in tuned)
    assert stored.theory["beta"] in (preset.betas or [preset.beta]) and stored.betas == preset.betas

    model, rng = gaugediff.load(name), generator(0)
    theory = model.theory.on("4x4x4x4" if model.theory.lattice.links > 10_000 else None)
    links, algorithm = model.backend.haar(theory.group, theory.lattice, 2, rng), HMC(theory)
    quenched = HMC(gaugediff.Theory(theory.group, theory.lattice, theory.beta))  # it saves most of the solves
    for index in range(12):
        links = (quenched if index < 9 else algorithm).warm_up(links, rng, index)
    score, force = model.score(torch.zeros(2), links.unpack()), theory.force(links).unpack()
    assert (score - force).norm() < (0.3 if theory.fermions else 0.1) * force.norm()
    assert_near(gaugediff.load(name, backend="torch").score(torch.zeros(2), links.unpack()), score, 1e-4)


def cost_of(model):
    """From real samples on a small lattice. That of the exact sampler's many steps is extrapolated."""
    sampler = model.recipe.sampler
    small = model.on("4x4x4x4" if sampler["name"] == "cascade" else SMALL[model.theory.lattice.dimension])
    model = model if model.theory.fermions else small  # determinants and lines depend on the lattice
    if sampler["name"] != "exact":
        return model.sample(1, seed=0).staples
    few, more = (model.sample(1, sampler={"steps": steps}, seed=0).staples for steps in (20, 40))
    return few + (more - few) * (sampler["steps"] - 20) / 20


@pytest.mark.parametrize("name", NAMES)
def test_the_record_of_a_model_is_that_of_its_checkpoint(name):
    record, model = read_records().get(name, {}), gaugediff.load(name)
    digest = hashlib.sha256((SHIPPED / f"{name}.ckpt").read_bytes()).hexdigest()
    assert record.get("sha256") == digest, f"on main, run scripts/results --again --only shipped/{name}"
    recipe = model.recipe
    parts = [model.subject, name_of(recipe.network), with_steps(recipe.sampler), with_steps(recipe.corrector)]
    assert [record[key] for key in ("theory", "network", "sampler", "corrector")] == parts
    assert record["staples"] == pytest.approx(cost_of(model), rel=1e-3)
    assert record["status"] in ("biased", "consistent")
    assert {"1x1", "2x1", "3x1", "2x2", "3x2", "3x3", "polyakov_abs"} <= record["biases"].keys()
    assert ("flowed_energy" in record["biases"]) == (model.theory.lattice.dimension == 4)


def test_each_model_has_a_card():
    assert set(read_records()) == set(shipped()) == set(NAMES)


def test_listing_the_models_needs_no_torch():
    program = "import sys; from gaugediff.experiment.cli import main; main(['models']); print(*sys.modules)"
    *lines, modules = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert not {"torch", "numba", "matplotlib"} & set(modules.split())
    (row,) = (line for line in lines if line.startswith("su3_2d_beta6_exact "))
    assert row.split()[-1] == "500" and " ± " in row


def test_a_shipped_model_samples_another_lattice_accurately(cli, summary):
    cli("sample", "checkpoint=su3_2d_beta6", "lattice=12x20", "samples=256", "test=0", "hydra.run.dir=run")
    assert summary("run")["raw"]["worst_bias"] < 0.3


@pytest.fixture
def quick_study(monkeypatch):
    """Run a part of a study as its script does, but in this process, which has imported everything."""

    def run(name, part):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--only", part, "--out", "out"])
        monkeypatch.delitem(sys.modules, f"studies.{name}", raising=False)  # or runpy warns
        runpy.run_module(f"studies.{name}", run_name="__main__")
        (folder,) = Path("out").iterdir()  # named after the code
        return folder

    return run


def test_a_quick_study_of_a_model_leaves_its_card_alone(quick_study):
    before = read_records()
    record = json.loads((quick_study("shipped", "paper_2d_beta6") / "paper_2d_beta6.json").read_text())
    found, kept = record["found"]["card"], before["paper_2d_beta6"]
    assert record["origin"]["command"] == "scripts/shipped --only paper_2d_beta6 --quick"
    assert found.keys() == kept.keys() and found["biases"].keys() == kept["biases"].keys()
    assert (found["samples"], found["staples"]) == (16, 44) and read_records() == before


def test_a_study_trains_in_quick_mode(quick_study):
    out = quick_study("reproduce", "authors_defaults")
    assert "| with 4 RK4 steps | 16 | 176 |" in (out / "authors_defaults.md").read_text()


def test_a_single_sample_is_written_and_not_judged(cli, summary):
    cli(
        "sample",
        "checkpoint=su3_2d_beta6",
        "lattice=4x6",
        "samples=1",
        "test=0",
        "out=one.h5",
        "hydra.run.dir=run",
    )
    assert summary("run")["raw"]["status"] == "unjudged" and len(gaugediff.open_source("one.h5")) == 1


def test_the_exact_model_gives_log_z_from_few_steps():
    model = gaugediff.load("su3_2d_beta6_exact", lattice="6x8")
    samples = model.sample(256, seed=0)
    weights = gaugediff.judge(model.theory, samples).weights
    assert samples.staples == 500 and weights.effective_fraction > 0.75
    assert abs(weights.log_z - weights.log_z_exact) < 4 * weights.log_z_error
