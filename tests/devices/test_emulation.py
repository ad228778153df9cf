"""The GPU's kernels, run on the host. Most tests take SU(3), so that they share what is compiled."""

import json
import re
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from checks import DOUBLE, assert_in_group, assert_mean, assert_near
from fields.test_backends import OPERATIONS, compare
from hypothesis import given, settings
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lanes import field
from gaugediff.fields.lanes.compiler.formulas import store
from gaugediff.fields.lanes.compiler.launch import Kernel
from gaugediff.fields.lanes.kernels.warps import solving
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.tasks import CHUNK, LAYER_CHUNK, ROW, STREAM, chunk, tasks_in
from gaugediff.fields.lanes.warp_field import TiledWarpField, WarpField
from gaugediff.fields.lattice import Lattice
from gaugediff.montecarlo.heatbath import subgroup_sweep
from gaugediff.physics.dirac import conjugate_gradients
from studies import gpu_kernels
from studies.gpu_jobs import Jobs
from studies.gpu_kernels import ARCHITECTURES, assembled, dry_run, launches, title
from studies.records import RESULTS

EMULATED = Backend("emulated")
FOUR = gd.Theory("su3", "2x4x2x2", 6.0)
WHOLE = [name for name in Jobs.names() if name != "residual_layers"]  # tiles have it, with one channel
ONLY_ON_A_CPU = {
    "basic": {"move", "shift"},
    "leapfrog": {"add_loops", "begin", "kick_and_move"},
    "packing": {"_pack", "_unpack"},
    "plaquettes": {"staples", "staples_backward"},
    "solver": {"_coefficient"},
    "weighted": {"staples"},
}


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(field, "LARGE", 64)
    yield
    field._layout.cache_clear()


class Noting(dict):
    """In place of `WarpField.fused`. It notes what is missing or declines."""

    def __init__(self):
        super().__init__(WarpField.fused)
        self.declined = set()

    def get(self, name):
        def kernel(*arguments, **options):
            result = self[name](*arguments, **options) if name in self else NotImplemented
            self.declined |= {name} if result is NotImplemented else set()
            return result

        return kernel


def assert_right(name, theory, batch, width, made_of_parts=()):
    """Two orders of the threads give the same bits, which are close to torch's in double precision."""
    own, plain = (Jobs(backend, theory, batch, width, 2) for backend in (EMULATED, DOUBLE))
    with patch.object(WarpField, "fused", Noting()) as fused, launches() as started:
        found = own(name)
    assert started and fused.declined <= {"plaquette_update", "joined_layers", *made_of_parts}
    assert all(map(torch.equal, found, own(name)))
    if name in Jobs.RANDOM:
        assert_in_group(found[0], theory.group, 1e-5)
        assert (found[0] - own.u.matrices()).abs().mean() > 0.01
    for first, second in () if name in Jobs.RANDOM else zip(found, plain(name), strict=True):
        assert_near(first, second, 1e-4 if name == "guided_moves" else 1e-5)  # a sum of logs that cancel
    return own


@pytest.mark.parametrize("name", OPERATIONS)
def test_values_agree(name, rng):
    compare(name, SU(3), (3, 4, 2), 35, rng, on=EMULATED)


@settings(max_examples=8)
@given(st.lists(st.integers(2, 4), min_size=2, max_size=4), st.integers(1, 65))
def test_any_lattice_and_batch(extents, batch):
    compare("leapfrog", SU(3), tuple(extents), batch, torch.Generator().manual_seed(batch), on=EMULATED)


@pytest.mark.parametrize("name", WHOLE)
def test_values_and_gradients_agree(name):
    assert type(assert_right(name, FOUR, 35, 4).u) is WarpField


@pytest.mark.parametrize("name", Jobs.names())
@pytest.mark.usefixtures("small_tiles")
def test_values_and_gradients_agree_on_tiles(name):
    """Three configurations of 16 tiles fill one block and a half."""
    jobs = assert_right(name, gd.Theory("su3", "8x8", 6.0), 3, 1, ("nested_layers", "downsample", "upsample"))
    assert isinstance(jobs.u, TiledWarpField)


@pytest.mark.parametrize(("lattice", "batch", "tiles"), [("12x12", 1, 32), ("6x10", 4, 8), ("15x9", 2, 15)])
@pytest.mark.usefixtures("small_tiles")
def test_tiles_that_are_odd_thin_or_leave_lanes_over(lattice, batch, tiles):
    theory = gd.Theory("su3", lattice, 6.0)
    for name in ("methods", "staples", "trajectory", *["hopping", "solver"] * (tiles != 15)):
        links = assert_right(name, theory, batch, 1).u
    assert tiles // 2 < links._tiling.tiles <= tiles
    assert_near(theory.action(subgroup_sweep(links, 1.0, None)), theory.action(links), 1e-5)


@pytest.mark.parametrize("name", ["hopping", "solver"])
def test_the_dirac_operator_of_larger_lattices_agrees(name, monkeypatch):
    monkeypatch.setattr(solving, "FEW_SITES", 0)
    assert_right(name, FOUR, 35, 1)


@pytest.mark.parametrize(
    ("group", "name"),
    [("u1", "gated_layers"), ("u1", "solver"), ("u1", "heat_bath"), ("u2", "trajectory"), ("su2", "hmc")],
)
def test_other_groups_agree(group, name):
    assert_right(name, gd.Theory(group, "2x4", 2.0), 3, 2)


