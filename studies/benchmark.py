"""Times gaugediff, beside the authors' code and a C heat bath if they are given.

Times are for a whole batch, by default of 32 configurations. A ratio is a time over that of the row's first.
"""

import argparse
import sys
from pathlib import Path

import torch

import gaugediff as gd
from gaugediff.experiment.commands.hardware import make_backend
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from studies import large, peers
from studies.jobs import Jobs, run_study
from studies.rows import Row
from studies.timing import Timer, compared, threads
from studies.workloads import HIDDEN, WORK, Case, Stack, su3

_LATTICES = "16x16", "4x4x4x4"


def _row(jobs: Jobs, case: Case, work: str, timers: dict[str, Timer], most: int = 99) -> Row:
    row = {"theory": case.theory, "lattice": case.theory.lattice, "batch": case.batch, "work": WORK[work]}
    rounds = jobs.size(min(jobs.options.rounds, most), 1)
    return row | {"threads": torch.get_num_threads()} | compared(timers, rounds)


def _contenders(jobs: Jobs, lattice: str, batch: int, works: list[str]) -> list[Row]:
    """Both backends, and the authors' code for the work that it can do."""
    theory, device, rows = su3(lattice), jobs.options.device, []
    cases = {name: Case(theory, jobs.size(batch, 1), name, device=device) for name in ("numba", "torch")}
    links, hidden = cases["torch"].links.unpack(), HIDDEN[theory.lattice.dimension]
    peer = peers.lattice_ml_timers(theory, hidden, links) if jobs.options.peer else {}
    for work in works:
        timers = {name: case.timer(work) for name, case in cases.items()}
        timers |= {"lattice_ml": peer[work]} if work in peer else {}
        if fitting := {name: timer for name, timer in timers.items() if device == "cpu" or _fits(timer)}:
            rows.append(_row(jobs, cases["numba"], work, fitting))
    return [row | {"lattice_ml_commit": peers.commit_of(jobs.options.peer)} for row in rows] if peer else rows


def _fits(timer: Timer) -> bool:
    try:
        return timer() > 0
    except torch.OutOfMemoryError:
        return False


def against_peer(jobs: Jobs) -> list[Row]:
    return [row for lattice in _LATTICES for row in _contenders(jobs, lattice, 32, ["hmc", "score", "train"])]


def on_a_gpu(jobs: Jobs) -> list[Row]:
    torch.cuda.set_device(Backend(device=jobs.options.device).gpu)  # the timers wait for that one
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")
    works = ["hmc", "score", "bare_step", "heat_bath", "flow", "solver"]
    batches = {"4x4x4x4": 32, "8x8x8x8": 32, "16x16x16x16": 1}
    return [row for lattice, batch in batches.items() for row in _contenders(jobs, lattice, batch, works)]


def _networks(jobs: Jobs, lattice: str, networks: dict[str, object]) -> list[Row]:
    cases = {name: Case(su3(lattice), network=x) for name, x in ({"conv": None} | networks).items()}
    return [
        _row(jobs, cases["conv"], work, {name: case.timer(work) for name, case in cases.items()})
        for work in ("score", "train")
    ]


def other_networks(jobs: Jobs) -> list[Row]:
    networks: dict[str, object] = {name: name for name in ("unet", "resnet", "loopnet")}
    return [row for lattice in _LATTICES for row in _networks(jobs, lattice, networks)]


def own_stack(jobs: Jobs) -> list[Row]:
    return [row for x in _LATTICES for row in _networks(jobs, x, {"own": Stack(su3(x).lattice.dimension)})]


def other_theories(jobs: Jobs) -> list[Row]:
    """Each beside Wilson's action for SU(3) on the same lattice."""
    theories = (
        gd.Theory("u1", "16x16", 6),
        gd.Theory("su2", "4x4x4x4", 2.3),
        gd.Theory("su3", "4x4x4x4", 2.6, "iwasaki"),
        gd.Theory("su3", "4x4x4x4", 4.7, fermions={"kappa": 0.185}),
    )
    cases = [Case(theory, jobs.size(32, 1)) for theory in theories]
    return [
        _row(jobs, x, "hmc", {"wilson": Case(su3(str(x.theory.lattice)), x.batch).hmc(), "own": x.hmc()})
        for x in cases
    ]


def more_colours(jobs: Jobs) -> list[Row]:
    rows = []
    for group in ("u3", "su4", "su8")[: jobs.size(3, 1)]:
        theory = gd.Theory(group, "16x16", 0.7 * int(group[-1]) ** 2)
        cases = {name: Case(theory, jobs.size(32, 1), name) for name in ("numba", "torch")}
        for work in ("hmc", "heat_bath", "score"):
            rows.append(_row(jobs, cases["numba"], work, {key: x.timer(work) for key, x in cases.items()}, 3))
    return rows


def heat_bath(jobs: Jobs) -> list[Row]:
    """On one thread. The C program runs one chain in double precision, so its time is multiplied by 32."""
    case = Case(su3("4x4x4x4"))
    timers = {"numba": case.heat_bath()}
    if jobs.options.yang_mills:
        timers["yang_mills"] = lambda: case.batch * peers.yang_mills_seconds(jobs.options.yang_mills)
    with threads(1):
        return [_row(jobs, case, "heat_bath", timers)]


def main() -> None:
    own = argparse.ArgumentParser(prog="scripts/benchmark", add_help=False)
    own.add_argument("--peer", type=Path, metavar="DIR", help="a checkout of jkomijani/lattice_ml")
    program = "yang_mills_local of claudio-bonati/yang-mills, for SU(3) in four dimensions"
    own.add_argument("--yang-mills", type=Path, metavar="PROGRAM", help=program)
    own.add_argument("--rounds", type=int, default=9, help="interleaved rounds to take medians over (9)")
    own.add_argument("--device", default="cpu", help="cuda makes one table of both backends on that GPU")
    options = own.parse_known_args()[0]
    if options.rounds < 1 or (options.yang_mills and not options.yang_mills.is_file()):
        own.error("--rounds must be positive, and --yang-mills a file")
    try:
        make_backend("numba", options.device, "complex64").resolve(SU(3))
        if options.device != "cpu" and options.yang_mills:
            own.error("--yang-mills is for a CPU")
        if options.peer:
            sys.path.append(str(peers.sources_of(options.peer)))
    except gd.InputError as error:
        own.error(str(error))
    on_a_cpu = [
        against_peer,
        other_networks,
        own_stack,
        other_theories,
        heat_bath,
        more_colours,
        *large.PARTS,
    ]
    run_study("benchmark", __doc__, on_a_cpu if options.device == "cpu" else [on_a_gpu], 0, own_options=[own])


if __name__ == "__main__":
    main()
