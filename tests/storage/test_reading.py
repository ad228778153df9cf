"""Every format, in each form in which other programs write it."""

import pickle
import re

import h5py
import numpy as np
import pytest
import torch
from storage.gauge_files import (
    EXTENTS,
    FORMATS,
    assert_refused,
    field,
    lime_bytes,
    lime_records,
    milc_bytes,
    nersc_bytes,
    save,
    site_bytes,
)
from torch.testing import assert_close

from gaugediff.problems import InputError
from gaugediff.storage.files import collect, open_source, read, write

pytestmark = pytest.mark.filterwarnings("error")
LINKS = field()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "çonf [1]"


@pytest.mark.parametrize("format", FORMATS)
def test_format_is_known_by_content(tmp_path, format):
    links = field(dtype=torch.complex64)
    misnamed = save(tmp_path / "conf", links, format).rename(tmp_path / "conf.safe.ildg")
    assert torch.equal(read(misnamed).to(links.dtype), links)
    assert torch.equal(pickle.loads(pickle.dumps(open_source(misnamed))).read([0, 0])[1:], read(misnamed))


@pytest.mark.parametrize("kind", [">c8", "<c8", ">c16", "<c16"])
@pytest.mark.parametrize("n, rows", [(2, None), (2, 1), (2, 2), (3, None), (3, 2), (4, 3), (5, None)])
@pytest.mark.parametrize("changes", [{}, {"FLOATING_POINT": None, "CHECKSUM": None}])
def test_nersc_rows_precisions_and_byte_orders(path, n, rows, kind, changes):
    links = field(n)
    path.write_bytes(nersc_bytes(links, kind, rows, **changes))
    single = kind.endswith("8")
    expected = links.to(torch.complex64) if single else links
    assert_close(read(path), expected, rtol=0, atol=1e-6 if single else 1e-14)


@pytest.mark.parametrize("order", "<>")
def test_bare_ieee32_and_milc_in_either_byte_order(path, order):
    for content in nersc_bytes(LINKS, f"{order}c8", FLOATING_POINT="IEEE32"), milc_bytes(LINKS, order):
        path.write_bytes(content)
        assert torch.equal(read(path), LINKS.to(torch.complex64))


@pytest.mark.parametrize("key", ["CHECKSUM", "PLAQUETTE", "LINK_TRACE", "BETA"])
@pytest.mark.parametrize("value", [None, ""])
def test_nersc_optional_keys_may_be_missing_or_empty(path, key, value):
    path.write_bytes(nersc_bytes(LINKS, **{key: value}))
    assert torch.equal(read(path), LINKS)


@pytest.mark.parametrize(
    "old, new",
    [
        (b"\n", b"\r\n"),
        (b"\n", b"   \n"),
        (b"\nDIM", b"\n\n \tDIM"),
        (b" = ", b"="),
        (b" = ", b"\t =   "),
        (b"BEGIN", b"\xef\xbb\xbfBEGIN"),
        (b"DIMENSION", b"Dimension"),
        (b"END_", b"CREATOR = J\xfcrgen\nSCIDAC_CHECKSUMA = 0\nno key at all\nEND_"),
        (b"END_", b'MILC_INFO = "Follows"\nchecksum = "a=b"\nbeta = 9\nMILC_INFO = "End"\nEND_'),
    ],
)
def test_nersc_header_spellings(path, old, new):
    header, end, data = nersc_bytes(LINKS, BETA="5.7D0").partition(b"END_HEADER\n")
    path.write_bytes((header + end).replace(old, new) + data)
    assert torch.equal(read(path), LINKS)
    assert open_source(path).beta == 5.7


def test_unreadable_beta_is_ignored_with_a_warning(path):
    path.write_bytes(nersc_bytes(LINKS, BETA="5,7"))
    with pytest.warns(UserWarning, match="ignoring the header's beta, '5,7'"):
        assert open_source(path).beta is None


def test_lime_records_may_be_missing_unknown_or_reordered(path):
    records = lime_records(save(path, LINKS, "ildg").read_bytes())
    data = records.pop("ildg-binary-data")
    forms = [{kind: text for kind, text in records.items() if kind != missing} for missing in records]
    forms += [dict(reversed(records.items())) | {"alien": b"\xff<lx>9</lx>"}]
    forms += [{kind: b"\n" + text.replace(b"><", b">\r\n  <") + b"\0" for kind, text in records.items()}]
    for form in forms:
        for kind in "ildg-binary-data", "scidac-binary-data":
            path.write_bytes(lime_bytes({kind: data} | form))
            assert torch.equal(read(path), LINKS)


