"""Schedules, forward process, loss and samplers."""
