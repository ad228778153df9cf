"""The defaults that depend on other settings. Nothing here changes what the last layer has stated."""

from collections.abc import Sequence
from typing import Any

from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.experiment.config.layers import (
    ABSENT,
    LENGTH,
    Layer,
    assign,
    leaves,
    lookup,
    nested,
    start_files,
)
from gaugediff.problems import InputError
from gaugediff.values import spelled_number

_ALIASES = {
    "trainer.max_steps": "steps",
    "trainer.num_nodes": "trainer.nodes",
    "trainer.log_every_n_steps": "log_every",
}
_COUNTED = set(LENGTH[:3])


class Implied:
    """It changes the composed config that it is given."""

    def __init__(self, config: dict[str, Any], layers: Sequence[Layer], catalogue: Catalogue) -> None:
        self.config, self.layers, self.catalogue = config, layers, catalogue
        self.stated = {key for layer in layers for key in (*layer.values, *layer.chosen, *layer.overridden)}

    def completed(self) -> dict[str, Any]:
        config = self.config
        files = start_files(config.get("algorithm")) or lookup(config, "data.path")
        if "coarse" in config or (files and "checkpoint" not in config):
            self._leave_open()
        if "trainer" not in config:
            return config
        if lookup(config, "data.path") and not any("dimension" in x.values | x.chosen for x in self.layers):
            config["dimension"] = None  # a preset's is that of its Monte Carlo
        if config.get("betas") and "beta" not in self.stated:
            config["beta"] = None
        if config.get("init") is not None:
            self._leave_open("model", "schedule", "sampler", "corrector")
        elif "model" not in self.stated:
            self._network()
        if lookup(config, "action.name") == "unknown":
            self._without_action()
        _length(config, self.layers)
        _stages(config, self.layers)
        return config

    def _take(self, group: str, option: str | None) -> None:
        """Another option, or none, for a group that no layer chooses. Its stated settings stay."""
        if group not in self.stated:
            own = {key: x for key, x in leaves(self.config.get(group, {})) if f"{group}.{key}" in self.stated}
            self.config[group] = nested(
                (self.catalogue.file(f"{group}/{option}").values if option else {}) | own
            )

    def _leave_open(self, *groups: str) -> None:
        """A checkpoint or files decide the theory and these groups, where no layer does."""
        self.config |= dict.fromkeys({"group", "dimension", "lattice", "beta"} - self.stated)
        for group in ("action", "fermions", *groups):
            self._take(group, None)

    def _network(self) -> None:
        """The default is for SU(N) on a lattice."""
        group, model = self.config.get("group"), self.config.get("model")
        if self.config.get("dimension") == 0:
            self._take("model", "mlp")
        elif lookup(model, "name") == "conv" and str(group).lower().startswith("u"):
            if "model.channels" not in self.stated:
                self._take("model", "gated")
        elif group is None and model == read_yaml(CONF / "model/conv.yaml")[0]:
            self.config["model"] = {}  # it depends on the group of the files

    def _without_action(self) -> None:
        """The default sampler and loss need the action's force."""
        config = self.config
        if lookup(config, "sampler.name") == "kinetic" and not self.stated & {
            "sampler.stride",
            "sampler.friction",
        }:
            self._take("sampler", "ode")
        if "loss._target_" not in self.stated and lookup(config, "loss.name") in (None, "score_matching"):
            for key, value in {"loss.weight": "sigma", "loss.target": "noise", "batch_size": 16}.items():
                if key not in self.stated:
                    assign(config, key, value)


def stated_names(layers: Sequence[Layer]) -> set[str]:
    """A group that is chosen states its part's name, and one length of the training states them all."""
    names = {_ALIASES.get(key, key) for layer in layers for key in layer.values}
    names |= {f"{group}.name" for layer in layers for group in (*layer.chosen, *layer.overridden)}
    return names | set(LENGTH if names & set(LENGTH) else ())


def _length(config: dict[str, Any], layers: Sequence[Layer]) -> None:
    """Lightning's names become ours. The last layer that gives the training's length cancels the others."""
    for theirs, ours in _ALIASES.items():
        stating = [layer.values for layer in layers if theirs in layer.values or ours in layer.values]
        if (value := lookup(config, theirs, ABSENT)) is not ABSENT:
            if stating and stating[-1].keys() >= {theirs, ours}:
                raise InputError(f"give either {ours} or {theirs}, not both")
            if not stating or theirs in stating[-1]:
                assign(config, ours, None if spelled_number(value) == -1 else value)
            assign(config, theirs, ABSENT)
    for layer in reversed(layers):
        named = {_ALIASES.get(key, key): value for key, value in layer.values.items()}
        if any(spelled_number(named.get(key)) not in (None, -1, ABSENT) for key in _COUNTED):
            if "epochs" not in named:
                config["epochs"] = None
            if "steps" not in named and named.get("epochs") is None:
                config["steps"] = None
            if "trainer.max_epochs" not in named:
                assign(config, "trainer.max_epochs", ABSENT)
            return


def _stages(config: dict[str, Any], layers: Sequence[Layer]) -> None:
    """What a later layer states holds for every stage. Its `init` takes the place of a preset's stages."""
    place = max((k for k, layer in enumerate(layers) if "stages" in layer.values), default=len(layers))
    later = {
        _ALIASES.get(key, key) for layer in layers[place + 1 :] for key in (*layer.values, *layer.chosen)
    }
    later |= _COUNTED if later & _COUNTED else set()
    later |= {"lattice"} if "dimension" in later else set()
    if "init" in later and config.get("init") is not None:
        config["stages"] = []
    if isinstance(stages := config.get("stages"), list) and all(isinstance(stage, dict) for stage in stages):
        config["stages"] = [
            {key: value for key, value in leaves(stage) if not {key, key.partition(".")[0]} & later}
            for stage in stages
        ]
