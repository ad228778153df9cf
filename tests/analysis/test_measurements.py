import json
import math

import numpy as np
import pytest
import torch

from gaugediff.analysis import measurements
from gaugediff.analysis.errors import Series
from gaugediff.analysis.measurements import creutz_ratio, measure_source, reference_scale
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import Chains
from gaugediff.physics.exact import exact_mean
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.theory import Theory
from gaugediff.physics.topology import energy_and_charge
from gaugediff.problems import InputError
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter


@pytest.fixture
def stored(tmp_path):
    def store(links, log_weights=None, chains=None):
        path, weighted = tmp_path / "links.h5", log_weights is not None
        writer = EnsembleWriter(path, SU(links.shape[-1]), Lattice.of(links), len(links), {}, weighted)
        writer.append(links, log_weights)
        writer.finish({"chains": chains})
        return Ensemble(path)

    return store


def test_creutz_ratios_in_two_dimensions_are_the_string_tension(stored):
    theory = Theory(SU(2), Lattice((10, 12)), 6.0)
    chains = Chains(theory, {"name": "heatbath", "overrelaxations": 1}, Backend(), seed=0, count=32)
    chains.thermalise()
    result = measure_source(stored(torch.cat([chains.draw() for _ in range(16)]), chains=32), Backend())
    for name in ("creutz_2x2", "creutz_3x2", "creutz_3x3"):
        ratio = result.estimates[name]
        assert ratio.mean == pytest.approx(-math.log(exact_mean(theory, "1x1")), abs=4 * ratio.error)
        assert ratio.error < 0.03
    assert "tau_int" in result.table()


def test_creutz_ratio_of_noise_is_withheld():
    rng = np.random.default_rng(0)
    means = {"1x1": 0.2, "2x1": 0.04, "2x2": 0.001}
    ratio = creutz_ratio(Series({name: rng.normal(mean, 0.01, 100) for name, mean in means.items()}), 2, 2)
    assert math.isnan(ratio.mean)
    assert "2x2 loop is lost in noise" in ratio.caveat


def test_t0_and_its_error_follow_from_the_curve():
    """For t^2 E = a t^2, t0 = sqrt(0.3 / <a>)."""
    a, times = np.random.default_rng(0).normal(0.1, 0.01, 400), np.linspace(0, 2, 21)
    t0 = reference_scale(Series({"a": a}), times, a[:, None] * times**2)
    assert t0.mean == pytest.approx(math.sqrt(0.3 / a.mean()), rel=1e-9)
    assert t0.error == pytest.approx(t0.mean / 2 * a.std(ddof=1) / 20 / a.mean(), rel=1e-4)
    assert "flow longer" in reference_scale(Series({"a": a}), times[:9], a[:, None] * times[:9] ** 2).caveat


def test_flow_measurements_stream_in_order(stored, monkeypatch):
    links, done = SU(3).haar((19, 3, 4, 3, 2, 4), generator(0)), []
    monkeypatch.setattr(measurements, "_LARGE_ENTRIES", 16 * links[0].numel())
    result = measure_source(stored(links), Backend(), flow=0.3, flow_step=0.05, progress=done.append)
    energy, charge = energy_and_charge(wilson_flow(Backend("torch").pack(links), 0.3, 0.05))
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert done == [16, 3]
    assert data["values"]["topological_charge"] == pytest.approx(charge.tolist(), abs=1e-4)
    assert data["flow"]["t2e"][-1] == pytest.approx(0.09 * float(energy.mean()), rel=1e-5)
    assert "2x1" not in data["observables"]  # it would wind round the extent 2


def test_a_centre_element_on_one_time_slice_turns_the_polyakov_loop(stored):
    links = torch.eye(3, dtype=torch.complex64).repeat(1, 3, 4, 5, 3, 1, 1)
    links[:, :, :, 2, 2] *= np.exp(2j * math.pi / 3)
    found = measure_source(stored(links), Backend()).estimates
    names = ("polyakov_real", "polyakov_imag", "polyakov_abs", "plaquette_temporal")
    assert [found[name].mean for name in names] == pytest.approx([-0.5, math.sqrt(0.75), 1, 1], abs=1e-6)


def test_weights_are_honoured(stored):
    log_weights = torch.tensor([0.0, -50.0, -50.0], dtype=torch.float64)
    result = measure_source(stored(SU(2).haar((3, 4, 3, 2), generator(0)), log_weights), Backend())
    assert result.estimates["1x1"].mean == pytest.approx(result.series.values["1x1"][0])
    assert "cannot be trusted" in result.table()


def test_a_charge_that_keeps_its_sector_is_frozen(stored):
    noise = SU(2).gaussian_like(torch.zeros(8, 3, 3, 3, 3, 4, 2, 2, dtype=torch.complex64), generator(0))
    result = measure_source(stored(SU(2).exp(0.1 * noise), chains=1), Backend(), flow=0.1)
    assert "frozen" in result.estimates["topological_charge"].caveat


def test_flow_outside_four_dimensions_is_refused(stored):
    with pytest.raises(InputError, match="four dimensions"):
        measure_source(stored(SU(2).haar((1, 4, 4, 2), generator(0))), Backend(), flow=1.0)
