"""The command line of a study, and the trainings, samplings and ensembles that its parts ask for."""

import argparse
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import gaugediff
from gaugediff.analysis.run import Run
from gaugediff.experiment import evaluation
from gaugediff.experiment.cli import main
from gaugediff.experiment.console import describe, exit_on_signals, is_expected, plain_warnings
from gaugediff.experiment.overrides import settings_for
from gaugediff.experiment.runs.provenance import code_hash
from gaugediff.physics.theory import Theory
from gaugediff.storage.atomic import write_text
from studies import records
from studies.markdown import shown

Settings = Mapping[str, object]
_SHORT_CHAINS = {"algorithm.thermalisation": 8, "algorithm.spacing": 1}
_QUICK_SAMPLING = {"samples": 16, "test": 16, "chains": 8, "sample_batch": 16, **_SHORT_CHAINS}
_QUICK_TRAINING = {"steps": 3, "epochs": "null", "monitor.every": 0}
_QUICK_DATA = {"data.train": 32, "data.val": 8, "algorithm": "heatbath"}


def _words(settings: Settings) -> list[str]:
    return [f"{key}={value}" for key, value in settings.items()]


def command(*words: object) -> None:
    if status := main(list(map(str, words))):
        raise SystemExit(status)


@dataclass(frozen=True)
class Jobs:
    """Each job has its place in the folder. One that was stopped goes on, and one that is done is read."""

    folder: Path
    seed: int
    quick: bool = False
    """Small enough to show that everything runs, and too small for any conclusion."""
    options: argparse.Namespace = field(default_factory=argparse.Namespace)
    """The whole command line, with any options of the study's own."""

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def train(self, name: str, settings: Settings) -> Run:
        from gaugediff.experiment.commands.train import train  # Lightning takes seconds to import

        chosen = {"seed": self.seed, "logger": "csv", **settings}
        if self.quick:
            chosen |= _QUICK_SAMPLING | _QUICK_TRAINING | ({} if "data.path" in settings else _QUICK_DATA)
        run = train(settings_for("train", _words(chosen)), self.folder / name)
        assert run is not None
        return run

    def sample(self, name: str, checkpoint: object, settings: Settings) -> Run:
        chosen = {"seed": self.seed, "checkpoint": checkpoint, "diagnostics": "false", "sample_batch": 32}
        chosen |= {**settings, **(_QUICK_SAMPLING if self.quick else {})}
        return evaluation.sample(settings_for("sample", _words(chosen)), self.folder / name)

    def heat_bath(self, theory: Theory, count: int, chains: int, thermalisation: int, spacing: int) -> Path:
        """A file of configurations for Wilson's action, from cold starts."""
        name = f"{theory.group.name}_{theory.lattice}_beta{theory.beta:g}_{count}_{chains}_{self.seed}"
        if not (out := self.folder / f"{name}.h5").exists():
            chosen: dict[str, object] = {"group": theory.group.name, "dimension": theory.lattice.dimension}
            chosen |= {"lattice": theory.lattice, "beta": theory.beta, "samples": count, "chains": chains}
            chosen |= {"algorithm": "heatbath", "algorithm.start": "cold", "seed": self.seed}
            lengths = {"algorithm.thermalisation": thermalisation, "algorithm.spacing": spacing}
            chosen |= _SHORT_CHAINS if self.quick else lengths
            command("generate", *_words(chosen), f"out={out}", f"hydra.run.dir={self.folder / name}")
        return out

    def kept(self, name: str, key: str, make: Callable[[], Any]) -> Any:
        """What `make` returned in an earlier run of the study, or else returns now. It is stored as JSON."""
        path = self.folder / f"{name}_{self.seed}.json"
        known = json.loads(path.read_text()) if path.exists() else {}
        if key not in known:
            known[key] = make()
            write_text(path, json.dumps(known, indent=1))
        return known[key]

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=80)


def code_key() -> str:
    """Of all that decides a result: the package with its models, the presets and the studies."""
    folders = Path(gaugediff.__file__).parent, records.ROOT / "conf", records.ROOT / "studies"
    return code_hash(*folders, suffixes=(".py", ".yaml", ".ckpt"))[:8]


def _command_of(name: str, part: str, options: argparse.Namespace, parser: argparse.ArgumentParser) -> str:
    """The one that repeats a part, without the paths of this machine."""
    words = [f"scripts/{name} --only {part}"]
    for key, value in vars(options).items():
        if key not in ("out", "only") and value != parser.get_default(key):
            given = "" if value is True else " PATH" if isinstance(value, Path) else f" {value}"
            words.append(f"--{key.replace('_', '-')}{given}")
    return " ".join(words)


def run_study(
    name: str,
    summary: str | None,
    parts: Sequence[Callable[[Jobs], Any]],
    seed: int,
    trains: bool = False,
    own_options: Sequence[argparse.ArgumentParser] = (),
) -> None:
    """Each part returns rows, or other plain data. It is printed, and recorded as `<part>.json`."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(prog=f"scripts/{name}", description=summary, parents=own_options)
    parser.add_argument("--quick", action="store_true", help="tiny runs that only show that everything works")
    parser.add_argument("--out", type=Path, help=f"the folder of the results (outputs/{name})")
    parser.add_argument("--seed", type=int, default=seed)
    parser.add_argument("--only", nargs="+", choices=known, default=list(known), help="the parts to run")
    parser.add_argument("--code", default=code_key(), help="go on in the subfolder of this earlier code")
    if trains:
        parser.add_argument("--epochs", type=int, help="for the paper's lattice models, instead of its 300")
    options = parser.parse_args()
    folder = options.out or Path("outputs", name + "_quick" * options.quick)
    jobs = Jobs(folder.resolve() / options.code, options.seed, options.quick, options)
    jobs.folder.mkdir(parents=True, exist_ok=True)
    try:
        with plain_warnings(), exit_on_signals():
            for part in options.only:
                origin = records.origin() | {"command": _command_of(name, part, options, parser)}
                text = shown(records.write(jobs.folder / f"{part}.json", origin, known[part](jobs)))
                write_text(jobs.folder / f"{part}.md", text)
                print(f"\n{part}\n\n{text}", flush=True)
    except Exception as error:
        if not is_expected(error):
            raise
        sys.exit(f"error: {describe(error)}")
    print(f"Records, tables and figures are in {jobs.folder}")
