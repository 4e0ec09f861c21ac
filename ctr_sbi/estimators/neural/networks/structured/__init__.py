"""Frozen: the older summary of correlated slits, kept for its checkpoints and experiments."""

from ctr_sbi.estimators.neural.networks.structured.neighbours import NeighbourSummary

__all__ = ["NeighbourSummary"]
