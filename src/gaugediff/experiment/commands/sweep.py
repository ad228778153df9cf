"""Sweeps and searches: many jobs under one directory, which go on after a failure and can be resumed."""

import itertools
import json
import math
import secrets
import traceback
from collections.abc import Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from gaugediff.experiment.commands.jobs import SWEEP, directory_of, execute, resumable
from gaugediff.experiment.commands.settle import Settled, settle
from gaugediff.experiment.commands.stored import as_it_began, config_of, stored_form
from gaugediff.experiment.commands.swept_ensembles import OWNERS, generate_once, own_outs
from gaugediff.experiment.config.arguments import parsed, quoted, translate
from gaugediff.experiment.config.layers import start_files
from gaugediff.experiment.config.loader import Loader
from gaugediff.experiment.config.request import Request
from gaugediff.experiment.config.schema import Common, Generate, Sample, Train
from gaugediff.experiment.console import describe, exit_on_signals, is_expected, plain_warnings, say
from gaugediff.experiment.runs.directory import (
    REPORT,
    SUMMARY,
    Job,
    changed_settings,
    is_started,
    stored_provenance,
)
from gaugediff.experiment.runs.provenance import first_change
from gaugediff.problems import InputError
from gaugediff.storage.atomic import write_text

_FAILURE = "error.txt"
_INPUTS = "inputs.json"
_FIRST_JOB = ("hydra.job.num=0", "hydra.job.id=0", "hydra.runtime.output_dir=0")
"""Stand-ins for what Hydra tells each job, so that settings may refer to that."""


def _sweepable(settings: Common) -> Any:
    if isinstance(settings, Train) and "spawn" not in str(settings.trainer.get("strategy")):
        devices, nodes = (settings.trainer.get(key, 1) for key in ("devices", "nodes"))
        if isinstance(devices, int) and isinstance(nodes, int) and devices * nodes > 1:
            raise InputError("trainer=ddp cannot be swept: every rank would run the whole sweep")
    if isinstance(settings, Sample) and settings.out is not None:
        raise InputError("the jobs of a sweep would share one out: leave it out, and each keeps its own file")
    return settings


def _require_storage(sweeper: DictConfig) -> None:
    if sweeper.get("storage") and int(version("optuna")[0]) < 3 and int(version("SQLAlchemy")[0]) >= 2:
        raise InputError(
            "Optuna 2 cannot keep a hydra.sweeper.storage with SQLAlchemy 2: pip install 'sqlalchemy<2', "
            "or leave it out, since `gaugediff resume` goes on with a search too"
        )


