"""A cascade that is trained with its defaults on twenty large files, and is not told their action."""

from pathlib import Path

import torch

import gaugediff as gd
from gaugediff.experiment.cli import main
from gaugediff.experiment.runs.directory import SAMPLES
from gaugediff.fields.backend import Backend
from studies.cascade_volume import Row, compared, estimates, observe
from studies.jobs import Jobs

_ENSEMBLE = (
    *("dimension=4", "beta=5.9", "algorithm=heatbath", "chains=1"),
    *("algorithm.thermalisation=200", "algorithm.spacing=15"),
)
_TIMES = (1.6, 2.0, 2.4, 2.8)


def _command(*words: str) -> None:
    if status := main(list(words)):
        raise SystemExit(status)


@torch.no_grad()
def _rows(path: Path) -> list[Row]:
    return [observe(Backend().pack(links), _TIMES) for links in gd.open_source(path).batches(1)]


def comparison(files: Path, run: Path) -> str:
    return compared(estimates(_rows(run / SAMPLES)), estimates(_rows(files), 1))


def own_files(jobs: Jobs) -> str:
    made, files, run = (jobs.folder / f"own_files{ending}" for ending in (".h5", "", "_run"))
    if not files.exists():
        size = ("lattice=8x8x8x8", "samples=6") if jobs.quick else ("lattice=16x16x16x32", "samples=20")
        _command("generate", *_ENSEMBLE, *size, f"out={made}", f"hydra.run.dir={jobs.folder / 'generating'}")
        files.mkdir()
        _command("convert", str(made), str(files / "cfg.nersc"))
    short = ("steps=2", "samples=6", "data.window=6x6x6x6") if jobs.quick else ()
    given = ("model=cascade", f"data.path={files}", "action=unknown")
    _command("train", *given, *short, "logger=csv", f"hydra.run.dir={run}")
    return comparison(files, run)
