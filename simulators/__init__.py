"""Forward models in torch. Polarization is in percent, fields in gauss, positions in arcsec."""

from .ctr import CTR
from .curve import Curve
from .hanle import CRITICAL_FIELD, b_to_field, field_to_b, hanle_polarization
from .line import Line
from .protocol import Parameter, Simulator, Traits
from .realistic import RealisticCTR
from .structured import StructuredCTR

__all__ = [
    "CRITICAL_FIELD",
    "CTR",
    "Curve",
    "Line",
    "Parameter",
    "RealisticCTR",
    "Simulator",
    "StructuredCTR",
    "Traits",
    "b_to_field",
    "field_to_b",
    "hanle_polarization",
]
