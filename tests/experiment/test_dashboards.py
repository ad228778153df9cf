import json
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def test_wandb_has_one_offline_run_for_each_job(cli, tiny, summary):
    cli("train", "-m", *tiny("logger=", "learning_rate=0.01,0.02", "monitor.every=6", "hydra.sweep.dir=scan"))
    ids = set()
    for job, rate in enumerate((0.01, 0.02)):
        (path,) = Path(f"scan/{job}/wandb").glob("offline-run-*/*.wandb")
        lines = subprocess.check_output([sys.executable, "-m", "wandb", "leet", "inspect", "--json", path])
        records = [json.loads(line) for line in lines.splitlines()]
        (run,) = [record["run"] for record in records if record["type"] == "run"]
        ids.add(run["run_id"])
        assert (run["run_group"], run["config"]["update"]["learning_rate"]) == ("scan", rate)
        rows = [record["history"]["item"] for record in records if record["type"] == "history"]
        logged = {key: value for row in rows for key, value in row.items()}
        assert {"loss", "loss_by_time/0.4-0.5", "monitor/1x1/reference"} <= set(logged)
        assert (logged["verdict.nrows"], logged["figures/histograms.count"]) == (4, 1)
        assert logged["final/worst_bias"] == pytest.approx(summary(f"scan/{job}")["raw"]["worst_bias"])
    assert len(ids) == 2


def test_tensorboard(cli, tiny):
    cli("train", *tiny("logger=tensorboard", "hydra.run.dir=run"))
    events = EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in events.Scalars("loss")] == [4, 8, 12]
    assert "figures/histograms" in events.Tags()["images"]
    assert b"bias / sigma" in events.Tensors("verdict/text_summary")[0].tensor_proto.string_val[0]
