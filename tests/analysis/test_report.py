import json
import re
from dataclasses import replace

import numpy as np
import pytest

from gaugediff.analysis.costs import cost_sentence, costs
from gaugediff.analysis.errors import Series
from gaugediff.analysis.naming import parts_sentence
from gaugediff.analysis.pages import cells, raster
from gaugediff.analysis.plots import add_legend, panels, without_outliers
from gaugediff.analysis.report import figures, summarise, write_report
from gaugediff.analysis.run import Cost, Finish, Run, Trace
from gaugediff.analysis.tables import milliseconds
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.montecarlo.relaxation import Relaxation
from gaugediff.physics.exact import exact_mean, exact_spread
from gaugediff.physics.theory import Theory

THEORY = Theory(SU(3), Lattice((16, 16)), 6.0)
MEAN, SIGMA = exact_mean(THEORY, "1x1"), exact_spread(THEORY, "1x1")
MARKUP = '<img src=x onerror=alert(1)> é & "q"'


def plaquettes(bias, size=256):
    return MEAN + SIGMA * (bias + np.random.default_rng(0).normal(size=size))


@pytest.fixture
def run():
    times = np.linspace(0, 1, 5)
    trace = Trace(times, {"1x1": (1 - times[:, None]) * plaquettes(0)})
    approach = np.stack([plaquettes(bias, 100) for bias in (-20, -5, -0.3, 0)])
    return Run(
        THEORY,
        Series({"1x1": plaquettes(1.0)}),
        Cost(45, 0.002),
        config={"model": {"name": MARKUP}, "seed": 0},
        finished=Finish(Series({"1x1": plaquettes(0)}), 5, 0.8, Cost(75, 0.001)),
        reference=Series({"1x1": plaquettes(0)}),
        monte_carlo={"algorithm": "hmc", "staples_per_sample": 90.0, "seconds_per_sample": 0.0005},
        forward=trace,
        reverse=trace,
        relaxation=Relaxation(15.0 * np.arange(4), 1e-4 * np.arange(4), {"1x1": approach}),
        loss={"training": (np.arange(3), np.array([3.0, 2.0, 1.5]))},
    )


def test_report_is_self_contained_and_agrees_with_the_summary(run, tmp_path):
    summary = write_report(run, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert (summary["raw"]["status"], summary["finished"]["status"]) == ("biased", "consistent")
    assert summary["raw"]["sentence"] in page and summary["finished"]["sentence"] in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"} and page.count("<figure>") == 4
    assert page.index(summary["raw"]["sentence"]) < page.index("<table")
    assert "<img src=x" not in page and "&lt;img src=x" in page
    assert summary["config"]["model"]["name"] == MARKUP


def test_costs_stand_beside_monte_carlo(run):
    rows = costs(run)
    assert {key: row.trajectories for key, row in rows.items()} == {
        "samples": 3,
        "finished": 8,
        "monte_carlo": 6,
        "hot_start": 2,
    }
    assert "staple sums, the sampler is 2.0 times cheaper" in cost_sentence(rows)
    assert "seconds, Monte Carlo is 4.0 times cheaper" in cost_sentence(rows)


def test_weighted_samples_are_charged_for_those_that_do_not_count(run):
    log_weights = np.where(np.arange(1024) % 4 == 0, 0.0, -100.0)
    summary = summarise(replace(run, samples=Series({"1x1": plaquettes(0, 1024)}, log_weights)))
    assert summary["raw"]["weights"]["effective_fraction"] == pytest.approx(0.25)
    assert summary["cost"]["effective"]["staples"] == pytest.approx(180)


def test_reverse_points_are_drawn_at_their_diffusion_times(run):
    bars = figures(run)["diffusion"].axes[0].containers
    (line,) = (bar.lines[0] for bar in bars if bar.get_label() == "reverse process")
    np.testing.assert_allclose(line.get_ydata(), (1 - run.reverse.times) * plaquettes(0).mean())


def test_matrix_model_shows_its_exact_density():
    angles = np.random.default_rng(0).normal(size=(64, 2))
    samples = Series({"trace": np.cos(angles).mean(1)})
    run = Run(Theory(SU(2), MATRIX, 6.0), samples, Cost(0, 1e-5), eigenangles={"samples": angles})
    (curve,) = figures(run)["eigenangles"].axes[0].lines
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1)


