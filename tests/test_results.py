"""The page of results follows from the records, and only committed code on main adds a record."""

import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import gaugediff as gd
from studies import jobs, large, page, records, results, rivals
from studies.shipped import SAMPLES


@pytest.fixture(scope="module")
def rendered():
    return page.Page()


def test_the_page_the_readme_and_the_cards_are_current():
    for path, text in page.files().items():
        assert path.read_text("utf-8") == text, f"{path.name} is out of date: run scripts/results --page"


def test_the_readme_repeats_at_most_five_headlines_of_the_page(rendered):
    section = page.README.read_text("utf-8").partition("## Results\n")[2].partition("\n## ")[0]
    headlines = re.findall(r"^- .*", section.replace("docs/results.md#", "#"), re.MULTILINE)
    assert 0 < len(headlines) <= 5
    assert set(headlines) <= set(rendered.text.splitlines())


def test_the_plan_has_the_parts_that_the_page_needs(rendered):
    needed = {name for name in rendered.needed if not name.startswith("refinement/")}
    assert needed | {f"shipped/{name}" for name in SAMPLES} == set(results.PLAN)
    for study, part in (name.split("/") for name in results.PLAN):
        assert part in {*vars(import_module(f"studies.{study.replace('-', '_')}")), *vars(large), *SAMPLES}


def test_each_figure_has_a_record_of_a_whole_run_of_committed_code(rendered):
    assert "not recorded" not in rendered.text
    for name in results.PLAN:
        origin = json.loads((records.RESULTS / f"{name}.json").read_text())["origin"]
        assert origin["command"].removesuffix(" --peer PATH") == "scripts/" + name.replace("/", " --only ")
        assert re.fullmatch("[0-9a-f]{7,}", origin["commit"]) and origin["cpu"]


@pytest.mark.parametrize(("bias", "claim"), [(0.99, "Holds"), (-1.01, "**Does not hold**")])
def test_the_pages_conclusions_and_the_cards_follow_a_new_record(rendered, tmp_path, bias, claim):
    card = rendered.cards["paper_2d_beta12"] | {"status": "biased"}
    card["biases"] = {name: row | {"bias": bias * (name == "2x1")} for name, row in card["biases"].items()}
    records.write(tmp_path / "shipped/paper_2d_beta12.json", {}, {"card": card})
    text, _, cards = page.files(tmp_path).values()
    assert re.search(rf"beta = 12\. \| {abs(bias)} ± \S+ sigma \| {re.escape(claim)} \|", text)
    assert re.search(rf"`paper_2d_beta12` .* {abs(bias)} ± \S+ in 2x1 \|", text)
    assert json.loads(cards)["paper_2d_beta12"]["biases"]["2x1"]["bias"] == bias


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A repository on main, whose studies measure nothing. Returns the parts that were started, in order."""
    (tmp_path / "src").mkdir()
    (tmp_path / "src/code.py").touch()
    monkeypatch.chdir(tmp_path)
    for module, name, value in (
        (records, "ROOT", tmp_path),
        (records, "RESULTS", tmp_path / "records"),
        (gd, "__file__", str(tmp_path / "src/code.py")),
        (page, "files", lambda folder: {}),
        (results, "_busy_cores", lambda: 0.0),
    ):
        monkeypatch.setattr(module, name, value)
    for name in ("AUTHOR_NAME", "AUTHOR_EMAIL", "COMMITTER_NAME", "COMMITTER_EMAIL"):
        monkeypatch.setenv(f"GIT_{name}", "test")
    for words in ("init -b main", "add src", "commit -m code"):
        records.git(*words.split())
    started = []

    def study(command, **_):
        part, out = (command[command.index(option) + 1] for option in ("--only", "--out"))
        started.append(part)
        if part != "slow_modes":
            records.write(Path(out, jobs.code_key(), f"{part}.json"), {"commit": records.commit()}, [])
        return part == "slow_modes"

    monkeypatch.setattr(subprocess, "call", study)
    return started


def test_only_what_is_lacking_is_measured_and_a_fault_ends_no_other_part(checkout, capsys):
    arguments = ["--only", "finish", "cascade/times", "--cores", "1"]
    assert results.main(arguments) == 1 and "finish/slow_modes is not recorded" in capsys.readouterr().err
    assert checkout == ["times", "special_unitary", "abelian", "slow_modes"]
    assert results.main(arguments) == 1 and checkout[4:] == ["slow_modes"]
    assert results.main(["--only", "finish/abelian", "--again"]) == 0 and checkout[5:] == ["abelian"]


@pytest.mark.parametrize("fault", ["with changes", "on main", "cores busy"])
def test_changed_code_a_branch_and_a_busy_machine_give_no_record(checkout, capsys, monkeypatch, fault):
    if fault == "with changes":
        Path("src/new.py").touch()
    elif fault == "on main":
        records.git("checkout", "-b", "other")
        records.git("commit", "--allow-empty", "-m", "more")
    else:
        monkeypatch.setattr(results, "_busy_cores", lambda: 1.0)
    assert results.main(["--only", "cascade/times"]) == 1 and fault in capsys.readouterr().err
    assert results.main(["--only", "cascade/times", "--quick"]) == 0
    assert checkout == ["times"] and not records.RESULTS.exists()


def test_a_study_measures_anew_when_the_code_has_changed(checkout, monkeypatch):
    def part(found):
        return found.kept("numbers", "count", lambda: str(calls.append(0) or len(calls)))

    monkeypatch.setattr(sys, "argv", ["study"])
    calls, counts = [], []
    for code in ("first", "first", "corrected"):
        Path("src/code.py").write_text(code)
        jobs.run_study("study", None, [part], 0)
        counts.append(len(calls))
    assert counts == [1, 1, 2]


def test_a_rival_is_charged_until_its_chains_are_within_the_goal():
    theory = gd.Theory("su3", "4x4", 12.0)
    true = rivals._loops(gd.generate(theory, 1024, algorithm="heatbath", seed=0))
    way = {"start": "hot", "algorithm": {"name": "heatbath"}}
    found = rivals._thermalising(theory, way, 256, true, 100, seed=0)["staples"]
    assert 4 < found <= 40 and rivals._thermalising(theory, way, 256, true, found - 1, seed=0) is None
