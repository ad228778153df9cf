"""Fields and files for the storage tests. The files are packed site by site, without the package's code."""

import itertools
import struct

import numpy as np
import pytest
import torch

from gaugediff.fields.group import SU
from gaugediff.problems import InputError
from gaugediff.storage.files import read, write

EXTENTS = (2, 4, 6, 2)
FORMATS = ["nersc", "ildg", "hdf5", "milc", "openqcd", "npy", "pt"]


def field(n=3, extents=EXTENTS, batch=1, dtype=torch.complex128, seed=0):
    rng = torch.Generator().manual_seed(seed)
    return SU(n).haar((batch, *extents, len(extents)), rng, torch.complex128).to(dtype)


def plaquette(links, planes=None):
    u, values = links[0].numpy().astype(complex), []
    for mu, nu in planes or itertools.combinations(range(4), 2):
        a, b = u[..., mu, :, :], u[..., nu, :, :]
        factors = a, np.roll(b, -1, mu), np.roll(a, -1, nu).conj(), b.conj()
        values.append(np.einsum("...ij,...jk,...lk,...il->...", *factors).real.mean() / u.shape[-1])
    return float(np.mean(values))


def link_trace(links):
    return float(np.trace(links.numpy().astype(complex), axis1=-2, axis2=-1).real.mean() / links.shape[-1])


def site_bytes(links, kind, rows=None):
    u = links[0].numpy()
    sites = itertools.product(*map(range, u.shape[3::-1]))
    return [u[x, y, z, t, :, :rows].astype(kind).tobytes() for t, z, y, x in sites]


def rotated_sums(values):
    sums = [0, 0]
    for (i, value), (k, period) in itertools.product(enumerate(values), enumerate((29, 31))):
        sums[k] ^= (value << i % period | value >> 32 - i % period) & 0xFFFFFFFF
    return sums


def nersc_bytes(links, kind=">c16", rows=None, **changes):
    """A key set to None is left out."""
    n, data = links.shape[-1], b"".join(site_bytes(links, kind, rows))
    header = {
        "DATATYPE": f"4D_SU{n}_GAUGE" + ("" if rows else f"_{n}x{n}"),
        **{f"DIMENSION_{axis}": links.shape[axis] for axis in (1, 2, 3, 4)},
        "CHECKSUM": f"{sum(struct.unpack(f'{kind[0]}{len(data) // 4}I', data)) % 2**32:x}",
        "PLAQUETTE": f"{plaquette(links):.10f}",
        "LINK_TRACE": f"{link_trace(links):.10f}",
        "FLOATING_POINT": f"IEEE{4 * int(kind[2:])}{'BIG' if kind[0] == '>' else 'LITTLE'}",
    } | changes
    lines = "".join(f"{key} = {value}\n" for key, value in header.items() if value is not None)
    return f"BEGIN_HEADER\n{lines}END_HEADER\n".encode() + data


def milc_bytes(links, order=">"):
    data = b"".join(site_bytes(links, f"{order}c8"))
    sums = rotated_sums(struct.unpack(f"{order}{len(data) // 4}I", data))
    return struct.pack(f"{order}5i64si2I", 20103, *links.shape[1:5], b"today", 0, *sums) + data


def openqcd_bytes(links):
    u, (lx, ly, lz, lt) = links[0].numpy().astype("<c16"), links.shape[1:5]
    parts = [struct.pack("<4id", lt, lx, ly, lz, 3 * plaquette(links))]
    for t, x, y, z in itertools.product(range(lt), range(lx), range(ly), range(lz)):
        if (t + x + y + z) % 2:
            behind = {3: (x, y, z, t - 1), 0: (x - 1, y, z, t), 1: (x, y - 1, z, t), 2: (x, y, z - 1, t)}
            for mu, site in behind.items():
                parts += [u[x, y, z, t, mu].tobytes(), u[site][mu].tobytes()]
    return b"".join(parts)


def lime_bytes(records):
    return b"".join(
        struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(data), kind.encode()) + data + bytes(-len(data) % 8)
        for kind, data in records.items()
    )


def lime_records(content):
    records = {}
    while content:
        size, kind = struct.unpack_from(">8xQ128s", content)
        records[kind.rstrip(b"\0").decode()] = content[144 : 144 + size]
        content = content[144 + size + -size % 8 :]
    return records


def save(path, links, format):
    """Store links in any format that the package reads."""
    if format == "milc":
        path.write_bytes(milc_bytes(links))
    elif format == "openqcd":
        path.write_bytes(openqcd_bytes(links))
    elif format in ("npy", "pt"):
        with path.open("wb") as stream:
            np.save(stream, links.numpy()) if format == "npy" else torch.save(links, stream)
    else:
        write(path, links, format=format, beta=5.7)
    return path


def assert_refused(path, cause, **options):
    """Reading fails with one line that names the file, once, and the cause."""
    with pytest.raises(InputError) as caught:
        read(path, **options)
    message = str(caught.value)
    assert message.startswith(str(path)) and message.count(str(path)) == 1 and "\n" not in message
    assert any(word in message.removeprefix(str(path)) for word in cause.split("|")), message