@pytest.mark.parametrize("n, dtype", [(2, torch.complex128), (3, torch.complex64), (4, torch.complex128)])
def test_file_without_metadata_asks_for_the_lattice(path, n, dtype):
    links = field(n, dtype=dtype)
    path.write_bytes(lime_bytes({"ildg-binary-data": b"".join(site_bytes(links, f">c{dtype.itemsize}"))}))
    assert_refused(path, "does not state its lattice size")
    assert_close(read(path, "2x4x6x2"), links, rtol=0, atol=0)
    assert_refused(path, "lattice size right", lattice="2x4x6x3")
    assert_refused(path, "four extents", lattice="8x12")
    if dtype == torch.complex128:  # the size would also fit twice the volume in single precision
        assert_refused(path, "right lattice size", lattice="2x4x6x4")


def test_a_given_lattice_must_match_the_header(path):
    assert torch.equal(read(save(path, LINKS, "nersc"), EXTENTS), LINKS)
    assert_refused(path, "its lattice is 2x4x6x2, not the 2x2x4x6", lattice="2x2x4x6")


def test_tensor_files_in_any_memory_order(path):
    links = field(2, (3, 4), batch=5)
    for array in np.asfortranarray(links.numpy()), links.numpy().astype(">c16"):
        with path.open("wb") as stream:
            np.save(stream, array)
        assert torch.equal(read(path), links)
    torch.save(links.mH, path)
    assert torch.equal(read(path), links.mH)
    torch.save(links[2], path)
    assert torch.equal(read(path), links[2:3])


def test_plain_compressed_hdf5(path):
    links = field(2, (3, 4), batch=5)
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("links", data=links.numpy(), compression="gzip")
        file.attrs.update(beta=np.float32(2.5), group="SU(2)")
    source = open_source(path)
    assert source.beta == 2.5 and torch.equal(source.read([4, 0, 4]), links[[4, 0, 4]])


def test_folders_globs_and_lists_are_in_natural_order(tmp_path):
    links, folder = field(batch=4, dtype=torch.complex64), tmp_path / "run 1"
    folder.mkdir()
    names = [folder / f"conf.{number}" for number in (2, 9, 10, 100)]
    for name, format, configuration in zip(names, FORMATS, links.split(1), strict=False):
        save(name, configuration, format)
    for paths in folder, f"{folder}/conf.*", sorted(names), tmp_path / "**" / "conf.*":
        assert torch.equal(read(paths), links)
    source = open_source(folder)
    assert (len(source), source.beta, source.chains, source.lattice.extents) == (4, 5.7, 1, EXTENTS)
    assert torch.equal(source.read([3, 0, -3]), links[[3, 0, 1]])
    done = []
    ensemble = collect(source, tmp_path / "all.h5", progress=done.append)
    assert torch.equal(ensemble.read(), links) and (ensemble.beta, ensemble.chains, sum(done)) == (5.7, 1, 4)


def test_notes_and_repeats_are_skipped_with_a_warning(tmp_path):
    first = save(tmp_path / "conf.1", LINKS, "milc")
    (tmp_path / "conf.1.info").write_text("gauge.beta11 = 7\n")
    (tmp_path / "conf.latest").symlink_to(first)
    with pytest.warns(UserWarning) as caught:
        assert len(open_source(tmp_path)) == 1
    assert re.search(r"skipping 1 .*conf\.1\.info", str(caught[0].message))
    assert "conf.latest is the same file" in str(caught[1].message)


def test_mixed_couplings_are_noticed(tmp_path):
    write(tmp_path / "a.nersc", LINKS, beta=5.7)
    write(tmp_path / "b.ildg", LINKS, beta=6)
    with pytest.warns(UserWarning, match="may not be one ensemble"):
        assert open_source(tmp_path).beta is None


def test_weights_are_announced_and_joined(tmp_path):
    links = field(2, (2, 2), batch=2)
    write(tmp_path / "a.h5", links, beta=2, log_weights=torch.tensor([1.0, 2.0]))
    write(tmp_path / "b.h5", links, beta=2, log_weights=np.array([3.0, -np.inf]))
    with pytest.warns(UserWarning, match="importance weights"):
        read(tmp_path / "a.h5")
    assert open_source(tmp_path).log_weights.tolist() == [1, 2, 3, -np.inf]
    for options, cause in [({"beta": 2}, "only one"), ({"beta": 3, "log_weights": np.zeros(2)}, "beta = 3")]:
        write(tmp_path / "c.h5", links, overwrite=True, **options)
        with pytest.raises(InputError, match=cause):
            open_source(tmp_path)
