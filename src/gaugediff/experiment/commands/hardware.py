"""Where and in which precision a command computes."""

import re

import torch

from gaugediff.experiment.config.schema import Train
from gaugediff.fields.backend import Backend
from gaugediff.problems import InputError, unknown

_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def make_backend(name: str, device: str, dtype: str) -> Backend:
    if dtype not in _DTYPES:
        raise unknown("dtype", dtype, _DTYPES)
    if not re.fullmatch(r"cpu|cuda(:\d+)?", device):
        raise unknown("device", device, ("cpu", "cuda"))
    if device != "cpu" and not torch.cuda.is_available():
        raise InputError("this PyTorch sees no CUDA device: use trainer=cpu or device=cpu")
    if (index := torch.device(device).index) is not None and index >= torch.cuda.device_count():
        raise InputError(
            f"there is no device={device}: PyTorch sees {torch.cuda.device_count()} GPUs, from 0"
        )
    return Backend(name, device, _DTYPES[dtype])


def follow_trainer(draft: Train) -> None:
    """Lightning's names for the device and the precision decide ours."""
    accelerator = draft.trainer.pop("accelerator", None)
    if accelerator not in (None, "auto", "cpu", "gpu", "cuda"):
        raise InputError(f"trainer.accelerator={accelerator} cannot compute with links: take cpu or gpu")
    if accelerator == "cpu":
        draft.device = "cpu"
    elif draft.device == "cpu" and accelerator and (accelerator != "auto" or torch.cuda.is_available()):
        draft.device = "cuda"
    if isinstance(limit := draft.trainer.get("max_time"), str | int) and str(limit).count(":") != 3:
        raise InputError(f"trainer.max_time={limit} must be days:hours:minutes:seconds, as in 00:01:30:00")
    precision = str(draft.trainer.get("precision") or 32)
    if not precision.startswith(("32", "64")):
        raise InputError(f"trainer.precision={precision} is too low for links: use 32 or 64")
    draft.dtype = "complex128" if precision.startswith("64") else draft.dtype
