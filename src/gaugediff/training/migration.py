"""A stopped training of checkpoint format 1, as a checkpoint that a Trainer resumes."""

from typing import Any

import lightning
from lightning.pytorch import Trainer

from gaugediff.training.module import NETWORK


def resumable(content: dict[str, Any], trainer: Trainer, seed: int, epoch_length: int) -> dict[str, Any]:
    """Format 1 has the weights, the optimiser's state and the step, and took one batch a step."""
    step, loop = content["step"], trainer.fit_loop.state_dict()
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
    return content | {
        "pytorch-lightning_version": lightning.__version__,
        "global_step": step,
        "epoch": epoch,
        "loops": {"fit_loop": loop},
        "state_dict": {NETWORK + name: weight for name, weight in content["weights"].items()},
        "optimizer_states": [content["training"]["optimizer"]],
        "lr_schedulers": [{"last_epoch": step}],
        "training": {"batches": step, "seed": seed},
    }
