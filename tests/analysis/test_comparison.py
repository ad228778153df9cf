import base64
import csv
import hashlib
import itertools
import json
import math
import re
from urllib.parse import unquote

import numpy as np
import pytest
from matplotlib.colors import same_color
from matplotlib.text import Text

from gaugediff.analysis.compare import comparison_text, write_comparison
from gaugediff.analysis.comparison_plots import contest_figures
from gaugediff.analysis.contests import contests
from gaugediff.analysis.differences import Differences
from gaugediff.analysis.errors import Series
from gaugediff.analysis.pages import raster
from gaugediff.analysis.plots import RED
from gaugediff.analysis.report import summarise
from gaugediff.analysis.results import read_results
from gaugediff.analysis.run import Cost, Run
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

THEORY = Theory("su3", "4x4x4x4", 6.0)
MARKUP = '<img src=x onerror=alert(1)> é & "q"'
NOISE = np.random.default_rng(0).normal(size=256)


def save(folder, bias, theory=THEORY, staples=45.0, nats=None, observable="1x1", **config):
    samples, reference = Series({observable: NOISE + bias}), Series({observable: NOISE})
    run = Run(theory, samples, Cost(staples, 0.1), config, reference=reference, nats=nats or {})
    folder.mkdir()
    (folder / "summary.json").write_text(json.dumps(summarise(run)))
    (folder / "report.html").touch()


def contests_in(folder):
    results, _ = read_results(folder)
    return contests(results, Differences(results))


def labels_in(folder):
    (contest,) = contests_in(folder)
    return {run.name: label for run, label in contest.differences.labels(contest.results).items()}


def test_comparison_ranks_runs_and_keeps_names_as_text(tmp_path):
    names = ["=1+1,#?", MARKUP, "diverged"]
    save(tmp_path / names[1], -2.0, seed=0, model={"name": "@SUM(A1)"})
    save(tmp_path / names[0], 0.5, seed=0, model={"name": "conv"})
    save(tmp_path / names[2], np.nan, seed=0)
    page = write_comparison(tmp_path).read_text()
    with (tmp_path / "comparison.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["run"] for row in rows] == ["'" + names[0], *names[1:]]
    assert [row["config.model.name"] for row in rows] == ["conv", "'@SUM(A1)", ""]
    assert "config.seed" not in rows[0]
    assert float(rows[1]["bias_1x1"]) == pytest.approx(-2, abs=0.2)
    assert "<img src=x" not in page
    links = [tmp_path / unquote(link) for link in re.findall(r'href="(.*?)"', page)]
    assert links == [tmp_path / name / "report.html" for name in names]


@pytest.mark.parametrize(
    "text", ['{"raw": ', "[]", '{"summary_version": 1}', '{"summary_version": 99}', None]
)
def test_comparison_names_the_runs_that_it_leaves_out(tmp_path, text):
    save(tmp_path / "good", 0.0)
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / ("summary.json" if text else "config.yaml")).write_text(text or "")
    with pytest.warns(UserWarning, match="broken is left out"):
        assert "<li>broken: " in write_comparison(tmp_path).read_text()


