"""Infer the corrugation and field of the solar transition region from scattering polarization.

The public interface is the names in __init__.pyi and in `ctr_sbi.simulators.__all__`. Each is
imported on first use, so that `ctr-sbi --help` does not wait for torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
