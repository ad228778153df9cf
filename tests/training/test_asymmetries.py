"""A training learns or reports the symmetries that its action and its data lack."""

import math
import warnings
from itertools import combinations

import pytest
import torch
from checks import quiet_trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn

import gaugediff as gd
from gaugediff.analysis.asymmetries import lacking_in_data
from gaugediff.analysis.invariance import classes_in_theory, classes_without, lacking_in_action
from gaugediff.diffusion.symmetry import Move
from gaugediff.networks.axes import axis_weights, classes_in
from gaugediff.training import EnsembleDataModule, ScoreModule

pytestmark = pytest.mark.filterwarnings("error:the network has", "ignore:::lightning", "ignore:in the chains")

SMALL = {"name": "resnet", "width": 2, "layers": 2}


def loops(links, mu, nu, length=1):
    u = links.unbind(-3)
    side = u[mu] if length == 1 else u[mu] @ u[mu].roll(-1, 1 + mu)
    lower, upper = side @ u[nu].roll(-length, 1 + mu), u[nu] @ side.roll(-1, 1 + nu)
    return (lower * upper.conj()).sum((-2, -1)) / links.shape[-1]


@gd.register("term", "uneven")
def uneven(links, kind="axis", axis=0, strength=1.0):
    d, own = links.shape[-3], links[..., axis, :, :]
    around = [loops(links, axis, nu) for nu in range(d) if nu != axis]
    density = {
        "even": lambda: sum(loops(links, *plane).real ** 2 for plane in combinations(range(d), 2)),
        "axis": lambda: sum(around).real,
        "pairs": lambda: (loops(links, 0, 1) + loops(links, 2, 3)).real,
        "rectangles": lambda: loops(links, 0, 1, 2).real,
        "open": lambda: -sum(around).real.select(1 + axis, -1),
        "flux": lambda: around[0].imag,
        "line": lambda: torch.einsum("...ij,...ji", *own.unbind(1 + axis)).real,
        "mass": lambda: links.diagonal(0, -2, -1).real.pow(2).sum((-2, -1)),
    }[kind]()
    return -strength * density.flatten(1).sum(1)


def theory_with(kind, lattice="4x4x4", group="su2", **settings):
    return gd.Theory(group, lattice, 2.0, {"name": "uneven", "kind": kind, **settings})


def fit(module, links, *callbacks, steps=2, resume=None):
    trainer = quiet_trainer(max_steps=steps, callbacks=list(callbacks))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the data are not of")
        data = EnsembleDataModule(module.theory, links, 0, batch_size=8, seed=0)
    trainer.fit(module, datamodule=data, ckpt_path=resume)
    return trainer


def rough(extents, count, widths, seed=0, group="su2"):
    """Independent links, with a width of their own for each direction or place."""
    group, rng = gd.Theory(group, extents, 1.0).group, torch.Generator().manual_seed(seed)
    like = torch.ones(count, *extents, len(extents), group.n, group.n, dtype=torch.complex64)
    return group.exp(group.gaussian_like(like, rng) * torch.as_tensor(widths)[..., None, None])


@pytest.mark.parametrize(
    ("theory", "classes"),
    [
        (theory_with("even", "4x6x3"), ()),
        (theory_with("axis", "4x4x8", axis=2), (0, 0, 1)),
        (theory_with("axis", "3x4x5", axis=1, strength=1e-3), (0, 1, 0)),
        (theory_with("pairs", "2x3x2x4"), (0, 0, 1, 1)),
        (theory_with("rectangles", "4x6", "u1"), (0, 1)),
        (gd.Theory("su2", "4x4", 2.0, fermions={"kappa": 0.1}), ()),
    ],
    ids=str,
)
def test_an_action_tells_its_axes_on_any_extents(theory, classes):
    assert classes_in_theory(theory) == classes
    assert bool(lacking_in_action(theory)) == bool(classes)


def test_one_difference_sets_both_of_its_axes_apart():
    assert classes_without([Move("rotation", (0, 3))], 4) == (0, 1, 1, 2)


@pytest.mark.parametrize(
    ("theory", "network", "words"),
    [
        (theory_with("open", axis=2), SMALL, "translations along t$"),
        (theory_with("open", axis=1), {"name": "unet", "width": 2, "layers": 1}, "translations along y$"),
        (
            theory_with("flux", "4x4", "u1"),
            {"name": "gated", "layers": 1},
            "reflections of x, t; charge conj",
        ),
        (theory_with("line", "2x4x4"), SMALL, "the centre along x$"),
        (theory_with("mass", "4x4"), SMALL, "gauge transformations$"),
    ],
)
def test_a_symmetry_that_the_action_lacks_is_reported_at_once(theory, network, words):
    with pytest.warns(match=f"the action lacks, so its samples will be biased: {words}"):
        ScoreModule(theory, network, backend="torch")


class Symmetric(nn.Module):
    def __init__(self, by_axis=()):
        super().__init__()
        self.gain, self.force = nn.Parameter(torch.zeros(by_axis)), gd.Theory("su2", "4x4x4", 1.0).force

    def forward(self, t, links):
        return self.force(links) * self.gain[..., None, None]


