"""Optional dependencies."""

from importlib.metadata import PackageNotFoundError, distribution

from gaugediff.problems import InputError

_PACKAGES = {
    "optuna": "hydra-optuna-sweeper",
    "slurm": "hydra-submitit-launcher",
    "tensorboard": "tensorboard",
}


def require_extra(extra: str) -> None:
    try:
        distribution(_PACKAGES[extra])
    except PackageNotFoundError:
        raise InputError(
            f"this needs the extra '{extra}': run pip install '.[{extra}]' in the source folder, "
            f"or pip install {_PACKAGES[extra]}"
        ) from None
