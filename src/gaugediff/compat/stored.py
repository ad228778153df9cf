"""What earlier releases stored, as this one would have stored it. Everything here works on plain values."""

from collections.abc import Mapping, Sequence
from typing import Any

Stored = Mapping[str, Any]

# Seeds and names.

YIELDING = {
    ("observable", "clover_energy"),  # free up to 0.3
    ("observable", "polyakov_imag"),
    ("network", "cascade"),
    ("loss", "cascade"),
    ("sampler", "cascade"),
}
"""Parts of ours whose names a user's plugin may have taken before, and then keeps."""


def has_short_seed(stream: Sequence[int | str]) -> bool:
    """0.1 gave every random stream a seed of 32 bits. The first of each numbered family keep theirs."""
    first, *rest = [part for part in stream if not isinstance(part, str)] or [0]
    return 0 <= first < 2048 and not any(rest)


# Checkpoints.


def checkpoint(content: Stored) -> dict[str, Any]:
    """0.1 had no `plugins`, 0.2 no `betas` and 0.4 no `states`. A cascade of 0.4 did not relax."""
    content = {"plugins": {}, "betas": [], "states": {}, **content}
    sampler = content.get("sampler")
    if content.get("version", 4) < 4 and isinstance(sampler, dict) and sampler.get("name") == "cascade":
        content["sampler"] = {"relax_steps": 0} | sampler
    return content


def plugins_in(config: Stored) -> str:
    """0.1 noted the plugins of a training, and not which of them defines a part."""
    plugins = config.get("plugins")
    return ",".join(map(str, plugins)) if isinstance(plugins, list) else ""


def lacks_trainer_state(content: Stored) -> bool:
    """0.1 kept only the weights, the optimiser's state and the step, and took one batch a step."""
    return content.get("version") == 1


def trainer_state(content: Stored, loop: dict[str, Any], seed: int, epoch_length: int) -> dict[str, Any]:
    """The entries that a Trainer needs to resume such a checkpoint. `loop` is the state of a new fit loop."""
    step = content["step"]
    epoch, batch = divmod(step - 1, epoch_length)
    # As Lightning has them at the end of a batch, which it has not yet counted as completed.
    for counter, total, current in (
        ("epoch_loop.batch_progress", step, batch + 1),
        ("epoch_progress", epoch + 1, epoch + 1),
    ):
        for scope, count in (("total", total), ("current", current)):
            processed = count - (counter == "epoch_progress")
            loop[counter][scope] = {
                "ready": count,
                "started": count,
                "processed": processed,
                "completed": count - 1,
            }
    loop["epoch_loop.batch_progress"]["is_last_batch"] = batch + 1 == epoch_length
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = step - 1
    steps = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]
    steps["total"] = {"ready": step, "completed": step}
    return {
        "pytorch-lightning_version": "2.6.0",  # whose layout this is
        "global_step": step,
        "epoch": epoch,
        "loops": {"fit_loop": loop},
        "state_dict": {f"model.network.{name}": weight for name, weight in content["weights"].items()},
        "optimizer_states": [content["training"]["optimizer"]],
        "lr_schedulers": [{"last_epoch": step}],
        "callbacks": {"LossLog": {"unlogged": content["training"]["unlogged"]}},
        "training": {"batches": step, "seed": seed},
    }


# Run directories.


def predates_validation(config: Stored) -> bool:
    """A training of 0.1 goes on without validation, and on all its data."""
    return config["command"] == "train" and "val_every" not in config


def predates_tuning(config: Stored) -> bool:
    """A training of up to 0.5 goes on without tuning its sampler."""
    return "tune" not in config


def run_config(config: Stored) -> dict[str, Any]:
    """A run's config.yaml. Up to 0.2, every theory had Wilson's action and no fermions."""
    if config["command"] != "train":
        return dict(config)
    data = {"data": config["data"] | {"val": 0}} if predates_validation(config) else {}
    return {"action": {"name": "wilson"}, "fermions": {"name": "none"}, **config, **data}


def settings(command: str, config: Stored) -> dict[str, Any]:
    """A stored config, with the settings that its release did not have, at the values that it ran with."""
    evaluation = {
        "lag": False,  # absent in 0.1
        "reference": None,  # up to 0.2
        "finish_with": "hmc",  # up to 0.3
        "finish_limit": 1024,  # up to 0.5
    }
    training: dict[str, Any] = {
        **{"scheduler": "one_cycle", "init": None, "val_every": 100},  # 0.1
        "betas": [],  # up to 0.2
        "stages": [],  # up to 0.3
        "tune": 0.0,  # up to 0.5
    }
    sampling: dict[str, Any] = {"model": {}, "beta": None}  # 0.1, and up to 0.2
    return {**{"train": evaluation | training, "sample": evaluation | sampling}.get(command, {}), **config}


def compared_config(config: dict[str, Any], now: Stored) -> dict[str, Any]:
    """A training of 0.1, as it compares with the settings `now`. Every logger then had wandb's settings."""
    logger = now["logger"] if now["logger"].items() <= config["logger"].items() else config["logger"]
    return config | {"data": config["data"] | {"val": now["data"]["val"]}, "logger": logger}


def staples_in(summary: Stored) -> float | None:
    """0.1 wrote a cost of 0 and a caveat where the work was not counted."""
    return None if "caveat" in summary["facts"] else summary["cost"]["samples"]["staples"]


# Markov chains.


def holds_all_chains(state: Stored) -> bool:
    """Up to 0.4, a stopped `generate` had one process, and kept its links within the state."""
    return "links" in state


def chain_state(state: Stored, chains: int, links: int, pilots: Stored) -> Stored:
    """Up to 0.4, only thermalised chains were saved, with means as totals. Each has `links` links."""
    if "rngs" in state:
        return state
    plan, means = state["plan"], state["totals"]
    found = {key: plan[key] for key in ("tau_int", "frozen_charge") if key in plan}
    return {
        "links": state["links"],
        "rngs": [state["rng"]],
        "divisions": 0,
        "updates": plan["thermalisation"] + means["draws"] * plan["spacing"],
        "tuning": {key: state[key] for key in ("step_size", "shift", "splitting") if key in state},
        "pilots": {**pilots, "finding": (plan["tau_int"], True)},
        "plan": {"thermalisation": plan["thermalisation"], "spacing": plan["spacing"], "found": found},
        "totals": {
            "thermalising": plan["thermalisation_staples"] * (chains * links),
            "staples": means["staples"] * (chains * links),
            "seconds": means["seconds"] * chains,
            "accepted": means["accepted"] * chains * plan["spacing"],
        },
    }
