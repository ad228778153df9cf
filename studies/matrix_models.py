"""The paper's matrix models, against their exact densities and scores."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import gaugediff
from gaugediff.analysis.plots import eigenangle_figure, panels
from gaugediff.diffusion.forward import diffuse
from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.randomness import generator
from gaugediff.physics.exact_score import exact_score
from studies.jobs import Jobs
from studies.rows import Row, biases, worst

_TIMES = np.linspace(0, 1, 101)
_CHECKED = (10, 30, 50, 70, 90)


def _angles(links: Tensor) -> np.ndarray:
    return torch.linalg.eigvals(links[:, 0, 0]).angle().sort().values.numpy()


def _forward_figure(model: ScoreModel, path: list[Tensor]) -> Figure:
    angles = np.array([_angles(links) for links in path])
    edges = np.linspace(-math.pi, math.pi, 61)
    figure, (panel,) = panels([f"Forward diffusion of the {model.theory}"], "diffusion time t")
    density = np.array([np.histogram(row, edges, density=True)[0] for row in angles])
    panel.pcolormesh(_TIMES, (edges[1:] + edges[:-1]) / 2, density.T, cmap="Greys")
    paths = angles[:-1, :5].copy()
    paths[1:][np.abs(np.diff(paths, axis=0)).max(-1) > 0.7] = np.nan  # where an angle wraps round
    for sample in range(5):
        panel.plot(_TIMES[:-1], paths[:, sample], color=f"C{sample}", lw=0.7)
    panel.set_ylabel("eigenangle")
    return figure


def _score_error(model: ScoreModel, t: float, links: Tensor) -> float:
    times = torch.full((len(links),), t, dtype=torch.float64)
    exact = exact_score(model.theory, model.schedule.variance(times), links.to(torch.complex128))
    return float(100 * (model.score(times, links) - exact).norm() / exact.norm())


def matrix_models(jobs: Jobs) -> list[Row]:
    rows = []
    for name in ("paper_matrix_su2", "paper_matrix_su3", "su3_matrix"):
        run = jobs.train(name, {"experiment": name})
        model = gaugediff.load(jobs.folder / name)
        fresh = gaugediff.generate(model.theory, count := jobs.size(4096, 64), chains=count, seed=jobs.seed)
        walk = diffuse(model.backend.pack(fresh), model.schedule, _TIMES, generator(jobs.seed, "figure"))
        path = [links.unpack() for _, links in walk]
        jobs.save(f"{name}_forward", _forward_figure(model, path))
        angles = {"exact samples": _angles(fresh), "reverse ODE": run.eigenangles["samples"]}
        jobs.save(name, eigenangle_figure(model.theory, angles))
        error = max(_score_error(model, _TIMES[k], path[k]) for k in _CHECKED)
        found = worst(biases(run.verdict, ("trace", "trace_squared")))
        rows.append({"preset": name, "samples": len(run.samples), **found, "score_error_percent": error})
    return rows
