"""Hydra, Lightning and the commands."""
