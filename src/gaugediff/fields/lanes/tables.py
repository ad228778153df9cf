"""Link numbers that the kernels walk through."""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gaugediff.fields.lattice import Lattice, independent_links, neighbours


@cache
def plaquettes(lattice: Lattice) -> NDArray[np.uint32]:
    """(plaquettes, 8): the links a, b, c, d of a b c^† d^†, then whether each occurs here for the first time.

    First in the order a, d, b, c, in which the staple kernels write.
    """
    d, ahead, x = lattice.dimension, neighbours(lattice)[0], np.arange(lattice.sites)
    planes = [
        np.stack([x * d + mu, ahead[mu] * d + nu, ahead[nu] * d + mu, x * d + nu], -1)
        for mu, nu in combinations(range(d), 2)
    ]
    links = np.stack(planes, 1).reshape(-1, 4)
    first = np.zeros(links.size, dtype=bool)
    first[np.unique(links[:, [0, 3, 1, 2]], return_index=True)[1]] = True
    return np.concatenate([links, first.reshape(-1, 4)[:, [0, 2, 3, 1]]], 1).astype(np.uint32, order="C")


@cache
def sweep_order(lattice: Lattice) -> NDArray[np.uint32]:
    """The order of the torch backend, which must update independent links together."""
    return np.concatenate(independent_links(lattice)).astype(np.uint32)


@cache
def planes(lattice: Lattice) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """For each plane and site: its plaquette's links, and the sites of the plaquettes beyond them."""
    (ahead, behind), pairs = neighbours(lattice), list(combinations(range(lattice.dimension), 2))
    links = plaquettes(lattice).reshape(lattice.sites, len(pairs), 8).swapaxes(0, 1)[..., :4]
    beyond = [np.stack([behind[nu], ahead[mu], ahead[nu], behind[mu]], -1) for mu, nu in pairs]
    return np.ascontiguousarray(links), np.array(beyond, np.uint32)
