"""The observables of an automatic finish against its updates."""

import numpy as np
from matplotlib.figure import Figure

from gaugediff.analysis.plots import BLUE, GREEN, RED, add_legend, panels
from gaugediff.analysis.run import Finish
from gaugediff.analysis.tables import with_error


def finish_figure(finish: Finish, label: str) -> Figure:
    """Distances from the last mean, on a scale that shows both a hot start and a tenth of a sigma."""
    assert finish.convergence is not None
    rows = finish.convergence.observables
    curves = [(f"from {label}", finish.convergence, GREEN, "o")] + [
        (f"from a {start} start", rival.convergence, {"cold": BLUE, "hot": RED}[start], ".")
        for start, rival in finish.rivals.items()
        if rival.convergence
    ]
    titles = [name if row.state == "settled" else f"{name}, {row.state}" for name, row in rows.items()]
    figure, axes = panels(titles, "updates")
    most = max(found.updates for _, found, *_ in curves)
    for panel, (name, last) in zip(axes, rows.items(), strict=True):
        unit = last.sigma if last.sigma > 0 else 1.0
        panel.axhline(0, color="0.3", lw=0.8, ls=":")
        for words, found, colour, marker in curves:
            row = found.observables[name]
            points = np.array([found.looks, row.means, row.errors])
            updates, means, errors = points[:, np.isfinite(points[1])]
            bars = updates, (means - last.means[-1]) / unit, errors / unit
            panel.errorbar(*bars, fmt=f"{marker}-", color=colour, ms=4, lw=0.9, label=words)
        panel.set_xscale("symlog", linthresh=1, linscale=0.3)
        panel.set_yscale("symlog", linthresh=1)
        panel.set_xlim(-0.3, 1.3 * most)
        low, high = panel.dataLim.intervaly
        panel.set_ylim(min(1.5 * low, -1.2), max(1.5 * high, 1.2))
        ticks = [0, *(4**k for k in range((most.bit_length() + 1) // 2))]
        panel.set_xticks(ticks, list(map(str, ticks)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
        final = with_error(last.means[-1], last.errors[-1])
        panel.set_ylabel(f"{'sigmas' if last.sigma > 0 else 'distance'} from {final}")
    return add_legend(figure)
