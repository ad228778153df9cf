"""Writes docs/models.md from the records of the shipped models."""

from collections.abc import Mapping
from pathlib import Path

from gaugediff.experiment.commands.models import Record, read_records, worst_bias
from studies.jobs import LOOPS
from studies.markdown import table

PAGE = Path(__file__).parents[1] / "docs/models.md"

_TEXT = """\
# The shipped models

<!-- Written by `python -m studies.models_page`. -->

These trained models come with the package. `gaugediff models` lists them in the terminal.

```sh
gaugediff sample checkpoint=su3_2d_beta6 out=samples.h5    # in Python: gd.load("su3_2d_beta6").sample(64)
```

The **cost** is that of one sample, in staple sums. One staple sum is the work of one Wilson force, and an
HMC trajectory takes 15. The **bias** of an observable is the distance of its mean from the true mean, in
sigma: the true standard deviation of that observable over configurations. The table gives the worst bias
among all the [measured observables](#what-was-measured), with its standard error.

{models}
A * marks a model in which the [verdict](verdict.md#the-verdict) found no significant bias. Its figure
is then the largest of several statistical errors, and says how well the samples could test the model. The
`exact` sampler gives weighted samples, and its means are taken with those weights.

A cascade's figure includes any significant [grid of its blocks](cascade.md#the-grid-of-the-blocks).

The `paper_` models follow the recipe of [the paper](paper.md). [accuracy.md](accuracy.md) has more
measurements of the SU(3) models, [cascade.md](cascade.md) of the cascades, [theories.md](theories.md) of
those for U(N) and for many couplings, and [fermions.md](fermions.md) of those with two flavours.

## What was measured

Each model ran its own sampler on its own lattice, with no Monte Carlo finish. A model for many couplings ran
at the beta that is named first. The seed had no part in training or tuning any model.

Samplers are tuned on the observables of a run's default verdict, above all on the four smallest loops. The
others show whether the accuracy carries over. The cascades are [tuned](cascade.md#tuning-the-sampler) on the
larger loops too, and on the flowed plaquette, which is close to `flowed_energy`.

| Observables | Models | In the default verdict |
| --- | --- | --- |
| The four Wilson loops `1x1`, `2x1`, `3x1` and `2x2` | all | yes |
| The larger loops `3x2` and `3x3` | all | no |
| `polyakov_abs`, the modulus of the Polyakov loop | all | only in four dimensions |
| `flowed_energy`, the energy at Wilson flow time 0.5, or 2 on 8^4 | in four dimensions | no |
| `topological_charge` and `charge_squared` | U(N) | yes |
| `polyakov_real`, `condensate`, and the pion's correlator and mass | with fermions | yes |

The true value is exact where [a formula exists](verdict.md#exact-results), as for the loops of two
dimensions without fermions. Elsewhere it comes from independent Monte Carlo chains, whose error is part of
the standard error.

{measurements}
`scripts/shipped` measures all of this again and rewrites this page. `scripts/shipped --only su3_2d_beta6`
does that for one model.
"""


def _model(name: str, record: Record) -> list[object]:
    corrector = "" if record["corrector"] == "none" else f"; corrector {record['corrector']}"
    parts = [record["theory"], record["network"], record["sampler"] + corrector]
    command = f"`python train.py experiment={name}`"
    return [f"`{name}`", *parts, f"{record['staples']:.0f}", worst_bias(record), command]


def _measurement(name: str, record: Record) -> list[object]:
    effective, reference = record["effective_samples"], record["reference"]
    return [
        f"`{name}`",
        record["seed"],
        record["samples"] if effective is None else f"{record['samples']}, worth {effective:.0f} unweighted",
        f"{reference['configurations']} ({reference['algorithm']})",
        worst_bias(record, LOOPS),
        worst_bias(record, [key for key in record["biases"] if key not in LOOPS]),
    ]


def page(records: Mapping[str, Record]) -> str:
    models = [
        "Model",
        "Theory",
        "Network",
        "Sampler",
        "Staple sums",
        "Worst bias (sigma)",
        "To train it again",
    ]
    measured = ["Model", "Seed", "Samples", "Monte Carlo configurations"]
    measured += ["Worst of the four loops (sigma)", "Worst of the others (sigma)"]
    return _TEXT.format(
        models=table(models, [_model(*item) for item in records.items()]),
        measurements=table(measured, [_measurement(*item) for item in records.items()]),
    )


if __name__ == "__main__":
    PAGE.write_text(page(read_records()), encoding="utf-8")
