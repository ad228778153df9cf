"""Damaged and unsuitable files: one line that names the file and the cause."""

import gzip
import os
import pickle
import struct

import h5py
import numpy as np
import pytest
import torch
from storage.gauge_files import (
    FORMATS,
    assert_refused,
    field,
    lime_bytes,
    lime_records,
    nersc_bytes,
    plaquette,
    save,
)

from gaugediff.problems import InputError
from gaugediff.storage.files import open_source, read

pytestmark = pytest.mark.filterwarnings("error")
LINKS = field(extents=(4, 4, 4, 4))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "conf"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return {format: save(folder / format, LINKS, format).read_bytes() for format in FORMATS}


@pytest.mark.parametrize("format", ["nersc", "ildg", "milc", "hdf5", "pt"])
@pytest.mark.parametrize("byte", range(4))
def test_one_flipped_bit_fails_the_checksum(path, whole, format, byte):
    content = bytearray(whole[format])
    content[40000 + byte] ^= 1
    path.write_bytes(content)
    assert_refused(path, "checksum")


@pytest.mark.parametrize("format, header", [("openqcd", 24), ("npy", 128)])
def test_without_a_checksum_a_flipped_high_bit_leaves_the_group(path, whole, format, header):
    content = bytearray(whole[format])
    content[header + 8 * 5000 + 6] ^= 8
    path.write_bytes(content)
    assert_refused(path, "1 of 1024 links are not in SU(3)")


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("size", [0, 100, 70000])
def test_cut_file(path, whole, format, size):
    path.write_bytes(whole[format][:size])
    assert_refused(path, "cut short" if size else "empty")


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("surplus", [b"\n", bytes(576)])
def test_surplus_bytes(path, whole, format, surplus):
    path.write_bytes(whole[format] + surplus)
    assert_refused(path, "surplus")


@pytest.mark.parametrize("extent", [2, 8, 0, -4, 2**16, 2**30])
@pytest.mark.parametrize("format", ["nersc", "ildg", "milc", "openqcd"])
def test_wrong_extent_is_refused_from_the_header_alone(path, whole, format, extent):
    content = bytearray(whole[format])
    if format == "nersc":
        content = content.replace(b"DIMENSION_2 = 4", b"DIMENSION_2 = %d" % extent)
    elif format == "ildg":
        records = lime_records(content)
        del records["scidac-private-file-xml"]
        records["ildg-format"] = records["ildg-format"].replace(b"<ly>4", b"<ly>%d" % extent)
        content = lime_bytes(records)
    else:
        struct.pack_into(">i" if format == "milc" else "<i", content, 8, extent)
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"4x{extent}x4x4") as caught:
        open_source(path)
    assert "lattice size" in str(caught.value)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"DATATYPE": "4D_SU2_GAUGE_2x2"}, "header's N"),
        ({"DATATYPE": "4D_SU3_GAUGE"}, "header's N"),
        ({"DATATYPE": "4D_SU99999_GAUGE"}, "N = 99999"),
        ({"DATATYPE": "SITMO"}, "not a gauge field"),
        ({"DIMENSION_3": None}, "lacks DIMENSION_3"),
        ({"DIMENSION_3": "4.5"}, "not a whole number"),
        ({"dimension_3": 8}, "DIMENSION_3 twice"),
        ({"FLOATING_POINT": "VAX"}, "FLOATING_POINT"),
        ({"FLOATING_POINT": "IEEE64LITTLE"}, "checksum"),
        ({"CHECKSUM": "xyz"}, "not a hexadecimal number"),
        ({"PLAQUETTE": plaquette(LINKS) + 1e-4}, "gives the plaquette"),
        ({"PLAQUETTE": "nan"}, "gives the plaquette"),
        ({"LINK_TRACE": 0.5}, "gives the link trace"),
        ({"DIMENSION_1": 2, "DIMENSION_4": 8}, "gives the plaquette"),
    ],
)
def test_nersc_header_that_does_not_fit(path, changes, cause):
    path.write_bytes(nersc_bytes(LINKS, **changes))
    assert_refused(path, cause)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        (b"su3gauge", b"su2gauge", "header's N"),
        (b"su3gauge", b"sp4gauge", "not an SU(N) gauge field"),
        (b"<precision>64", b"<precision>32", "precision"),
        (b"<precision>64", b"<precision>16", "precision"),
        (b"<lt>4", b"<lt>8", "lattice size"),
        (b"<sumb>", b"<sumc>", "lacks sumb"),
        (b"plaquette = ", b"plaquette =1", "plaquette"),
        (b"ildg-binary-data", b"ildg-binary-date", "no binary data"),
    ],
)
def test_ildg_header_that_does_not_fit(path, whole, old, new, cause):
    path.write_bytes(whole["ildg"].replace(old, new))
    assert_refused(path, cause)


