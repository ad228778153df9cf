"""Times gaugediff, beside the authors' code and a C heat bath if they are given. Prints Markdown tables."""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import Tensor

import gaugediff
from gaugediff.diffusion.ode import ODE
from gaugediff.experiment.commands import training_parts
from gaugediff.experiment.commands.hardware import make_backend
from gaugediff.experiment.commands.parts import monte_carlo_of
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.overrides import settings_for
from gaugediff.experiment.runs.callbacks import LossLog
from gaugediff.experiment.runs.processes import make_trainer
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.group import SU
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.dirac import conjugate_gradients
from gaugediff.physics.theory import Theory
from studies import peers
from studies.gpu_speed import on_device
from studies.kernels import kernel_rates, more_colours
from studies.large import few_large, large_cascades, many_threads, one_large
from studies.markdown import table
from studies.ranks import two_ranks
from studies.timing import Timer, alone, interleave, matrix_product, repeated, threads

BATCH = 32
HIDDEN = {2: [2, 4, 4], 4: [4, 4, 4, 4, 4]}
WORK = {"hmc": "HMC trajectory", "score": "Score in a sampler", "train": "Training step"}


class _StepClock(Callback):
    def __init__(self) -> None:
        self.ticks = [time.perf_counter()]

    def on_train_batch_end(self, *_: Any) -> None:
        self.ticks.append(time.perf_counter())


class Case:
    """One theory and network, set up from overrides as `gaugediff train` would."""

    def __init__(self, *overrides: str, batch: int = BATCH) -> None:
        data = ["data.train=256", "data.val=0", "chains=16", "algorithm=heatbath"]
        network = [] if any(word.startswith("model._target_") for word in overrides) else ["model=conv"]
        words = [*data, "loss.target=paper", "optimizer=adam", *network, *overrides]
        self.settled = settle(settings_for("train", words))
        self.settings, self.module = self.settled.settings, training_parts.module_of(self.settled)
        self.module.logs_every_step = False  # as in the command
        self.model = self.module.model
        self.theory = theory = self.model.theory
        self.links: Tensor = Backend().haar(theory.group, theory.lattice, batch, generator(0)).unpack()

    def hmc(self) -> Timer:
        options = {"beta": self.theory.beta, "trajectories": 1, "seed": 0, "backend": self.settings.backend}
        return repeated(lambda: gaugediff.hmc(self.links, steps=15, **options))

    def score(self) -> Timer:
        """The integrator's own work counts as the score's."""
        backend, steps = self.model.backend, 2 if self.settings.backend != "torch" else 1

        def sample() -> None:
            for piece in backend.split(self.links):
                ODE(steps=steps)(self.model, backend.pack(piece), generator(0)).links.unpack()

        return repeated(sample, units=4 * steps)

    def train(self) -> Timer:
        """From the end of one step to the end of the next: reading, noising, both passes, Adam, logging."""
        steps = 2 if self.settings.backend == "torch" else 12
        source = replace(monte_carlo_of(self.settled, self.theory), backend=Backend())  # for both backends
        data = training_parts.data_of(self.settled, source)

        def timer() -> float:
            clock, arguments = (
                _StepClock(),
                {"accelerator": "cpu", "max_steps": steps, "limit_val_batches": 0},
            )
            make_trainer(arguments, [LossLog(self.settings.log_every), clock]).fit(
                self.module, datamodule=data
            )
            return float(np.median(np.diff(clock.ticks)[1:]))

        return timer


def _paper_case(dimension: int, *overrides: str, batch: int = BATCH) -> Case:
    return Case(f"dimension={dimension}", f"model.channels={HIDDEN[dimension]}", *overrides, batch=batch)


def _ms(seconds: np.ndarray) -> str:
    return f"{1e3 * np.median(seconds):.4g}"


def _ratio(slow: np.ndarray | None, fast: np.ndarray) -> str:
    return "" if slow is None else f"{np.median(slow / fast):.1f}"


