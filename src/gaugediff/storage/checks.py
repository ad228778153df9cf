"""What is asked of the links of every file that is read or written. Nothing here alters a link."""

import itertools

import torch
from torch import Tensor

from gaugediff.fields.group import TOLERANCE, Group, determinant, entries_slowest, matmul, trace
from gaugediff.problems import InputError
from gaugediff.storage.source import naming

GROUP_TOLERANCE = TOLERANCE
"""Also for 64-bit files, which are often converted from 32-bit ones."""
_CHUNK = 2**15
_SMALL = 4  # up to this N, elementwise products are faster than those of linear algebra


def averages(links: Tensor) -> dict[str, float]:
    """The plaquette and link trace that headers state, for one configuration (*L, D, N, N).

    In double precision, and one slice at a time so that a large lattice needs no second copy.
    """
    dimension, colours = links.shape[-3], links.shape[-1]
    planes = list(itertools.combinations(range(dimension), 2))
    plaquettes = traces = 0.0
    for x in range(len(links)):
        here, after = (links[i % len(links)].to(torch.complex128) for i in (x, x + 1))
        ahead = [after, *(here.roll(-1, axis) for axis in range(dimension - 1))]
        for mu, nu in planes:
            lower = here[..., mu, :, :] @ ahead[mu][..., nu, :, :]
            upper = here[..., nu, :, :] @ ahead[nu][..., mu, :, :]
            plaquettes += torch.vdot(upper.flatten(), lower.flatten()).real.item()
        traces += trace(here).real.sum().item()
    norm = links.numel() // (dimension * colours)  # N times the number of sites
    return {"plaquette": plaquettes / (norm * len(planes)), "link trace": traces / (norm * dimension)}


def last_time_links(links: Tensor) -> Tensor:
    """A view of the links that cross the boundary in the last direction, in (..., *L, D, N, N)."""
    return links[..., -1, -1, :, :]


def distance_from_group(matrices: Tensor, special: bool = True) -> Tensor:
    """The larger of |U U^† - 1| and, if `special`, |det U - 1|; infinite for NaN. (..., N, N) -> (...)."""
    n = matrices.shape[-1]
    distances = []
    for chunk in matrices.reshape(-1, n, n).split(_CHUNK):
        if n <= _SMALL:
            chunk = entries_slowest(chunk)
        # On a GPU, `@` may round to ten bits.
        square = chunk @ chunk.mH if n > _SMALL and chunk.is_cpu else matmul(chunk, chunk.mH)
        worst = torch.view_as_real(square - torch.eye(n, device=chunk.device)).abs().amax((1, 2, 3))
        if special:
            worst = worst.maximum(((determinant if n <= _SMALL else torch.linalg.det)(chunk) - 1).abs())
        distances.append(worst)
    return torch.cat(distances).nan_to_num(torch.inf, torch.inf).reshape(matrices.shape[:-2])


def require_in_group(links: Tensor, hint: str = "", group: Group | None = None) -> None:
    """Refuse one configuration (*L, D, N, N) that leaves the group, naming the likely cause."""
    group = group or Group.of(links)
    distance = distance_from_group(links, group.special)
    outside = distance > GROUP_TOLERANCE
    if not outside.any():
        return
    *site, mu = outside.nonzero()[0].tolist()
    fault = f"{int(outside.sum())} of {outside.numel()} links are not in {group}"
    where = f"first at site {tuple(site)}, direction {mu}"
    if not links.isfinite().all():
        cause = hint or "the run diverged, or the file is damaged"
        raise InputError(f"{fault} (NaN or infinity, {where}): {cause}")
    if outside[..., -1, -1].all() and not outside[..., :-1].any() and not outside[..., :-1, -1].any():
        edge = last_time_links(links)
        if not edge.any():
            raise InputError(
                f"{fault}: the time links of the last slice are zero, as with open boundaries, "
                "and gaugediff works on periodic lattices"
            )
        if distance_from_group(-edge, group.special).max() <= GROUP_TOLERANCE:
            raise InputError(
                f"{fault}: the time links of the last slice carry a factor -1, as with antiperiodic "
                "boundaries for fermions; reading with the boundary option 'antiperiodic' removes it"
            )
    unitary = distance_from_group(links, False).max() <= GROUP_TOLERANCE
    if not hint and unitary and outside.float().mean() > 0.5:
        hint = f"they are of another group; if that is U({group.n}), give the group as u{group.n}"
    if not hint:
        few = outside.sum() <= max(1, outside.numel() // 100)
        hint = (
            "the file may be damaged"
            if few
            else "they may be smeared, rescaled, or of another group or layout"
        )
    raise InputError(f"{fault} (off by up to {distance.max():.1e}, {where}): {hint}")


def group_of(links: Tensor, name: object = None) -> Group:
    """The named group of links (B, *L, D, N, N), or else the one that they are in. Others are refused.

    Links that are not finite pass, since whatever is measured on them says so itself.
    """
    group = Group.guess(links) if name is None else Group.of(links, name)
    if links.is_meta:
        return group
    if name is None and group != Group.of(links) and _is_antiperiodic(links):
        group = Group.of(links)  # to be refused: a sign on the boundary makes no U(N) field
    outside = (distance_from_group(links, group.special) > GROUP_TOLERANCE).flatten(1).any(1)
    for row in outside.nonzero()[:, 0].tolist():
        if links[row].isfinite().all():
            with naming(f"configuration {row}"):
                require_in_group(links[row], group=group)
    return group


def _is_antiperiodic(links: Tensor) -> bool:
    """Whether they are in SU(N) but for a factor -1 on the time links of the last slice."""
    periodic = links.clone()
    last_time_links(periodic).neg_()
    return bool(distance_from_group(periodic).max() <= GROUP_TOLERANCE)
