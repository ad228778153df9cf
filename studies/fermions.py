"""Two flavours: our HMC against independent values, its preconditioning, and the shipped models."""

from dataclasses import replace
from functools import partial

import torch

import gaugediff as gd
from gaugediff.analysis.errors import Series, estimate
from studies.jobs import Jobs
from studies.rows import Row
from studies.shipped import rows_of

_CHAINS, _MODELS = 16, ("schwinger_beta2", "su3_4d_two_flavours")
_SMALL = gd.Theory("u1", "8x8", 2, fermions={"kappa": 0.25})


def _four_flavours() -> gd.Theory:
    """The same determinant twice."""
    theory = gd.Theory("su3", "4x4x4x4", 1.95, "iwasaki", {"kappa": 0.16326, "mu": 0.002740961 / 0.32652})
    vars(theory)["terms"] = (*theory.terms, replace(theory.terms[-1]))  # type: ignore[type-var]
    return theory


def _means(theory: gd.Theory, links: torch.Tensor, names: list[str], **series: object) -> Row:
    values = gd.measure(links, names, group=theory.group, fermions=theory.to_dict()["fermions"])
    measured = Series({name: x.numpy() for name, x in values.items()}, **series)  # type: ignore[arg-type]
    return {name: [(found := estimate(measured, name)).mean, found.error] for name in names}


def _reweighted(jobs: Jobs, theory: gd.Theory) -> Row:
    """With no HMC and no pseudofermions: the heat bath of the gauge action, weighted by the determinant."""
    quenched = gd.Theory(theory.group, theory.lattice, theory.beta)
    links = gd.generate(quenched, jobs.size(40960, 64), algorithm="heatbath", seed=jobs.seed)
    logs = torch.cat([quenched.action(x) - theory.action(x) for x in links.split(256)])
    return _means(theory, links, ["1x1", "charge_squared", "condensate"], log_weights=logs.numpy())


def _hmc(jobs: Jobs, theory: gd.Theory, length: int, spacing: int, names: list[str]) -> Row:
    lengths = {"thermalisation": jobs.size(100 + 20 * spacing, 4), "spacing": jobs.size(spacing, 1)}
    chains = jobs.size(_CHAINS, 2)
    count, algorithm = chains * jobs.size(length, 3), {"name": "hmc", **lengths}
    return _means(
        theory,
        gd.generate(theory, count, algorithm=algorithm, chains=chains, seed=jobs.seed),
        names,
        chains=chains,
    )


def fermion_references(jobs: Jobs) -> list[Row]:
    """tmLQCD's values are from the comments of its doc/sample-input files, at its commit a0ac8a4."""
    twisted = gd.Theory("su3", "4x4x4x4", 6, fermions={"kappa": 0.177, "mu": 0.5})
    schwinger = gd.Theory("u1", "16x16", 2, fermions={"kappa": 0.276})
    cases: list[tuple[gd.Theory, int, int, str, Row]] = [  # with a chain's configurations, and their spacing
        (twisted, 300, 1, "tmLQCD, `sample-hmc0.input`", {"1x1": "0.62450(5)"}),
        (_four_flavours(), 120, 1, "tmLQCD, `sample-hmc3.input`", {"1x1": "0.59515(8)", "2x1": "0.3637(1)"}),
        (
            _SMALL,
            600,
            5,
            "reweighting",
            jobs.kept("fermions", "reweighted", partial(_reweighted, jobs, _SMALL)),
        ),
        (schwinger, 200, 10, "arXiv:2202.11712", {"charge_squared": "0.992(1)", "condensate": "1.50918(9)"}),
    ]
    rows = []
    for theory, length, spacing, source, values in cases:
        found = jobs.kept("fermions", source, partial(_hmc, jobs, theory, length, spacing, list(values)))
        for name, value in values.items():
            rows.append(
                {"theory": theory, "observable": name, "ours": found[name], "theirs": value, "source": source}
            )
    return rows


def preconditioning(jobs: Jobs) -> list[Row]:
    """The staple sums of 2 tau_int trajectories, with heavy quarks at a share of kappa and without."""
    rows, lengths = [], {"thermalisation": jobs.size(400, 4), "spacing": 1}
    for theory in (gd.load(name).theory for name in _MODELS[: jobs.size(2, 1)]):
        for share in (0, 0.7):
            algorithm, count = {"name": "hmc", "hasenbusch": share, **lengths}, _CHAINS * jobs.size(100, 1)
            facts = gd.generate(
                theory, count, algorithm=algorithm, chains=_CHAINS, seed=jobs.seed, summary=True
            )[1]
            row = {
                "theory": theory,
                "share": share,
                "acceptance": facts["acceptance"],
                "tau_int": facts["tau_int"],
            }
            rows.append(row | {"staples": 2 * facts["tau_int"] * facts["staples_per_sample"]})
    return rows


def fermion_models(jobs: Jobs) -> list[Row]:
    return rows_of(jobs, *_MODELS)
