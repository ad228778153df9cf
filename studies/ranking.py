"""Whether val/loss ranks models of one theory as their effective sample sizes do."""

import numpy as np
from scipy.stats import spearmanr

from gaugediff.analysis.tables import with_error
from studies.jobs import Jobs
from studies.markdown import table

_MODELS: dict[str, dict[str, object]] = {
    "`resnet`, 1 layer": {"model": "resnet", "model.layers": 1},
    "`resnet`, 2 layers of width 2": {"model": "resnet", "model.layers": 2, "model.width": 2},
    "`conv`, 1-2-1": {"model": "conv", "model.channels": "[2]"},
    "`conv`, 1-2-4-4-1": {"model": "conv", "model.channels": "[2,4,4]"},
    "`loopnet`, 1 layer": {"model": "loopnet", "model.layers": 1},
    "`loopnet`, 3 layers of width 2": {"model": "loopnet", "model.layers": 3, "model.width": 2},
    "`loopnet`, 3 layers of width 2, `loss.times=importance`": {
        "model": "loopnet",
        "model.layers": 3,
        "model.width": 2,
        "loss.times": "importance",
    },
}
_SHARED = {
    "lattice": "8x8",
    "beta": 6,
    "algorithm": "heatbath",
    "monitor.every": 0,
    "diagnostics": "false",
    "test": 0,
}
_SAMPLING = {"sampler": "exact", "sampler.steps": 300, "samples": 1024}


def ranking(jobs: Jobs) -> str:
    found = []
    for place, (label, model) in enumerate(_MODELS.items()):
        run = jobs.train(f"ranking_{place}", _SHARED | _SAMPLING | {"steps": 600} | model)
        assert run.verdict.weights is not None and run.samples.log_weights is not None
        found.append(
            (run.nats["val/loss"][1][-1], label, run.verdict.weights, np.var(run.samples.log_weights))
        )
    found.sort(key=lambda row: row[0])
    rows = [
        [
            label,
            f"{loss:.3f}",
            with_error(100 * w.effective_fraction, 100 * w.effective_fraction_error),
            f"{spread:.2f}",
        ]
        for loss, label, w, spread in found
    ]
    agreement = spearmanr([-row[0] for row in found], [row[2].effective_fraction for row in found]).statistic
    headings = ["Network", "`val/loss`", "ESS (%)", "Variance of the log weights"]
    return f"{table(headings, rows)}\nSpearman's rank correlation is {agreement:.2f}.\n"