def test_the_solver_counts_its_iterations_and_stops_at_their_limit():
    own, plain = (Jobs(backend, FOUR, 35, sources=2) for backend in (EMULATED, DOUBLE))
    for tolerance, limit in ((1e-3, 100), (0.0, 3)):
        found, expected = (
            conjugate_gradients(x.u, x.psi, 0.1, 1 + 0j, 0, tolerance, limit) for x in (own, plain)
        )
        assert torch.equal(found[1], expected[1])
        assert_near(found[0], expected[0], 1e-5)


@pytest.mark.usefixtures("small_tiles")
def test_each_link_has_noise_of_its_own(rng):
    """On the larger lattice, several links share a generator."""
    for extents, batch in (((64, 40), 17), ((16, 8), 2)):
        links = EMULATED.unit(SU(3), Lattice(extents), batch)
        noise = links.noise(rng).unpack().flatten(0, 3)
        assert len(noise[:, 0].imag.unique(dim=0)) == batch * links.lattice.links
        assert_mean(noise.abs().square().sum((1, 2)), 8)


def test_a_step_that_is_too_long_gives_nan_as_with_torch_on_a_gpu(rng):
    links = EMULATED.haar(SU(3), Lattice((2, 3)), 2, rng)
    moved = links.move(links.noise(rng), torch.tensor([1.0, 1e3])).unpack()
    assert moved[0].isfinite().all() and moved[1].isnan().all()


@Kernel
def _copy_from_the_next(task, out, shift):
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link + shift], out[row, (link + 1) % out.shape[1]])


def test_the_emulation_shows_a_race_and_a_write_out_of_bounds():
    first, second = (torch.arange(64 * 32.0).view(1, 1, 64, 1, 32) for _ in range(2))
    for data in (first, second):
        _copy_from_the_next(64, rows(data), 0)
    assert not torch.equal(first, second)
    with pytest.raises(RuntimeError, match="wrote outside"):
        _copy_from_the_next(64, rows(first), 1)


@Kernel
def _count_visits(task, out, size):
    row, links = chunk(task, out.shape[1], size)
    for link in links:
        store(out[row, link], out[row, link] + 1)


@given(st.integers(1, 5000), st.sampled_from([CHUNK, LAYER_CHUNK, STREAM, ROW]))
def test_the_tasks_of_a_row_visit_each_link_once(count, size):
    data = torch.zeros(2, 1, count, 1, 32)
    _count_visits(2 * tasks_in(data, count, size), rows(data), size)
    assert (data == 1).all()


def test_each_fusable_function_has_a_kernel():
    text = "".join(path.read_text() for path in Path(gd.__file__).parent.rglob("*.py"))
    assert set(re.findall(r"^@fusable\ndef (\w+)", text, re.MULTILINE)) == set(WarpField.fused)


@pytest.fixture(scope="module")
def programs():
    """One version of each kernel, and of the layer's for each shape."""
    started = dry_run("2x4x2x2", 35, WHOLE)
    with patch.object(solving, "FEW_SITES", 0):
        started += dry_run("2x4x2x2", 35, ["solver"])
    return {gpu_kernels.row_of(program): program for program, _ in started}


def test_each_kernel_is_run_here_and_is_in_the_table(programs):
    bodies = {
        kernel._body
        for name, module in sys.modules.items()
        if name.startswith("gaugediff.fields.lanes.kernels.")
        for kernel in vars(module).values()
        if isinstance(kernel, Kernel)
    }
    left = {
        (body.__module__.partition("kernels.")[2], body.__name__)
        for body in bodies - {x.body for x in programs.values()}
    }
    assert left == {(module, name) for module, names in ONLY_ON_A_CPU.items() for name in names}
    listed = {
        row["kernel"] for row in json.loads((RESULTS / "gpu-kernels/resources.json").read_text())["found"]
    }
    assert programs.keys() <= listed, "on main, run scripts/results --again --only gpu-kernels"


@pytest.mark.skipif(not shutil.which("ptxas"), reason="NVIDIA's ptxas is not installed")
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_each_kernel_assembles_and_spills_nothing(programs, architecture):
    assert not [row for row, program in programs.items() if assembled(program, architecture).spills]


@pytest.mark.parametrize(("lattice", "batch"), [("4x4x4x4", 32), ("16x16x16x16", 1)])
def test_the_main_kernels_have_500_warps(lattice, batch):
    """A sweep cannot have them on the small lattice, where only 4096 links are updated at a time."""
    names = ["staples", "hmc", "flow", "layers", "solver", *["guided_moves"] * (batch == 1)]
    few = {title(program) for program, warps in dry_run(lattice, batch, names) if warps < 500}
    assert few <= {"warps.solving._add_up", "warps.solving._coefficient"}  # the ends of sums


def test_the_library_takes_the_backend():
    links = gd.hmc(
        SU(3).haar((3, 2, 4, 2), torch.Generator().manual_seed(0)), beta=3, trajectories=1, backend="emulated"
    )
    found, expected = (gd.measure(links, backend=name) for name in ("emulated", "torch"))
    torch.testing.assert_close({**found}, {**expected}, rtol=0, atol=1e-5)
    for wrong in (Backend("emulated", "cuda"), Backend("emulated", dtype=torch.complex128)):
        with pytest.raises(gd.InputError, match="on cpu in single precision"):
            wrong.resolve(SU(3))