def test_two_fields_in_one_lime_file(path, whole):
    path.write_bytes(whole["ildg"] * 2)
    assert_refused(path, "holds 2 fields")


def test_other_site_order_under_an_openqcd_header(path, whole):
    path.write_bytes(whole["openqcd"][:24] + LINKS[0].permute(3, 2, 1, 0, 4, 5, 6).flip(4).numpy().tobytes())
    assert_refused(path, "DDalphaAMG")


@pytest.mark.parametrize("other", [field(extents=(4, 4, 4, 2)), field(2, (4, 4, 4, 4))])
def test_mixed_sizes_in_one_ensemble(tmp_path, other):
    save(tmp_path / "conf.1", LINKS, "nersc")
    save(tmp_path / "conf.2", other, "ildg")
    with pytest.raises(InputError, match=r"conf\.2: holds .* but .*conf\.1 holds SU\(3\) on 4x4x4x4"):
        open_source(tmp_path)


@pytest.mark.parametrize(
    "content", [b"", b"BEGIN", b"BEGIN_HEADER\n", bytes(100), b"version https://git-lfs"]
)
def test_a_damaged_file_in_a_folder_is_not_skipped(tmp_path, content):
    save(tmp_path / "conf.1", LINKS, "nersc")
    (tmp_path / "conf.2").write_bytes(content)
    with pytest.raises(InputError, match=r"conf\.2: "):
        open_source(tmp_path)


def test_antiperiodic_signs(path):
    signed = LINKS.clone()
    signed[:, :, :, :, -1, 3] *= -1
    path.write_bytes(nersc_bytes(signed))
    assert_refused(path, "antiperiodic")
    assert torch.equal(read(path, boundary="antiperiodic"), LINKS)
    path.write_bytes(nersc_bytes(LINKS))
    assert_refused(path, "not antiperiodic", boundary="antiperiodic")


def test_open_boundary(path):
    opened = LINKS.clone()
    opened[:, :, :, :, -1, 3] = 0
    assert_refused(save(path, opened, "openqcd"), "open boundaries")
    assert torch.equal(read(path, boundary="open"), opened)
    with pytest.raises(InputError, match="periodic lattices"):
        open_source(path, boundary="open")
    assert_refused(save(path, LINKS, "openqcd"), "not open", boundary="open")


@pytest.mark.parametrize("format", ["milc", "openqcd", "npy", "pt"])
@pytest.mark.parametrize("factor, cause", [(np.nan, "NaN"), (1.001, "damaged"), (1j, "damaged")])
def test_one_link_outside_the_group(path, format, factor, cause):
    links = LINKS.clone()
    links[0, 1, 2, 3, 0, 1] *= factor
    assert_refused(save(path, links, format), cause)
    assert_refused(path, "site (1, 2, 3, 0), direction 1")


def test_the_faulty_configuration_of_a_batch_is_named(path):
    links = field(2, (2, 2), batch=3)
    links[2] *= 2
    assert_refused(save(path, links, "npy"), "configuration 2: 8 of 8 links")


class Marker:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_pickled_code_is_never_run(tmp_path, path):
    marker = Marker(tmp_path / "ran")
    torch.save(marker, path)
    assert_refused(path, "pickled objects")
    path.write_bytes(pickle.dumps(marker))
    assert_refused(path, "pickle")
    np.save(tmp_path / "objects.npy", np.array([marker]))
    assert_refused(tmp_path / "objects.npy", "got object")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "content, cause",
    [
        (LINKS.real, "complex64 or complex128"),
        (LINKS.movedim(5, 1)[..., :2, :, :], "(B, *L, D, N, N)"),
        (LINKS[:0], "0 configurations"),
        ({"links": LINKS}, "got a dict"),
        (LINKS.expand(10**9, *LINKS.shape[1:]), "GB of memory"),
    ],
)
def test_tensor_of_another_kind(path, content, cause):
    torch.save(content, path)
    assert_refused(path, cause)


def test_things_that_are_no_gauge_file(tmp_path, path, whole):
    assert_refused(path, "no such file")
    assert_refused(tmp_path / "*.nersc", "no such file")
    assert_refused(tmp_path, "no configuration files")
    os.mkfifo(tmp_path / "pipe")
    assert_refused(tmp_path / "pipe", "not a regular file")
    for content, cause in [(b"some text", "unknown format"), (gzip.compress(whole["milc"]), "compressed")]:
        path.write_bytes(content)
        assert_refused(path, cause)
    np.savez(tmp_path / "links.npz", LINKS.numpy())
    assert_refused(tmp_path / "links.npz", "zip archive")
    with h5py.File(path, "w") as file:
        file["links"] = h5py.ExternalLink("elsewhere.h5", "links")
    assert_refused(path, "in the file itself")
