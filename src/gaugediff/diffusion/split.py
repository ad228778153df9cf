"""The score as a multiple of the Wilson force, which is cheap and stiff, plus a small and smooth rest."""

from torch import Tensor

from gaugediff.fields.field import Field


def split_score(score: Field, links: Field) -> tuple[Tensor, Field, Field]:
    """(k, F, rest) with score = k F + rest, where F = -algebra(U S) and k (B,) is the least-squares fit."""
    force = links.kick(-1.0)
    stiffness = score.dot(force) / force.dot(force).clamp_min(1e-12)
    return stiffness, force, score - force * stiffness
