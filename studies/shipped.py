"""Measures each shipped model with its own sampler. `gaugediff models` shows the cards that this makes."""

import hashlib
from collections.abc import Callable

from gaugediff.analysis.naming import name_of, with_steps
from gaugediff.analysis.run import Run
from gaugediff.physics.theory import Theory
from gaugediff.storage.checkpoint import load, locate
from studies import fermion_chains
from studies.jobs import Jobs, Settings, run_study
from studies.rows import Row, all_biases, judged, weights

SEED = 11  # it had no part in training or tuning any model
SAMPLES = {
    "su3_2d_beta6": 2048,
    "su3_2d_beta6_exact": 1024,
    "su3_2d_beta12": 2048,
    "su3_2d_beta12_fast": 2048,
    "su3_2d_beta12_exact": 512,
    "su3_2d_beta4to12": 2048,
    "su3_4d_beta3": 1024,
    "su3_4d_beta6": 1024,
    "su3_4d_beta6_ode": 256,
    "su3_4d_beta6_cascade_small": 2048,
    "su3_4d_beta6_cascade": 384,
    "su3_4d_beta642_coarse": 64,
    "su3_4d_beta642_fine": 128,
    "paper_2d_beta4": 2048,
    "paper_2d_beta6": 2048,
    "paper_2d_beta12": 2048,
    "paper_4d_beta3": 1024,
    "paper_4d_beta6": 256,
    "u1_2d_beta12": 256,
    "u2_2d_beta20": 512,
    "schwinger_beta2": 384,
    "su3_4d_two_flavours": 128,
    "su3_4d_two_flavours_cascade": 256,
}


def reference_for(theory: Theory) -> Settings:
    """Models of one theory share it, through the cache of ensembles."""
    is_flat = theory.lattice.dimension == 2
    if theory.fermions:
        return {"algorithm": "hmc", "chains": 32 if is_flat else 16, "test": 1024 if is_flat else 256}
    size = {"chains": 16, "test": 512} if theory.lattice.links > 10_000 else {"chains": 32, "test": 2048}
    if theory.lattice.links > 50_000 or (
        theory.beta > 6 and not is_flat
    ):  # pilots would take longer than these
        size = {"chains": 8, "test": 128, "algorithm.thermalisation": 200, "algorithm.spacing": 20}
    winding = {"algorithm.winding": "true"} if is_flat and not theory.group.special else {}
    return {"algorithm": "heatbath", **size, **winding}


def sample_shipped(jobs: Jobs, name: str, label: str = "own", changes: Settings | None = None) -> Run:
    """Judged by more observables than any sampler was tuned on."""
    model = load(name)
    further = "3x2,3x3,polyakov_abs" + ",flowed_energy" * (model.theory.lattice.dimension == 4)
    settings = {"samples": SAMPLES[name], "observables": further, **reference_for(model.theory)}
    if name == fermion_chains.MODEL:
        settings |= {"reference": fermion_chains.chains(jobs)[0]}
    settings |= changes or {}
    if jobs.quick and "exact" in (model.recipe.sampler["name"], settings.get("sampler")):
        settings["sampler.steps"] = 40
    return jobs.sample(f"{name}_{label}", name, settings)


def _card(name: str, run: Run, seed: int) -> Row:
    model, verdict = load(name), run.verdict
    assert run.reference is not None
    sources = {key: row.target.source for key, row in verdict.observables.items()}
    return {
        "sha256": hashlib.sha256(locate(name).read_bytes()).hexdigest(),
        "theory": model.subject,
        "network": name_of(model.recipe.network),
        "sampler": with_steps(model.recipe.sampler),
        "corrector": with_steps(model.recipe.corrector),
        "staples": run.cost.staples,
        "seed": seed,
        "samples": verdict.samples,
        "effective_samples": verdict.weights and verdict.weights.effective_samples,
        "reference": {"algorithm": run.algorithm, "configurations": len(run.reference)},
        "status": verdict.status,
        "biases": {
            key: {"bias": bias, "error": error, "from": sources.get(key, "exact")}
            for key, (bias, error) in all_biases(verdict).items()
        },
    }


def _independent_staples(jobs: Jobs, name: str, run: Run) -> float:
    """What 2 tau_int updates of the reference's chains take, by their slowest observable."""
    if name == fermion_chains.MODEL:
        facts = fermion_chains.chains(jobs)[1]
        return 2 * max(tau for tau, _ in facts["times"].values()) * facts["staples"]
    chains = run.monte_carlo or {}
    return 2 * chains["tau_int"] * chains["staples_per_sample"] / chains["spacing"]


def _further_figures(jobs: Jobs, name: str, run: Run) -> Row:
    """Those that have no room on a card."""
    row, verdict = {"model": name} | weights(run.verdict), run.verdict
    if charge := verdict.observables.get("charge_squared"):
        row |= {"charge_squared": [charge.mean, charge.error], "true_charge_squared": charge.target.mean}
    if run.theory.fermions:
        row["hmc_staples"] = _independent_staples(jobs, name, run)
    return row | {"schwinger_dyson_z": verdict.schwinger_dyson and verdict.schwinger_dyson.z}


def rows_of(jobs: Jobs, *names: str) -> list[Row]:
    """For a study of a few of the models."""
    runs = {name: sample_shipped(jobs, name) for name in names}
    return [_further_figures(jobs, name, run) | judged(run) for name, run in runs.items()]


def _part(name: str) -> Callable[[Jobs], Row]:
    def measure(jobs: Jobs) -> Row:
        run = sample_shipped(jobs, name)
        return {"card": _card(name, run, jobs.seed)} | _further_figures(jobs, name, run)

    measure.__name__ = name
    return measure


if __name__ == "__main__":
    run_study("shipped", __doc__, [_part(name) for name in SAMPLES], SEED)