def test_a_diverged_run_still_gets_its_report(tmp_path):
    write_report(Run(THEORY, Series({"1x1": np.full(32, np.nan)}), Cost(45, 0.1)), tmp_path)
    assert "cannot be trusted" in (tmp_path / "report.html").read_text()


def test_the_hot_start_is_called_hmc_whatever_made_the_reference(run):
    rows = costs(replace(run, monte_carlo={**run.monte_carlo, "algorithm": "heatbath"}))
    assert rows["hot_start"].label.startswith("HMC") and rows["monte_carlo"].label.startswith("Heat bath")


def test_a_report_names_the_users_own_parts_and_draws_their_loss(run, tmp_path):
    config = {part: {"_target_": f"mine.{part}"} for part in ("model", "sampler", "loss")}
    config["sampler"]["steps"], config["stages"] = 30, [{"steps": 5}]
    curve, empty = (np.arange(3.0), np.array([3.0, 2.0, 1.5])), (np.array([]), np.array([]))
    curves = {"val/loss": empty, "train/loss": curve, "val/own_loss": curve}
    own = Run(
        THEORY, run.samples, run.cost, config, nats=curves, loss={"training": empty}, loss_by_time=empty
    )
    drawn = figures(own)["loss"]
    assert {panel.get_title(): panel.get_ylabel() for panel in drawn.axes} == dict.fromkeys(
        ("train/loss", "val/own_loss"), "the loss's own units"
    )
    write_report(own, tmp_path, {"loss": drawn})
    page = (tmp_path / "report.html").read_text()
    assert "Network: mine.model. Sampler: mine.sampler, 30 steps. Loss: mine.loss." in page
    assert "<td>[{steps: 5}]</td>" in page and "val/loss has fixed data" not in page


@pytest.mark.parametrize("loss", [{"target": "blend"}, {"name": "score_matching"}])
def test_the_built_in_loss_is_in_nats(run, loss):
    config = {"model": {"name": "unet"}, "sampler": {"name": "ode", "steps": 1}, "loss": loss}
    config["corrector"] = {"name": "none"}
    assert parts_sentence(config) == "Network: unet. Sampler: ode, 1 step. Loss: score_matching."
    plain = Run(THEORY, run.samples, run.cost, config, nats={"train/loss": run.loss["training"]})
    assert figures(plain)["loss"].axes[0].get_ylabel() == "nats"


def test_histograms_leave_out_far_outliers_only():
    bulk = np.linspace(-1, 1, 101)
    values, beyond = without_outliers([np.append(bulk, [4, 1e3, -50])])
    assert (beyond, values.min(), values.max()) == (2, -1, 4)
    assert without_outliers([bulk, bulk[::10] + 100])[1] == 0  # a whole ensemble is a bias, and no outlier
    assert without_outliers([np.append(np.zeros(100), 1)])[1] == 0  # a rare value, where all others agree


@pytest.mark.parametrize(("title", "tick"), [("b", "a_long_name_of_mine"), ("a_very_long_title_" * 3, "2x1")])
def test_every_label_is_inside_the_cell_that_a_page_cuts_out(title, tick):
    figure, axes = panels(["a", title], "step")
    axes[0].plot([0, 20000], [-12345.25, -12345.5], label="a curve")
    axes[0].ticklabel_format(useOffset=False)
    axes[0].set_ylabel("nats")
    axes[1].set_yticks([0, 1], [tick, "1x1"])
    raster(add_legend(figure))
    for panel, cell in zip(axes, cells(figure), strict=True):
        assert all(cell.contains(*corner) for corner in panel.get_tightbbox().corners())
        assert not cell.fully_overlaps(figure.legends[0].get_window_extent())
        assert all(figure.bbox.contains(*corner) for corner in cell.corners())
    left, right = cells(figure)
    assert left.x1 < right.x0 and (left.y0, left.y1) == (right.y0, right.y1)


def test_milliseconds_have_two_digits_and_no_exponent():
    assert [milliseconds(seconds) for seconds in (1.42, 0.0154, 2.24e-4, 3e-8)] == [
        "1400",
        "15",
        "0.22",
        "0.00003",
    ]
