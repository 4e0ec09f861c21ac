"""Is an estimator calibrated, accurate and informative? A report on fresh simulations."""

from ctr_sbi.diagnostics.report import diagnose

__all__ = ["diagnose"]
