"""Inside a SLURM job: finding a run again after a requeue, and asking for one."""

import os
import shutil
import subprocess

from gaugediff.experiment.console import say


def job_id() -> str | None:
    """As `scontrol` takes it. It stays the same when the job is requeued."""
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def was_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def tasks() -> int | None:
    """How many copies of this command were started. An interactive shell starts one, whatever it reserved."""
    if "SLURM_NTASKS" not in os.environ:
        return None
    interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return 1 if interactive else int(os.environ.get("SLURM_STEP_NUM_TASKS", os.environ["SLURM_NTASKS"]))


def requeue() -> None:
    """After the warning of the time limit, as Lightning would. The first task asks."""
    job, program = job_id(), shutil.which("scontrol")
    if (
        job
        and program
        and os.environ.get("SLURM_PROCID", "0") == "0"
        and os.environ.get("LOCAL_RANK", "0") == "0"
    ):
        failed = subprocess.run([program, "requeue", job], check=False).returncode
        say(f"job {job} could not be queued again" if failed else f"job {job} is queued again")
