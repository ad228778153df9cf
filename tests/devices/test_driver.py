"""The tuned kernels on the pretend GPU, through the pretend driver."""

import sys
from functools import partial
from unittest.mock import patch

import pytest
import torch
from checks import scrambled_model
from pretend_driver import Driver, bindings, gpu_with_driver

import gaugediff as gd
from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.fields import selftest
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lanes import field
from gaugediff.fields.lanes.compiler import driver
from gaugediff.fields.lanes.warp_field import WarpField
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from studies.gpu_jobs import Jobs

CUDA, EMULATED = Backend("auto", "cuda:1"), Backend("emulated")
FOUR = gd.Theory("su3", "2x4x2x2", 6.0)


@pytest.fixture
def gpu():
    with gpu_with_driver() as device:
        yield device


@pytest.mark.parametrize("tiles", [False, True], ids=["whole", "tiles"])
def test_each_job_gives_the_bits_of_the_emulation_with_no_upload_or_wait(tiles, monkeypatch):
    monkeypatch.setattr(field, "LARGE", 64 if tiles else field.LARGE)
    case = (gd.Theory("su3", "8x8", 6.0), 3, 1, 2) if tiles else (FOUR, 35, 4, 2)
    names = [name for name in Jobs.names() if tiles or name != "residual_layers"]
    expected = list(map(Jobs(EMULATED, *case), names))
    with gpu_with_driver() as gpu:
        jobs = Jobs(CUDA, *case)
        for name, results in zip(names, expected, strict=True):
            found = []
            counts = gpu.count(lambda name=name, found=found: found.append(jobs(name)))
            # The solver takes up to two bursts, and then tells the host its iterations.
            assert counts["uploads"] == 0 and counts["waits"] <= 3 * (name == "solver"), name
            assert all(
                x.is_cuda and torch.equal(x.cpu(), y) for x, y in zip(found[1], results, strict=True)
            ), name
        assert gpu.used == {1}


@pytest.mark.parametrize("sampler", ["ode", "kinetic", "exact", None])
def test_samplers_and_training_neither_upload_nor_wait(sampler, gpu):
    model = scrambled_model(FOUR, {"name": "conv", "channels": [4, 4]}, CUDA, 0.05)
    links = CUDA.haar(FOUR.group, FOUR.lattice, 3, rng := generator(0, device=CUDA.device))

    def training():
        ScoreMatching(2, "likelihood", "blend", "importance")(model, links, rng)[0].sum().backward()

    work = (
        training
        if sampler is None
        else partial(build_sampler({"name": sampler, "steps": 2}), model, links, rng)
    )
    with torch.set_grad_enabled(sampler is None):
        counts = gpu.count(work)
    assert isinstance(links, WarpField) and counts["uploads"] == counts["waits"] == 0


@pytest.mark.parametrize("batch", [32, 3])
def test_launches_in_four_dimensions(batch, gpu):
    links = CUDA.haar(FOUR.group, FOUR.lattice, batch, rng := generator(0, device=CUDA.device))
    with torch.no_grad():
        assert gpu.count(partial(scrambled_model(FOUR, {"name": "conv"}, CUDA), 0.5, links))["launches"] <= 40
    for name in ("hmc", "heatbath"):
        assert gpu.count(partial(build_algorithm(FOUR, {"name": name}).update, links, rng))["launches"] <= 50


def test_a_launch_follows_the_current_stream_and_refuses_another_devices_memory(gpu):
    first, second = (Backend("numba", name).unit(SU(3), Lattice((2, 2)), 1) for name in ("cuda:0", "cuda:1"))
    for stream in (0, 0x300):
        gpu.driver.streams[0] = stream
        assert first.dot(first).item() == second.dot(second).item() == 24
    with pytest.raises(ValueError, match="on cuda:0 and on cpu"):
        first * torch.ones(1)


def test_the_pretend_driver_refuses_wrong_arguments(gpu):
    links, launch = CUDA.unit(SU(3), Lattice((2, 2)), 1), bindings.cuLaunchKernel
    for change, complaint in (
        (lambda x: x[:-1].copy(), "number of parameters"),
        (lambda x: x[::-1].copy(), "not "),
    ):
        with (
            patch.object(
                bindings, "cuLaunchKernel", lambda *x, change=change: launch(*x[:-2], change(x[-2]), 0)
            ),
            pytest.raises(AssertionError, match=complaint),
        ):
            links.algebra()


