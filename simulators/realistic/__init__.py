"""Real slits: structure below the pixel, an uncertain atmosphere, and all four Stokes values."""

from ctr_sbi.simulators.realistic.realistic_ctr import RealisticCTR

__all__ = ["RealisticCTR"]
