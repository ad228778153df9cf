"""The settings of a command, for running it from Python."""

from gaugediff.experiment.config.request import settings_for

__all__ = ["settings_for"]