@pytest.mark.parametrize(
    ("status", "error"), [("OUT_OF_MEMORY", torch.OutOfMemoryError), ("ILLEGAL_ADDRESS", RuntimeError)]
)
def test_an_error_of_the_driver_is_raised(status, error, gpu):
    failure = (getattr(bindings.CUresult, f"CUDA_ERROR_{status}"),)
    with patch.object(bindings, "cuLaunchKernel", lambda *_: failure), pytest.raises(error, match=status):
        CUDA.unit(SU(3), Lattice((2, 2)), 1).algebra()


def test_the_real_bindings_take_our_arguments():
    """Without a driver they convert the arguments, and only then fail."""
    if not selftest.missing():
        pytest.skip("a real driver would use the pretend one's handles")
    real, given = {name: getattr(bindings, name) for name in dir(Driver) if name.startswith("cu")}, {}
    with gpu_with_driver():
        call = driver._call
        with patch.object(driver, "_call", lambda name, *x: (given.update({name: x}), call(name, *x))[1]):
            Backend("numba", "cuda").unit(SU(3), Lattice((2, 2)), 1).algebra()
    assert given.keys() == real.keys()
    for name, arguments in given.items():
        with pytest.raises(RuntimeError, match=r"(?i)driver|libcuda"):
            real[name](*arguments)
    with pytest.raises(TypeError):
        real["cuLaunchKernel"](*given["cuLaunchKernel"][:-2], 0.5, 0)


@pytest.fixture
def self_test(tmp_path, monkeypatch):
    """Runs `backend=auto` as a new process would, with a self-test that ends so. Also gives its runs."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (log := tmp_path / "runs").touch()

    def choice(ending, **gpu):
        program = f"import os, sys; open({str(log)!r}, 'a').write(sys.argv[1] + ' '); {ending}"
        monkeypatch.setattr(selftest, "_COMMAND", [sys.executable, "-S", "-c", program])
        with gpu_with_driver(tested=False), patch.multiple(torch.cuda, is_initialized=lambda: False, **gpu):
            return CUDA.resolve(SU(3)), log.read_text().split()

    return choice


@pytest.mark.filterwarnings("error")
def test_a_self_test_that_passed_is_repeated_only_for_another_gpu_or_driver(self_test, monkeypatch):
    assert self_test("pass") == self_test("sys.exit(1)") == ("numba", ["cuda:1"])
    assert len(self_test("pass", get_device_name=lambda _: "another")[1]) == 2
    monkeypatch.setattr(Driver, "cuDriverGetVersion", lambda _: 13010)
    assert len(self_test("pass")[1]) == 3


@pytest.mark.parametrize(
    ("ending", "reason", "runs"),
    [
        ("sys.exit('wrong results for: force')", "wrong results for: force", 1),
        ("raise RuntimeError('an illegal address\\\\nand advice')", "an illegal address", 1),
        ("os.kill(os.getpid(), 11)", "status -11", 1),
        ("raise RuntimeError('CUDA out of memory')", "out of memory", 2),
        ("os.kill(os.getpid(), 15)", "status -15", 2),
    ],
)
def test_a_failed_self_test_gives_torch_and_is_remembered_unless_its_cause_may_pass(
    ending, reason, runs, self_test
):
    for _ in range(2):
        with pytest.warns(match=f"backend=torch.*{reason}"):
            found = self_test(ending)
    assert found == ("torch", ["cuda:1"] * runs)


def test_without_the_bindings_auto_warns_and_numba_is_refused(self_test, monkeypatch):
    def absent(name):
        raise selftest.PackageNotFoundError(name)

    monkeypatch.setattr(selftest, "version", absent)
    with pytest.warns(match="cuda-bindings is missing"):
        assert self_test("pass") == ("torch", [])
    with gpu_with_driver(), pytest.raises(gd.InputError, match=r"gaugediff\[gpu\]"):
        Backend("numba", "cuda").resolve(SU(3))
