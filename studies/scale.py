"""Setting the scale: r0 and t0 beside published values, the speed of the flow, and errors beside scatter."""

import time

import numpy as np

import gaugediff as gd
from gaugediff.analysis.measurements import measure_source
from gaugediff.analysis.plots import potential_figure
from gaugediff.fields.backend import Backend
from studies.jobs import Jobs, run_study
from studies.rows import Row

_PUBLISHED = (  # beta, the extent, the flow time, and values from a third party's transcription of the source
    (5.7, 12, 0.0, "hep-lat/9806005", {"r0": "2.922(9)"}),
    (6.0, 16, 0.0, "hep-lat/9711003", {"r0": "5.369(9)"}),
    (5.96, 12, 3.2, "arXiv:1506.06052", {"t0": "2.7984(9)", "charge_squared": "1.617(6)"}),
)
_SUSCEPTIBILITIES = "topological_susceptibility", "polyakov_susceptibility"


def published(jobs: Jobs) -> list[Row]:
    rows = []
    for beta, extent, flow, source, values in _PUBLISHED:
        theory, spacing = gd.Theory("su3", [jobs.size(extent, 6)] * 4, beta), 20 if flow else 5
        ensemble = gd.open_source(jobs.heat_bath(theory, jobs.size(80, 6), 2, 400, spacing))
        found = measure_source(ensemble, Backend(), flow, None, 1, potential=not flow)
        if found.potential is not None:
            jobs.save(f"potential_{beta:g}", potential_figure(found.potential))
        for name, value in values.items():
            ours = found.estimates[name]
            row = {
                "beta": beta,
                "lattice": theory.lattice,
                "configurations": len(ensemble),
                "observable": name,
            }
            rows.append(
                row
                | {"ours": [ours.mean, ours.error], "note": ours.caveat, "theirs": value, "source": source}
            )
    return rows


def speed(jobs: Jobs) -> list[Row]:
    """The flow of one configuration to t = 11, with its measurements, in fixed and in adaptive steps."""
    source, rows = (
        gd.open_source(jobs.heat_bath(gd.Theory("su3", [jobs.size(16, 4)] * 4, 6.0), 1, 1, 200, 1)),
        [],
    )
    measure_source(source, Backend(), 1.5, None, 1)  # compiles
    for step in (0.02, 0.1, None):
        start = time.process_time()
        found = measure_source(source, Backend(), 11, step, 1).estimates
        values = {name: found[name].mean for name in ("t0", "w0", "topological_charge")}
        rows.append({"step": step or "auto", "cpu_seconds": time.process_time() - start} | values)
    return rows


def errors(jobs: Jobs) -> list[Row]:
    """The stated errors beside the scatter of independent chains, whose neighbours are one update apart."""
    chains, theory = jobs.size(32, 2), gd.Theory("su2", [jobs.size(8, 6)] * 4, 2.2)
    links, found = gd.open_source(jobs.heat_bath(theory, chains * jobs.size(96, 6), chains, 50, 1)), []
    for chain in range(chains):
        own = links.read(range(chain, len(links), chains))
        source = gd.open_source(gd.write(jobs.folder / "chain.h5", own, overwrite=True), chains=1)
        found.append(measure_source(source, Backend(), 1.5, None, 1, potential=True).estimates)
    rows = []
    for name in ("t0", "w0", "potential_3", "r0", "string_tension", *_SUSCEPTIBILITIES):
        means, stated = np.array([[each[name].mean, each[name].error] for each in found]).T
        sizes = {"scatter": means.std(ddof=1), "stated_error": np.sqrt(np.mean(stated**2))}
        rows.append({"observable": name, "mean": means.mean(), **sizes})
    return rows


if __name__ == "__main__":
    run_study("scale", __doc__, [published, speed, errors], seed=0)