def test_comparison_of_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match="no finished run"):
        write_comparison(tmp_path)
    with pytest.raises(InputError, match="not a folder"):
        write_comparison(tmp_path / "absent")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Four runs, of which the third wins and the last has an unknown cost."""
    folder = tmp_path_factory.mktemp("sweep")
    for job, (name, rate, bias) in enumerate(
        [("a", 0.1, 0.9), ("a", 0.01, 2), ("b", 0.1, 0.1), ("b", 0.01, 0.5)]
    ):
        config = {"model": {"name": name, "width": ord(name)}, "learning_rate": rate, "seed": 0}
        curve = {"val/loss": (np.arange(5.0), bias - np.arange(5.0))}
        save(
            folder / str(job), bias, staples=math.nan if job == 3 else 100 * (10 - job), nats=curve, **config
        )
    return write_comparison(folder)


def test_comparison_says_which_run_won_and_shows_what_was_swept(sweep):
    page = sweep.read_text()
    assert "Run 2 (model=b, learning_rate=0.1) has the lowest objective" in page
    assert "Run 2 has the lowest val/loss" in page
    assert re.findall("<button>(.*?)<", page)[:5] == ["run", "objective", "model", "learning_rate", "verdict"]
    assert page.count(">unknown<") == 1
    assert {"model", "learning_rate", "staple sums a sample", "step"} <= set(re.findall('alt="(.*?)"', page))
    assert f"<h2>{THEORY}</h2>" in page


def test_the_policy_lets_the_one_script_run(sweep):
    page = sweep.read_text()
    (script,) = re.findall("<script>(.*?)</script>", page, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    assert f"script-src 'sha256-{digest}'" in page and "&gt;" not in script


def test_the_text_has_the_table_and_the_winner(sweep):
    theory, headings, *lines = comparison_text(sweep.parent).splitlines()
    assert theory == str(THEORY) and headings.split()[:4] == ["run", "objective", "model", "learning_rate"]
    assert [line.split()[0] for line in lines[:4]] == ["2", "3", "0", "1"]
    assert lines[4].startswith("Run 2 (model=b, learning_rate=0.1) has the lowest objective")


def test_each_theory_has_its_own_winner(tmp_path):
    biases = {(12, "a"): 2.0, (12, "b"): 1.0, (4, "a"): 0.1, (4, "b"): 0.5, (6, "a"): 0.05}
    for (beta, name), bias in biases.items():
        save(tmp_path / f"{name}{beta}", bias, THEORY.at(beta), model={"name": name})
    found = contests_in(tmp_path)
    assert [contest.winner and contest.winner.name for contest in found] == ["a4", None, "b12"]
    page = write_comparison(tmp_path).read_text()
    assert re.findall(r'class="winner">\s*<td data-value="(.*?)"', page) == ["a4", "b12"]
    for text in (page, comparison_text(tmp_path)):
        assert re.findall(r"Run (\S+) \S+ has the lowest objective", text) == ["a4", "b12"]
    labels = contest_figures(found[2])["cost"].axes[0].texts
    assert [label.get_text() for label in labels if same_color(label.get_color(), RED)] == ["model=b"]


def test_unknown_actions_from_other_files_do_not_compete(tmp_path):
    for name in "ab":
        save(tmp_path / name, 0.1, Theory("su3", "8x8", action="unknown"), data={"path": name})
    assert [contest.winner for contest in contests_in(tmp_path)] == [None, None]


def test_doubts_about_a_winner_are_stated(tmp_path):
    save(tmp_path / "0", 0.3, seed=0)
    save(tmp_path / "1", 0.35, observable="2x2", seed=1)
    close, observables = contests_in(tmp_path)[0].remarks()
    assert close.startswith("Run 1 is within two standard errors") and "same observables" in observables


def test_experiments_that_differ_in_everything_are_named_by_their_parts(tmp_path):
    paper = {"model": {"name": "conv"}, "loss": {"weight": "sigma"}, "sampler": {"name": "ode", "steps": 1}}
    own = {part: {"_target_": f"mine.flow.my_{part}", "size": 2} for part in (*paper, "optimizer")}
    own["loss"]["_target_"] = "flow.loss"
    save(tmp_path / "0", 1.0, **paper, optimizer="adam", steps=100, stages=[], observables=["3x3"])
    save(tmp_path / "1", 0.1, **own, steps=200, stages=[{"steps": 5}], observables=[{"_target_": "mine.f"}])
    assert labels_in(tmp_path) == {
        "0": "model=conv\nloss=score_matching\nsampler=ode",
        "1": "model=my_model\nloss=flow\nsampler=my_sampler",
    }
    page = write_comparison(tmp_path).read_text()
    assert re.findall("<button>(.*?)<", page)[2:6] == ["model", "loss", "sampler", "verdict"]
    assert "The runs also differ in optimizer, steps, stages and observables." in page
    assert "<td>[{steps: 5}]</td>" in page


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("model", [{"_target_": "a.Net"}, {"_target_": "b.Net"}]),
        ("checkpoint", [f"outputs/a long name/{job}/checkpoints/last.ckpt" for job in range(2)]),
        ("clip", [0.12345678, 0.12345679]),
        ("seed", [0, 0]),
    ],
)
def test_short_labels_still_tell_runs_apart(tmp_path, key, values):
    for job, value in enumerate(values):
        save(tmp_path / str(job), 0.1, **{key: value})
    labels = labels_in(tmp_path).values()
    assert len(set(labels)) == 2 and all(len(line) <= 24 for label in labels for line in label.split("\n"))


def test_labels_of_points_that_coincide_do_not_overlap(tmp_path):
    for job in range(12):
        save(tmp_path / str(job), 0.1 + (job > 8), seed=job, learning_rate=job % 2, batch_size=job % 3)
    figure = contest_figures(*contests_in(tmp_path))["cost"]
    raster(figure)
    boxes = [Text.get_window_extent(label) for panel in figure.axes for label in panel.texts]
    assert len(boxes) == 16 and all(figure.bbox.contains(*box.max) for box in boxes)
    boxes += [panel.bbox for panel in figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