@dataclass
class Sweep:
    request: Request
    resuming: bool = False
    begun: bool = False
    """Whether the directory holds jobs of this sweep already."""

    @classmethod
    def resume(cls, path: Path, record: Mapping[str, Any], typed: Sequence[str]) -> None:
        arguments = [*record["arguments"], f"hydra.sweep.dir={quoted(path)}"]
        request = Request(
            record["command"], arguments, record.get("folders", []), record.get("primary"), typed
        )
        with chdir(record["cwd"]):
            cls(request, resuming=True).run()

    def _overrides(self, loader: Loader) -> tuple[list[str], bool]:
        """The overrides, and whether Optuna searches."""
        overrides = translate(loader.catalogue, self.request.arguments, multirun=True, searching=True)
        config = loader.compose(overrides)
        if "optuna" in config.hydra.sweeper._target_:
            _require_storage(config.hydra.sweeper)
            return overrides, True
        typed = {parsed(text).key_or_group for text in overrides}
        params = config.hydra.sweeper.get("params") or {}
        listed = [f"{key}={value}" for key, value in params.items() if key.lstrip("+") not in typed]
        arguments = [*listed, *self.request.arguments, *(["hydra.sweeper.params=null"] if params else [])]
        overrides = translate(loader.catalogue, arguments, multirun=True)
        if self.request.command == "generate":
            overrides += own_outs(loader.compose(overrides), overrides)
        return overrides, False

    def _record(self, directory: Path, overwrite: bool) -> dict[str, Any]:
        """sweep.json: what was typed, and a seed for a search that has none."""
        request, path = self.request, directory / SWEEP
        stored = json.loads(path.read_bytes()) if path.exists() else {}
        record: dict[str, Any] = {
            "command": request.command,
            "arguments": list(request.arguments),
            "cwd": str(Path.cwd()),
        }
        record |= {"folders": list(request.folders), "primary": request.primary}
        self.begun = bool(stored) and (self.resuming or not overwrite)
        if (
            self.begun
            and not self.resuming
            and any(stored.get(key, value) != value for key, value in record.items())
        ):
            raise InputError(f"{directory} holds another sweep: change hydra.sweep.dir, or overwrite=true")
        if not self.begun:
            for name in (_INPUTS, OWNERS):
                (directory / name).unlink(missing_ok=True)
        record = {"seed": stored.get("seed", secrets.randbits(31))} | (stored if self.begun else record)
        write_text(path, json.dumps(record))
        return record

    def run(self) -> None:
        loader = self.request.loader()
        overrides, searching = self._overrides(loader)
        config = loader.compose([*overrides, *_FIRST_JOB])
        overwrite = _sweepable(loader.settings(config)).overwrite
        with directory_of(config, "sweep", self.request.typed) as directory, resumable(directory):
            seed = self._record(directory, overwrite)["seed"]
            # A resumed search repeats its trials, and finds them done.
            if searching and OmegaConf.to_container(config.hydra.sweeper.sampler).get("seed", 0) is None:  # type: ignore[union-attr]
                overrides.append(f"hydra.sweeper.sampler.seed={seed}")
            write_text(directory / "multirun.yaml", OmegaConf.to_yaml(config))  # Optuna's sweeper does not
            overrides += [f"hydra.sweep.dir={quoted(directory)}", "hydra.mode=MULTIRUN"]
            loader.hydra.multirun(loader.catalogue.primary, partial(self._job, loader), overrides)
        done, failed = (len(list(directory.rglob(name))) for name in (SUMMARY, _FAILURE))
        if done:
            from gaugediff.analysis.compare import comparison_text, write_comparison  # matplotlib is slow

            page = write_comparison(directory)
            print(f"\n{comparison_text(directory)}\n\nComparison: {page}")
        if failed and not (searching and done):
            raise InputError(f"{failed} of the sweep's jobs failed: see {_FAILURE} in each, in {directory}")

    def _place(self, settled: Settled[Any], numbered: Path) -> tuple[Path, bool]:
        """The job's directory, and whether it holds these settings. A number may now mean another job."""
        shuffled = any("shuffle(" in argument for argument in self.request.arguments)
        if not self.begun or not (shuffled or is_started(numbered)):
            return numbered, False
        for folder in (numbered, *sorted(path for path in numbered.parent.iterdir() if path.is_dir())):
            settings = as_it_began(settled, folder).settings
            stored = stored_form(folder, settings)
            if stored and not changed_settings(stored, config_of(settings)):
                return folder, True
        spare = itertools.chain([numbered], (Path(f"{numbered}-{n}") for n in itertools.count(2)))
        return next(path for path in spare if not is_started(path)), False

    def _job(self, loader: Loader, config: DictConfig) -> float:
        """The objective of one job. A failure is recorded and counts as infinite, so the sweep goes on."""
        context = HydraConfig.get()
        directory, root = Path(context.runtime.output_dir), Path(context.sweep.dir)
        with plain_warnings(), exit_on_signals():  # a launcher's worker has neither yet
            try:
                (directory / _FAILURE).unlink(missing_ok=True)
                settled = settle(_sweepable(loader.settings(config)))
                settings, code, files = settled.settings, dict(settled.code), dict(settled.files)
                inputs = {"plugins": code, "files": loader.catalogue.digests()}
                inputs["checkpoint"] = dict(settled.checkpoint_stamp)
                _require_same(root, inputs, settings, files)
                if isinstance(settings, Generate):
                    generate_once(settled, Job(directory, self.request.typed, root.name), root)
                    return 0.0
                numbered = directory
                directory, known = self._place(settled, numbered)
                if directory != numbered and not any(numbered.iterdir()):
                    numbered.rmdir()
                (directory / _FAILURE).unlink(missing_ok=True)
                recorded = stored_provenance(directory).get("inputs", {}) if known else {}
                same = all(recorded.get(name, stamp) == stamp for name, stamp in (code | files).items())
                if not (known and same and (directory / REPORT).exists()):
                    job = Job(directory, self.request.typed, root.name)
                    execute(settled, replace(job, resuming=self.resuming and known))
            except Exception as error:
                say(f"job {context.job.num} failed: {describe(error)}")
                details = "" if is_expected(error) else traceback.format_exc()
                write_text(directory / _FAILURE, f"{describe(error)}\n{details}")
                return math.inf
        value = json.loads((directory / SUMMARY).read_bytes())["facts"]["objective"]
        return math.inf if value is None else value


def _require_same(
    root: Path, inputs: dict[str, dict[str, str]], settings: Common, data: dict[str, str]
) -> None:
    """A file must be what it was for the sweep's first job that read it, and a folder must hold the same."""
    path = root / _INPUTS
    with FileLock(root / ".lock"):
        record = json.loads(path.read_bytes()) if path.exists() else {}
        current = {name: {name: stamp} for stamps in inputs.values() for name, stamp in stamps.items()}
        source = settings.data.path if isinstance(settings, Train) else getattr(settings, "checkpoint", None)
        source = source or start_files(settings.algorithm)
        for name, stamps in (current | {f"data {source}": data}).items():
            if change := first_change(record.setdefault(name, stamps), stamps):
                raise InputError(f"{change} since the sweep began: undo that, or start anew")
        write_text(path, json.dumps(record, indent=2))
