"""`gaugediff sample`, for running it from Python."""

from gaugediff.experiment.commands.sample import sample

__all__ = ["sample"]
