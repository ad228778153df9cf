"""The benchmark's work, done by other people's programs from checkouts outside this one."""

import subprocess
import tempfile
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn

from gaugediff.fields.group import SU
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from studies.records import git
from studies.timing import Timer, repeated


def sources_of(checkout: Path) -> Path:
    if not (checkout / "src/lattice_ml").is_dir():
        raise InputError(f"{checkout} is not a checkout of jkomijani/lattice_ml")
    return checkout / "src"


def commit_of(checkout: Path) -> str:
    return git("rev-parse", "--short=7", "HEAD", folder=checkout) or "unknown"


class _Score(nn.Module):
    """The authors' layers with summed staples, their fastest form, and the readout to the algebra."""

    def __init__(self, theory: Theory, hidden: Sequence[int]) -> None:
        from lattice_ml.gauge_tools import GaugeLinkConv

        super().__init__()
        pairs, dimension = pairwise([None, *hidden, None]), theory.lattice.dimension
        self.layers = nn.ModuleList(GaugeLinkConv(a, b, dimension, sum_over_staples=True) for a, b in pairs)

    def forward(self, t: Tensor, links: Tensor) -> Tensor:
        channels = links
        for layer in self.layers:
            channels = layer(t, channels)
        return SU(links.shape[-1]).project_algebra(channels @ links.mH)


def lattice_ml_timers(theory: Theory, hidden: Sequence[int], links: Tensor) -> dict[str, Timer]:
    from lattice_ml.diffusion import SUnDiffusionProcess
    from lattice_ml.gauge_tools import WilsonGaugeAction
    from lattice_ml.monte_carlo import SUnHMC

    action, network = WilsonGaugeAction(theory.beta), _Score(theory, hidden).to(links.device)
    hmc = SUnHMC(lambda t, q: action.algebra_force(q), (0, 0.9), 15, action)
    process, adam = SUnDiffusionProcess(network, sigma_0=0.43), torch.optim.Adam(network.parameters())

    def train() -> None:
        adam.zero_grad()
        process.training_step((links,)).backward()
        adam.step()

    return {
        "hmc": repeated(torch.no_grad()(lambda: hmc.step(links))),
        "score": repeated(torch.no_grad()(lambda: network(links.real.new_full((len(links),), 0.5), links))),
        "train": repeated(train),
        "bare_step": repeated(train),
    }


def yang_mills_seconds(program: Path) -> float:
    """For one heat-bath and three overrelaxation sweeps of 4^4 at beta 6, without start-up."""

    def run(updates: int) -> float:
        settings = {
            "size": "4 4 4 4",
            "beta": 6.0,
            "sample": updates,
            "thermal": 0,
            "overrelax": 3,
            "measevery": 10**6,
            "start": 1,
            "saveconf_back_every": 0,
            "saveconf_analysis_every": 0,
            "randseed": 1,
        } | {f"{name}_file": name for name in ("conf", "data", "mon", "log")}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "input").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
            start = time.perf_counter()
            subprocess.run([program.resolve(), "input"], cwd=folder, check=True)
            return time.perf_counter() - start

    return (run(110) - run(10)) / 100
