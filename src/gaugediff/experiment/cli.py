"""The `gaugediff` command. It imports the numerics only once it knows that they are needed."""

import argparse
import glob
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from gaugediff._version import __version__
from gaugediff.experiment.commands import measure
from gaugediff.experiment.commands.reading import add_reading_options
from gaugediff.experiment.commands.tools import TOOLS
from gaugediff.problems import InputError, unknown

_CONFIGURED = {
    "train": ("train a model, sample from it and judge the samples", "model=unet beta=6"),
    "sample": ("sample from a checkpoint and judge the samples", "checkpoint=su3_2d_beta6 out=samples.h5"),
    "generate": ("make a Monte Carlo ensemble", "dimension=4 beta=6 algorithm=heatbath out=ensemble.h5"),
    "refine": ("make an ensemble of twice the extents from a coarse one", "coarse.h5 beta=6.42 out=fine.h5"),
}


_HARDWARE = ("device=", "backend=", "dtype=")
_SETTINGS = {"check": _HARDWARE, "measure": (*_HARDWARE, "plugins=", "observables=")}
"""Options that may also be written as the other commands' settings are."""

_SHOWN = {
    "--cfg": ("job", "hydra", "all"),
    "--info": ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_hardware_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", default="auto", help="auto, numba, emulated or torch")
    parser.add_argument("--dtype", default="complex64", help="complex64 or complex128")
    parser.add_argument("--device", default="cpu", help="cpu or cuda")


def _add_hydra_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("overrides", nargs="*", metavar="name=value", help="settings, also as --name=value")
    add("-h", "--help", action="store_true", help="show this, the groups and the settings")
    add("-m", "--multirun", action="store_true", help="sweep over lists: beta=4,6,12")
    add("-c", "--cfg", choices=_SHOWN["--cfg"], help="print the settings that would run (job), and stop")
    add("--resolve", action="store_true", help="with --cfg: resolve interpolations")
    add("-p", "--package", help="with --cfg: only this part")
    add("-i", "--info", choices=_SHOWN["--info"], help="print how Hydra composes the config (all)")
    add("-cn", "--config-name", metavar="NAME", help="start from this file")
    add("-cd", "--config-dir", metavar="DIR", help="own options, as DIR/model/x.yaml")
    add("-cp", "--config-path", metavar="DIR", help="the same, for the file of --config-name")
    add("-sc", "--shell-completion", action="store_true", help="tab completion: -sc install=bash")
    add("--hydra-help", action="store_true", help="Hydra's own help")
    add("-r", "--run", action="store_true", help=argparse.SUPPRESS)


def _parse_configured(parser: _Parser, words: Sequence[str]) -> argparse.Namespace:
    """Settings keep their order, also those that `wandb agent` writes as --name=value."""
    flags = {flag for action in parser._actions for flag in action.option_strings}
    masked = []
    for word, following in zip(words, [*words[1:], ""], strict=False):
        setting = word.startswith("--") and "=" in word and word.partition("=")[0] not in flags
        masked.append(f"\0{word}" if setting else word)
        choices = _SHOWN.get({"-c": "--cfg", "-i": "--info"}.get(word, word), ())
        if choices and following not in choices:  # argparse would take a setting for the optional value
            masked.append(choices[0])
    options = parser.parse_intermixed_args(masked)
    options.overrides = [word.removeprefix("\0") for word in options.overrides]
    return options


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    root = _Parser(prog="gaugediff", description="Diffusion-model sampling of lattice gauge fields.")
    root.add_argument("--version", action="store_true", help="print the version")
    commands = root.add_subparsers(title="commands", metavar="COMMAND")

    def add(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", **options
        )

    for name, (summary, example) in _CONFIGURED.items():
        parser = add(name, summary, epilog=f"example: gaugediff {name} {example}", add_help=False)
        _add_hydra_options(parser)

    parser = add("resume", "go on with an interrupted job, or train a finished one longer")
    parser.add_argument(
        "path", type=Path, help="a run or sweep directory, or the `out` of generate or refine"
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="name=value", help="a greater length, such as steps=3000"
    )

    add("models", "list the shipped models")
    summary = "compare a device with the CPU in double precision, in agreement and speed"
    _add_hardware_options(add("check", summary, epilog="example: gaugediff check device=cuda"))

    parser = add("measure", "measure observables on gauge files", epilog=measure.QUARKS)
    measure.add_options(parser)
    _add_hardware_options(parser)
    add_reading_options(parser)

    parser = add("convert", "convert gauge files to NERSC, ILDG or HDF5")
    parser.add_argument("files", nargs="+", metavar="IN", help="files, folders or globs, as one ensemble")
    parser.add_argument("target", metavar="OUT", help="several NERSC or ILDG files are numbered")
    parser.add_argument("--format", choices=("nersc", "ildg", "hdf5"), help="if OUT's suffix does not tell")
    parser.add_argument("--precision", type=int, choices=(32, 64), help="bits of a real number")
    parser.add_argument("--beta", type=float, help="the coupling to record")
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    add_reading_options(parser)

    parser = add("report", "rebuild the comparison page and CSV of the runs in a folder")
    parser.add_argument("directory", type=Path)

    parser = add("export", "write a small copy of a checkpoint, without optimiser state or local paths")
    parser.add_argument("checkpoint", help="a file or a run directory")
    parser.add_argument("target", metavar="OUT")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    return root, commands.choices


def _complete(command: str | None, action: list[str], commands: Sequence[str]) -> None:
    """A shell asks `gaugediff -sc query=bash`, or `train.py` the same, with the line in COMP_LINE."""
    from gaugediff.experiment.commands.showing import complete

    line = os.environ.get("COMP_LINE", "")
    words = line.split()[1:] + [""] * line.endswith(" ")
    if command is None and any(word.startswith("query=") for word in action):
        if len(words) < 2:
            return print(*(name for name in commands if name.startswith("".join(words))))
        if words[0] not in _CONFIGURED:
            return None
        command = words[0]
    complete(
        command or "train", action, [word for word in words if word != command and not word.endswith(".py")]
    )


def _with_coarse_files(words: Sequence[str]) -> list[str]:
    """The words that are no settings. A path may look like one, as beta=5.96/coarse.h5 does."""
    from gaugediff.experiment.config.arguments import written

    def is_file(word: str) -> bool:
        is_found = "/" in word and bool(glob.glob(word))  # noqa: PTH207
        return (
            is_found or ("=" not in word and not word.startswith("~")) or word.startswith(("/", "./", "~/"))
        )

    files = list(filter(is_file, words))
    rest = [word for word in words if word not in files]
    if files and any(word.startswith("coarse=") for word in rest):
        raise InputError(f"give the coarse files either as arguments, such as {files[0]}, or as coarse=...")
    return [f"coarse={written(files)}", *rest] if files else rest


def _configured(command: str, parser: _Parser, options: argparse.Namespace, typed: Sequence[str]) -> None:
    from gaugediff.experiment.commands import showing
    from gaugediff.experiment.config.request import Request
    from gaugediff.experiment.console import long_imports

    folders = [
        str(Path(name).expanduser().absolute()) for name in (options.config_dir, options.config_path) if name
    ]
    primary = options.config_name or (command if options.config_path else None)
    if command == "refine" and not options.shell_completion:
        options.overrides = _with_coarse_files(options.overrides)
    request = Request(command, options.overrides, folders, primary, typed)
    if options.help:
        parser.print_help()
        showing.show_help(request)
    elif options.cfg:
        showing.show_config(request, options.cfg, options.resolve, options.package)
    elif options.resolve or options.package:
        raise InputError("--resolve and --package go with --cfg")
    elif options.info or options.hydra_help:
        showing.show_hydra(request, options.info)
    elif options.shell_completion:
        _complete(command, options.overrides, ())
    else:
        with long_imports():
            from gaugediff.experiment.commands.launch import launch

        launch(request, options.multirun)


def _dispatch(command: str, rest: Sequence[str]) -> None:
    if (
        "RANK" in os.environ or "SLURM_PROCID" in os.environ
    ):  # or a rank's failure gives all a C++ stack trace
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    root, parsers = _parsers()
    typed = ["gaugediff", command, *rest]
    if command in ("-sc", "--shell-completion"):
        _complete(None, list(rest), list(parsers))
    elif command.startswith("-"):
        root.parse_args([command])
        print(f"gaugediff {__version__}")
    elif command not in parsers:
        raise unknown("command", command, parsers)
    elif command in _CONFIGURED:
        _configured(command, parsers[command], _parse_configured(parsers[command], rest), typed)
    elif command == "resume":
        options = parsers[command].parse_intermixed_args(rest)
        from gaugediff.experiment.commands.launch import resume

        resume(options.path, options.overrides, typed)
    else:
        words = [f"--{word}" if word.startswith(_SETTINGS.get(command, ())) else word for word in rest]
        TOOLS[command](parsers[command].parse_intermixed_args(words))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if sys.version_info >= (3, 14):
        print("error: the commands need Python 3.11, 3.12 or 3.13: Hydra fails on 3.14", file=sys.stderr)
        return 2
    from gaugediff.experiment.console import describe, exit_on_signals, is_expected, plain_warnings, say

    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a finished job must not fail on printing its path
    try:
        with plain_warnings(), exit_on_signals():
            _dispatch(command, rest)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if not is_expected(error):
            raise
        say(f"error: {describe(error)}")
        return 2 if isinstance(error, InputError) else 1
    return 0
