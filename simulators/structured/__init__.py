"""Frozen: the older model of correlated slits, kept for its checkpoints. Import nothing from it."""

from ctr_sbi.simulators.structured.structured_ctr import StructuredCTR

__all__ = ["StructuredCTR"]
