"""What is asked of the links of every file that is read or written. Nothing here alters a link."""

import itertools

import torch
from torch import Tensor

from gaugediff.fields.group import TOLERANCE, Group, matmul, trace
from gaugediff.problems import InputError

GROUP_TOLERANCE = TOLERANCE
"""Also for 64-bit files, which are often converted from 32-bit ones."""
_CHUNK = 2**15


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
        square = chunk @ chunk.mH if chunk.device.type == "cpu" else matmul(chunk, chunk.mH)  # without TF32
        excess = torch.view_as_real(square - torch.eye(n, device=chunk.device))
        worst = excess.abs().flatten(1).amax(1)
        distances.append(torch.maximum(worst, (torch.linalg.det(chunk) - 1).abs()) if special else worst)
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
    if (
        not hint
        and outside.float().mean() > 0.5
        and distance_from_group(links, False).max() <= GROUP_TOLERANCE
    ):
        hint = f"they are of another group; if that is U({group.n}), give the group as u{group.n}"
    if not hint:
        few = outside.sum() <= max(1, outside.numel() // 100)
        hint = (
            "the file may be damaged"
            if few
            else "they may be smeared, rescaled, or of another group or layout"
        )
    raise InputError(f"{fault} (off by up to {distance.max():.1e}, {where}): {hint}")
