"""Errors, verdict, plots and report."""
