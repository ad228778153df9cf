"""Coarse to fine: a model of the blocked field, and models of each finer field given the coarser one."""
