"""What a network needs around it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from gaugediff.problems import InputError, require_count


@dataclass(frozen=True, kw_only=True)
class Method:
    """The loss and the sampler that belong to a network, and what the three support.

    A network states it as its attribute `method`. The commands read that of its class.
    """

    loss: str | None = None
    """The registered loss that is its default, in place of score matching."""
    sampler: str | None = None
    """The registered sampler that is its default."""
    batch_size: int | None = None
    """Its default in `gaugediff train`."""
    latest: float = 1.0
    """The last t for which the network is the score. Below 1, our samplers and loss refuse it."""
    completed_by: Sequence[str] = ()
    """Conditions, of which any one makes the network the score up to t = 1."""
    halvings: int = 0
    """How often it halves the lattice at least, for which short trial runs leave room."""
    cuts_windows: bool = False
    """Whether its loss cuts its own windows from large configurations, so the model keeps their lattice."""
    asymmetry_advice: str | None = None
    """What a verdict advises if its samples break a symmetry of the lattice."""

    def __post_init__(self) -> None:
        require_count("a method's halvings", self.halvings, least=0)
        if not 0 <= self.latest <= 1:
            raise InputError(f"a method's latest time must lie between 0 and 1, got {self.latest}")
        if isinstance(self.completed_by, str):
            raise InputError(f"a method's completed_by is a list of names, got {self.completed_by!r}")

    @property
    def reaches_noise(self) -> bool:
        """Whether the network is the score all the way to Haar noise."""
        return self.latest == 1

    def given(self, conditions: Collection[str]) -> "Method":
        return replace(self, latest=1.0) if any(name in conditions for name in self.completed_by) else self


PLAIN_METHOD = Method()