def against_peer(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "Theory", "Work", "numba (ms)", "torch (ms)", "lattice_ml (ms)", "numba ratio", "torch ratio"
    for group, beta in (("su3", 6), ("su2", 2.3)):
        for dimension, hidden in HIDDEN.items():
            theory = [f"group={group}", f"beta={beta}"]
            cases = {name: _paper_case(dimension, *theory, f"backend={name}") for name in ("numba", "torch")}
            fast = cases["numba"]
            peer = peers.lattice_ml_timers(fast.theory, hidden, fast.links) if options.peer else {}
            for work, label in WORK.items():
                timers = {name: getattr(case, work)() for name, case in cases.items()}
                times = interleave(timers | ({"peer": peer[work]} if peer else {}), options.rounds)
                theirs = times.get("peer")
                yield (
                    f"{fast.theory.group} {fast.theory.lattice}",
                    label,
                    *(_ms(times[name]) for name in cases),
                    "" if theirs is None else _ms(theirs),
                    *(_ratio(theirs, times[name]) for name in cases),
                )


def other_networks(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "Network", "Lattice", "Score in a sampler (ms)", "Training step (ms)"
    for name in ("unet", "resnet", "loopnet"):
        for dimension in HIDDEN:
            case = Case(f"dimension={dimension}", f"model={name}")
            times = interleave({"score": case.score(), "train": case.train()}, options.rounds)
            yield name, case.theory.lattice, _ms(times["score"]), _ms(times["train"])


class Stack(gaugediff.nn.Network):
    """The paper's network as a user would write it."""

    def __init__(self, dimension: int) -> None:
        super().__init__()
        pairs = pairwise([1, *HIDDEN[dimension], 1])
        self.layers = torch.nn.ModuleList(gaugediff.nn.GaugeLinkConv(a, b, dimension) for a, b in pairs)
        self.readout = gaugediff.nn.Readout()

    def forward(self, t: Tensor, links: Field) -> Field:
        channels = links
        for layer in self.layers:
            channels = layer(t, channels)
        return self.readout(t, channels, links)


def own_stack(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "Lattice", "Work", "model=conv (ms)", "The same from gaugediff.nn (ms)", "Ratio"
    for dimension in HIDDEN:
        theirs = Case(f"dimension={dimension}", "model._target_=studies.benchmark.Stack")
        cases = {"ours": _paper_case(dimension), "theirs": theirs}
        for work in ("score", "train"):
            times = interleave({name: getattr(case, work)() for name, case in cases.items()}, options.rounds)
            ratio = f"{np.median(times['theirs'] / times['ours']):.2f}"
            yield theirs.theory.lattice, WORK[work], _ms(times["ours"]), _ms(times["theirs"]), ratio


def heat_bath(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "gaugediff (ms)", "yang-mills (ms)", "Ratio"
    case, rng = _paper_case(4), generator(0)
    algorithm, links = HeatBath(case.theory), Backend().pack(case.links)
    for _ in range(20):
        links = algorithm.update(links, rng)[0]
    timers = {"ours": repeated(lambda: algorithm.update(links, rng), units=BATCH)}
    with threads(1):
        peer = {"peer": peers.yang_mills_timer(options.yang_mills)} if options.yang_mills else {}
        times = interleave(timers | peer, options.rounds)
    yield _ms(times["ours"]), _ms(times["peer"]) if peer else "", _ratio(times.get("peer"), times["ours"])


def score_flops(theory: Theory, hidden: Sequence[int]) -> float:
    """For one configuration: the matrix products of staples and layers, and the mixing of channels."""
    n, lattice = theory.group.n, theory.lattice
    product, total = 8 * n**3 - 2 * n**2, 0
    for inputs, outputs in pairwise([1, *hidden, 1]):
        total += inputs * 6 * lattice.plaquettes * product
        total += lattice.links * outputs * (2 * product + inputs * 8 * n**2)
    return total


def machine(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "Work", "GFLOP/s", f"Gain from 1 to {torch.get_num_threads()} threads"
    square = torch.randn(1024, 1024)
    jobs: dict[str, tuple[Timer, float | None]] = {
        "float32 matrix product, 1024 x 1024, torch": (repeated(lambda: square @ square), 2 * 1024**3),
        "float32 matrix product, 1024 x 1024, NumPy": (matrix_product(), 1),
    }
    for dimension, hidden in HIDDEN.items():
        case = _paper_case(dimension)
        flops = {"score": BATCH * score_flops(case.theory, hidden)}
        jobs |= {f"{WORK[w]}, {case.theory.lattice}": (getattr(case, w)(), flops.get(w)) for w in WORK}
    for label, (timer, count) in jobs.items():
        times = interleave({"all": timer, "one": alone(timer)}, options.rounds)
        rate = f"{count / np.median(times['all']) / 1e9:.0f}" if count else ""
        yield label, rate, "" if "NumPy" in label else _ratio(times["one"], times["all"])


def scaling(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "From", "To", "HMC: time per link grows by", "Score: time per link grows by"
    for dimension, large in ((2, "64x64"), (4, "8x8x8x8")):
        base = _paper_case(dimension)
        for other in (_paper_case(dimension, batch=1024), _paper_case(dimension, f"lattice={large}")):
            size, growth = other.links.numel() / base.links.numel(), []
            for work in ("hmc", "score"):
                timers = {"base": getattr(base, work)(), "other": getattr(other, work)()}
                times = interleave(timers, min(options.rounds, 2))
                growth.append(f"{np.median(times['other'] / times['base']) / size:.2f}")
            yield *(f"{len(case.links)} of {case.theory.lattice}" for case in (base, other)), *growth


def hmc_flops(theory: Theory, steps: int = 15) -> float:
    """For one configuration: the matrix products of the staples, the kick and the move."""
    n, lattice = theory.group.n, theory.lattice
    staples = 6 * lattice.plaquettes * (1 if theory.is_wilson else 22 / 6)
    return steps * (staples + 2 * lattice.links) * (8 * n**3 - 2 * n**2)


def other_theories(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """Each beside Wilson's action for SU(3) on the same lattice, from thermalised links."""
    yield (
        "Theory",
        "Work",
        "ms",
        "In trajectories of Wilson's SU(3)",
        "GFLOP/s",
        "Share of the machine's rate",
    )
    rng = generator(0)
    flavours = Theory("su3", "4x4x4x4", 4.7, fermions={"kappa": 0.185})

    def trajectory(theory: Theory) -> tuple[Timer, Field]:
        algorithm, links = HMC(theory), Backend().haar(theory.group, theory.lattice, BATCH, rng)
        for index in range(15):
            links = algorithm.warm_up(links, rng, index)
        return repeated(lambda: algorithm.update(links, rng)), links

    jobs: list[tuple[Theory, str, Timer, float]] = [
        (theory, WORK["hmc"], trajectory(theory)[0], BATCH * hmc_flops(theory))
        for theory in (
            Theory("u1", "16x16", 6),
            Theory("su3", "16x16", 2, "iwasaki"),
            Theory("su3", "4x4x4x4", 2.6, "iwasaki"),
        )
    ]
    timer, links = trajectory(flavours)
    source = torch.randn(BATCH, 1, 128, 4, 3, dtype=torch.complex64, generator=rng)
    solve = repeated(lambda: conjugate_gradients(links, source, 0.185, 1 + 0j, 0, 0, 25), units=50)
    jobs += [
        (flavours, WORK["hmc"], timer, 0),
        (flavours, "Dirac operator in the solver", solve, BATCH * 256 * 1320),
    ]
    for theory, work, timer, flops in jobs:
        timers = {"own": timer, "wilson": trajectory(Theory("su3", theory.lattice, 6))[0]}
        times = interleave(timers | {"machine": matrix_product()}, options.rounds)
        rate, share = flops / times["own"], flops / times["own"] * times["machine"]
        rates = (f"{np.median(rate) / 1e9:.0f}", f"{np.median(share):.0%}") if flops else ("", "")
        yield theory, work, _ms(times["own"]), f"{np.median(times['own'] / times['wilson']):.2g}", *rates


def _peak_megabytes(arguments: Sequence[str]) -> float:
    """Through a small process, since a child's peak starts at its parent's."""
    job = "import sys; from gaugediff.experiment.cli import main; sys.exit(main())"
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", watcher, sys.executable, "-c", job, *arguments]
    return int(subprocess.check_output(command)) / 1024


def memory(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    yield "Command at 16x16", "4096 configurations (MB)", "40960 (MB)", "Ratio"
    with tempfile.TemporaryDirectory() as folder:
        quiet = [
            "algorithm=heatbath",
            f"cache={folder}",
            "diagnostics=false",
            "sampler=ode",
            "sampler.steps=1",
        ]
        commands = {
            "generate": ["algorithm=heatbath", "samples={n}", "out={run}.h5"],
            "train": [
                *quiet,
                "data.train={n}",
                "steps=100",
                "samples=64",
                "monitor.every=0",
                "logger=csv",
                "model=conv",
                "model.channels=[2]",
            ],
            "sample": [*quiet, "samples={n}", f"checkpoint={folder}/train4096"],
        }
        for name, words in commands.items():
            words = [name, *words, "hydra.run.dir={run}"]
            peaks = [
                _peak_megabytes([w.format(n=n, run=f"{folder}/{name}{n}") for w in words])
                for n in (4096, 40960)
            ]
            yield name, *(f"{peak:.0f}" for peak in peaks), f"{peaks[1] / peaks[0]:.2f}"


SECTIONS = {
    f.__name__: f
    for f in (
        against_peer,
        other_networks,
        own_stack,
        other_theories,
        heat_bath,
        machine,
        kernel_rates,
        more_colours,
        scaling,
        few_large,
        one_large,
        large_cascades,
        many_threads,
        two_ranks,
        memory,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--peer", type=Path, metavar="DIR", help="a checkout of jkomijani/lattice_ml")
    parser.add_argument(
        "--yang-mills",
        type=Path,
        metavar="PROGRAM",
        help="yang_mills_local of claudio-bonati/yang-mills, for SU(3) in four dimensions",
    )
    parser.add_argument("--rounds", type=int, default=9, help="interleaved rounds to take medians over (9)")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="tables to make on a CPU (all)")
    parser.add_argument("--device", default="cpu", help="cuda makes one table of both backends on that GPU")
    options = parser.parse_args()
    if options.rounds < 1 or (options.yang_mills and not options.yang_mills.is_file()):
        parser.error("--rounds must be positive, and --yang-mills a file")
    try:
        make_backend("numba", options.device, "complex64").resolve(SU(3))
        if options.device != "cpu" and (options.only or options.yang_mills):
            parser.error("--only and --yang-mills are for a CPU")
        if options.peer:
            peers.import_lattice_ml(options.peer)
    except gaugediff.InputError as error:
        parser.error(str(error))
    warnings.filterwarnings("ignore", module="lightning")
    if options.device == "cpu":
        print(f"{torch.get_num_threads()} threads, batches of {BATCH}, medians of {options.rounds} rounds\n")
        sections = {name: SECTIONS[name] for name in options.only or SECTIONS}
    else:
        torch.cuda.set_device(Backend(device=options.device).gpu)  # the timers wait for that one
        print(
            f"{torch.cuda.get_device_name()}, torch {torch.__version__}, medians of {options.rounds} rounds\n"
        )
        sections = {options.device: on_device}
    for name, section in sections.items():
        headings, *rows = section(options)
        print(f"{name}\n\n{table(list(map(str, headings)), rows)}", flush=True)


if __name__ == "__main__":
    main()
