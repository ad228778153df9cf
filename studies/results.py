"""Measures what docs/results.md lacks, the most important figures first, and then writes that page.

Only this command changes the repository's records, and only from committed code that is on main. A repeated
command goes on where the last one stopped. Parts that are timed run alone, and refuse a busy machine.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import gaugediff
from gaugediff.storage.atomic import write_text
from studies import page, records
from studies.jobs import code_key
from studies.shipped import SAMPLES

_PEER = "benchmark/against_peer"
_HEADLINES = (
    *("cascade/costs", "shipped/su3_4d_beta6_cascade", "accuracy/seeds", "gpu-kernels/resources"),
    *("shipped/su3_2d_beta12_exact", "shipped/su3_4d_beta6_cascade_small", "shipped/u1_2d_beta12"),
)
TIMED = (
    *(_PEER, "cascade/times", "theories/charge_cost", "accuracy/times", "benchmark/own_stack"),
    *("benchmark/other_theories", "benchmark/one_large", "benchmark/large_cascades", "benchmark/one_sample"),
)
_OTHERS = (
    *(f"shipped/{name}" for name in reversed(SAMPLES)),  # the longest first, so that no core waits for it
    *("reproduce/shipped_models", "accuracy/bias_against_cost", "cascade/volume", "cascade/grid"),
    *("reproduce/matrix_models", "reproduce/unet", "cascade/own_files", "scale/published"),
    *("theories/fermion_references", "finish/special_unitary", "finish/abelian", "finish/slow_modes"),
    *("theories/unknown_action", "theories/improved", "theories/couplings"),
)
PLAN = tuple(dict.fromkeys((*_HEADLINES, *TIMED, *_OTHERS)))
"""Each is `study/part`, which is also the name of its record."""


def _busy_cores() -> float:
    """In the next two seconds, if the system tells."""

    def ticks() -> int:
        user, nice, system = Path("/proc/stat").read_text().split()[1:4]
        return int(user) + int(nice) + int(system)

    if not Path("/proc/stat").exists():
        return 0.0
    before = ticks()
    time.sleep(2)
    return (ticks() - before) / (2 * os.sysconf("SC_CLK_TCK"))


def _objection(name: str, options: argparse.Namespace) -> str | None:
    if name == _PEER and not options.peer:
        return "it needs --peer"
    if options.quick:
        return None
    if not Path(gaugediff.__file__).resolve().is_relative_to(records.ROOT.resolve()):
        return f"gaugediff is imported from another checkout, {Path(gaugediff.__file__).parent}"
    if not records.is_on_main(commit := records.commit()):
        return f"a record needs committed code that is on main, and this is {commit}"
    if name in TIMED and (busy := _busy_cores()) > 0.3:
        return f"it is timed, and other programs keep {busy:.1f} cores busy"
    return None


def _measure(name: str, options: argparse.Namespace) -> str | None:
    """In a process of its own, so that a fault ends no other part. Returns why there is no record."""
    if objection := _objection(name, options):
        return objection
    (study, part), start = name.split("/"), time.perf_counter()
    words = ["--only", part, "--out", options.out / study, *["--quick"] * options.quick]
    words += ["--peer", options.peer.resolve()] if name == _PEER else []
    threads = {"OMP_NUM_THREADS": str(options.cores if name in TIMED else 1)}
    made, log = options.out / study / code_key() / f"{part}.json", options.out / f"{study}_{part}.log"
    command = [sys.executable, "-m", f"studies.{study.replace('-', '_')}", *map(str, words)]
    with log.open("a") as output:
        if subprocess.call(command, cwd=records.ROOT, env=os.environ | threads, stdout=output, stderr=output):
            return f"it failed, see {log}"
    if not (options.quick or (made.exists() and records.is_on_main(_commit_of(made)))):
        return "the code changed as it started"
    write_text(options.records / f"{name}.json", made.read_text())
    if name in page.PICTURES and not options.quick:
        shutil.copy(made.with_name(page.PICTURES[name]), records.ROOT / "docs/figures")
    print(f"{name} is recorded, after {(time.perf_counter() - start) / 60:.1f} minutes", flush=True)
    return None


def _commit_of(record: Path) -> str:
    return json.loads(record.read_text())["origin"]["commit"]


def _measure_all(names: Sequence[str], options: argparse.Namespace) -> int:
    """Returns how many have no new record."""

    def fails(name: str) -> bool:
        if reason := _measure(name, options):
            print(f"error: {name} is not recorded: {reason}", file=sys.stderr, flush=True)
        return bool(reason)

    failures = 0
    for is_timed, group in groupby(names, TIMED.__contains__):
        with ThreadPoolExecutor(1 if is_timed else options.cores) as pool:
            failures += sum(pool.map(fails, group))
    return failures


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/results", description=__doc__)
    parser.add_argument("--list", action="store_true", help="only name the parts that would be measured")
    parser.add_argument(
        "--page", action="store_true", help="only write the page, from the records that exist"
    )
    names = "such as shipped or cascade/grid"
    parser.add_argument("--only", nargs="+", default=[], metavar="PART", help=f"studies or parts, {names}")
    parser.add_argument("--again", action="store_true", help="replace the records of the parts of --only")
    parser.add_argument("--peer", type=Path, metavar="DIR", help="a checkout of jkomijani/lattice_ml")
    parser.add_argument(
        "--cores", type=int, default=2, help="untimed parts at once, and timed ones' threads (2)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny runs, whose records and page stay in --out"
    )
    parser.add_argument("--out", type=Path, help="the folder of the runs and their logs (outputs/results)")
    options = parser.parse_args(arguments)
    options.out = (options.out or Path("outputs", "results" + "_quick" * options.quick)).resolve()
    options.records = options.out / "records" if options.quick else records.RESULTS
    for word in set(options.only) - {x for name in PLAN for x in (name, name.split("/")[0])}:
        parser.error(f"the page has no part {word}: it has {', '.join(PLAN)}")
    if (options.again and not options.only) or options.cores < 1:
        parser.error("--again needs --only, and --cores must be positive")
    chosen = [x for x in PLAN if not options.only or {x, x.split("/")[0]} & {*options.only}]
    lacking = [x for x in chosen if options.again or not (options.records / f"{x}.json").exists()]
    if options.list:
        print("".join(f"{name}{' (timed)' * (name in TIMED)}\n" for name in lacking), end="")
        return 0
    failures = 0
    if not options.page:
        options.out.mkdir(parents=True, exist_ok=True)
        failures = _measure_all(lacking, options)
    for path, text in page.files(options.records).items():
        write_text(options.out / path.name if options.quick else path, text)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
