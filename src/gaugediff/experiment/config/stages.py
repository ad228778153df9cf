"""Further trainings of one run, each given by what it changes of the first."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from gaugediff.experiment.config.layers import assign, leaves
from gaugediff.experiment.config.schema import Train, parse
from gaugediff.problems import InputError

CHANGEABLE = (
    *("lattice", "seed", "chains", "data.train", "data.val", "steps", "epochs", "batch_size"),
    *("optimizer", "scheduler", "learning_rate", "warmup", "clip", "loss"),
)


def stage_settings(first: Train, changes: Any) -> Train:
    if not isinstance(changes, Mapping):
        raise InputError(f"each of stages holds settings, as in {{steps: 500}}, not {changes!r}")
    config, stated = asdict(replace(first, stages=[], init=None)), dict(leaves(changes))
    for part in ("loss", "optimizer", "scheduler"):
        if stated.keys() & {f"{part}.name", f"{part}._target_"}:
            config[part] = {}
    if "steps" in stated:
        config["epochs"] = None
    for key, value in stated.items():
        if key not in CHANGEABLE and key.partition(".")[0] not in CHANGEABLE:
            raise InputError(f"a stage cannot change {key}: choose from {', '.join(CHANGEABLE)}")
        assign(config, key, value)
    return parse(Train, config)