def test_only_a_users_network_that_is_symmetric_is_reported():
    network = Symmetric()
    with pytest.warns(match="biased: rotations in xy, xt$"):
        ScoreModule(theory_with("axis"), network)
    assert network.gain == 0
    ScoreModule(theory_with("axis"), Symmetric(3))
    with pytest.warns(match=r"the data lack, .* rotations in xy, yt \(the .x1 loop differs"):
        fit(
            ScoreModule(gd.Theory("su2", "4x4x4", action="unknown"), Symmetric()),
            rough((4, 4, 4), 32, [0.5, 0.2, 0.5]),
        )


def test_the_force_of_an_anisotropic_action_is_learned_and_sizes_the_steps(rng):
    theory = theory_with("axis", axis=1, strength=4.0)
    model = ScoreModule(theory, SMALL, seed=0).model
    assert model.size == pytest.approx(4 * 6 / 2) and theory.stiffness == pytest.approx((2 * 6 + 2 * 2) / 2)
    links, optimizer = rough((4, 4, 4), 2, 0.4), torch.optim.LBFGS(model.parameters(), max_iter=25)
    force = theory.force(links)

    def miss():
        optimizer.zero_grad()
        (error := (model.score(0.0, links) - force).norm() ** 2 / force.norm() ** 2).backward()
        return error

    assert optimizer.step(miss) > 0.05 and miss() < 1e-3


def test_data_give_a_network_its_axes_for_good(tmp_path):
    theory, links = gd.Theory("su2", "4x6x4", action="unknown"), rough((4, 6, 4), 64, [0.2, 0.5, 0.5])
    module = ScoreModule(theory, SMALL, seed=0)
    assert not classes_in(module)
    fit(module, links, WeightAveraging()).save_checkpoint(path := tmp_path / "a.ckpt")
    assert classes_in(module) == (0, 1, 1) and all(weight.any() for weight in axis_weights(module))
    for model in (gd.load(path), ScoreModule.load_from_checkpoint(path).model):
        assert torch.equal(model.score(0.3, links[:2]), module.model.score(0.3, links[:2]))
    fit(ScoreModule(theory, SMALL, seed=0), links, WeightAveraging(), steps=3, resume=path)
    names = gd.judge(theory, links[:32], reference=links[32:]).observables
    assert names["plaquette_xt"].mean > names["plaquette_yt"].mean + 0.1


def test_a_training_that_began_without_axes_goes_on_so_and_a_new_one_gets_them(tmp_path, monkeypatch):
    theory, links = theory_with("axis", axis=2), rough((4, 4, 4), 16, 0.4)
    with monkeypatch.context() as earlier:
        earlier.setattr("gaugediff.training.symmetries.lacking_in_action", lambda theory: [])
        fit(ScoreModule(theory, SMALL, seed=0), links).save_checkpoint(path := tmp_path / "a.ckpt")
    with pytest.warns(match="rotations in xt, yt"):
        fit(module := ScoreModule(theory, SMALL, seed=0), links, steps=3, resume=path)
    loaded = gd.load(path).requires_grad_(True)
    assert not classes_in(module) and loaded.size == module.model.size == theory.stiffness
    optimizer = torch.optim.Adam(loaded.parameters(), 0.01)
    fit(module := ScoreModule(theory, loaded, optimizer=optimizer), links)
    assert not classes_in(loaded) and all(weight.any() for weight in axis_weights(module))
    assert {"plaquette_spatial", "plaquette_temporal"} < gd.judge(
        theory, links, reference=0
    ).observables.keys()


@pytest.mark.parametrize(("lattice", "count"), [("24x24x2", 128), ("4x4x8", 1), ("4x4x8", 20)])
def test_isotropic_data_lack_nothing_even_where_their_plaquettes_differ(lattice, count):
    theory = gd.Theory("su2", lattice, 4.0)
    links = gd.generate(
        theory, count, algorithm={"name": "heatbath", "thermalisation": 20, "spacing": 2}, seed=0
    )
    assert lacking_in_data(links, theory.group, theory.lattice.extents) == {}
    if count > 100:  # as if they had equal extents
        assert Move("rotation", (0, 2)) in lacking_in_data(links, theory.group, [4, 4, 4])


def test_a_boundary_shows_in_a_single_configuration():
    widths = torch.full((8, 8, 6, 3), 0.5)
    widths[:, :, 0, :2] = 0  # as for the Schroedinger functional
    links, theory = rough((8, 8, 6), 1, widths), gd.Theory("su2", "8x8x6", action="unknown")
    with pytest.warns(match=r"the data lack, so its samples will be biased: translations along t \([^;]*$"):
        fit(ScoreModule(theory, SMALL), links)


def test_lines_on_windows_cannot_break_the_centre():
    theory, links = gd.Theory("su2", "8x2", action="unknown"), rough((8, 2), 64, 0.2)
    data = EnsembleDataModule(theory, links, 0, batch_size=8, window="6x2", margin=1)
    with pytest.warns(match=r"biased: the centre along x \("):
        quiet_trainer(max_steps=1).fit(ScoreModule(theory.on("6x2"), SMALL), datamodule=data)


def test_a_flux_and_a_sector_of_the_centre_show():
    links, group = rough((8, 8), 32, 0.2, group="u1"), gd.Theory("u1", "8x8", 1.0).group
    assert {move.symmetry for move in lacking_in_data(links, group, [8, 8], centre=True)} == {"centre"}
    links[..., 1, :, :] *= torch.exp(2j * math.pi / 8 * torch.arange(8)).view(8, 1, 1, 1)
    assert {move.symmetry for move in lacking_in_data(links, group, [8, 8])} == {"conjugation", "reflection"}
