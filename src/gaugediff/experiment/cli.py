"""The `gaugediff` command. It imports the numerics only once it knows that they are needed."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from gaugediff.problems import InputError, unknown

_CONFIGURED = {
    "train": ("train a model, sample from it and judge the samples", "model=unet beta=6"),
    "sample": ("sample from a checkpoint and judge the samples", "checkpoint=su3_2d_beta6 out=samples.h5"),
    "generate": ("make a Monte Carlo ensemble", "dimension=4 beta=6 algorithm=heatbath out=ensemble.h5"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lattice", help="the extents, such as 4x4x4x8, of files that do not state them")
    boundaries = ("periodic", "antiperiodic")
    parser.add_argument(
        "--boundary", choices=boundaries, default="periodic", help="the files' boundary in time"
    )


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    root = _Parser(prog="gaugediff", description="Diffusion-model sampling of SU(N) lattice gauge fields.")
    root.add_argument("--version", action="store_true", help="print the version")
    commands = root.add_subparsers(title="commands", metavar="COMMAND")

    def add(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", **options
        )

    for name, (summary, example) in _CONFIGURED.items():
        parser = add(name, summary, epilog=f"example: gaugediff {name} {example}")
        parser.add_argument("overrides", nargs="*", metavar="name=value", help="settings; --cfg lists them")
        parser.add_argument("--cfg", action="store_true", help="print the settings and the options, and stop")
        parser.add_argument("--config-dir", type=Path, metavar="DIR", help="own options, as DIR/model/x.yaml")
        if name != "generate":
            parser.add_argument("-m", "--multirun", action="store_true", help="sweep over lists: beta=4,6,12")

    parser = add("resume", "go on with an interrupted job")
    parser.add_argument("path", type=Path, help="a run or sweep directory, or the `out` of generate")

    parser = add("measure", "measure observables on gauge files")
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, folders or globs, as one ensemble")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--loops", type=int, default=3, help="the longest side of the Wilson loops (3)")
    parser.add_argument("--flow", type=float, default=0.0, metavar="TIME", help="Wilson flow time, in 4D")
    parser.add_argument("--flow-step", type=float, default=0.02, help="the flow's step (0.02)")
    parser.add_argument("--backend", default="auto", help="auto, numba or torch")
    parser.add_argument("--dtype", default="complex64", help="complex64 or complex128")
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    _add_reading_options(parser)

    parser = add("convert", "convert gauge files to NERSC, ILDG or HDF5")
    parser.add_argument("source", metavar="IN", help="a file, a folder or a glob")
    parser.add_argument("target", metavar="OUT", help="several NERSC or ILDG files are numbered")
    parser.add_argument("--format", choices=("nersc", "ildg", "hdf5"), help="if OUT's suffix does not tell")
    parser.add_argument("--precision", type=int, choices=(32, 64), help="bits of a real number")
    parser.add_argument("--beta", type=float, help="the coupling to record")
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    _add_reading_options(parser)

    parser = add("report", "rebuild the comparison page and CSV of the runs in a folder")
    parser.add_argument("directory", type=Path)

    parser = add("export", "write a small copy of a checkpoint, without optimiser state or local paths")
    parser.add_argument("checkpoint", help="a file or a run directory")
    parser.add_argument("target", metavar="OUT")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    return root, commands.choices


def _measure(options: argparse.Namespace) -> None:
    from gaugediff.analysis.measurements import measure_source
    from gaugediff.experiment.console import progress
    from gaugediff.experiment.resolve import make_backend
    from gaugediff.storage.files import open_source

    backend = make_backend(options.backend, options.device, options.dtype)
    source = open_source(options.files, options.lattice, boundary=options.boundary)
    with progress("measuring", len(source), " configurations", delay=2) as bar:
        result = measure_source(
            source,
            backend,
            flow=options.flow,
            flow_step=options.flow_step,
            loops=options.loops,
            progress=bar.update,
        )
    print(json.dumps(result.to_dict(), indent=2) if options.json else result.table())


def _convert(options: argparse.Namespace) -> None:
    from gaugediff.experiment.console import progress
    from gaugediff.storage.files import convert

    with progress("converting", unit=" configurations", delay=2) as bar:
        written = convert(**vars(options), progress=bar.update)
    print(written[0] if len(written) == 1 else f"{len(written)} files: {written[0]} to {written[-1]}")


def _report(options: argparse.Namespace) -> None:
    from gaugediff.analysis.compare import write_comparison

    print(write_comparison(options.directory))


def _export(options: argparse.Namespace) -> None:
    from gaugediff.experiment.checkpoint import export

    export(**vars(options))


def _dispatch(command: str, options: argparse.Namespace) -> None:
    if handler := {"measure": _measure, "convert": _convert, "report": _report, "export": _export}.get(
        command
    ):
        return handler(options)
    from gaugediff.experiment import launch, overrides

    if command == "resume":
        return launch.resume(options.path)
    arguments = options.overrides
    if options.config_dir is not None:
        arguments = overrides.from_folder(options.config_dir, arguments)
    if options.cfg:
        launch.show(command, [word for word in arguments if word != "job"])  # Hydra's is `--cfg job`
    else:
        launch.launch(command, arguments, getattr(options, "multirun", False))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    from gaugediff.experiment.console import EXPECTED, describe, exit_on_sigterm, plain_warnings, say

    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    root, parsers = _parsers()
    try:
        if command.startswith("-"):
            root.parse_args([command])
            from importlib.metadata import version

            print(f"gaugediff {version('gaugediff')}")
            return 0
        if command not in parsers:
            raise unknown("command", command, parsers)
        with plain_warnings(), exit_on_sigterm():
            _dispatch(command, parsers[command].parse_intermixed_args(rest))
    except EXPECTED as error:
        say(f"error: {describe(error)}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0
