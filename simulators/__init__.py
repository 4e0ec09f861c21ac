"""Forward models in torch. Polarization is in percent, fields in gauss, positions in arcsec."""

from ctr_sbi.simulators.ctr import CTR
from ctr_sbi.simulators.physics.hanle import (
    CRITICAL_FIELD,
    b_to_field,
    field_to_b,
    hanle_polarization,
)
from ctr_sbi.simulators.physics.limb_curve import Curve
from ctr_sbi.simulators.physics.line import Line
from ctr_sbi.simulators.protocol import Parameter, Simulator, Traits
from ctr_sbi.simulators.realistic.realistic_ctr import RealisticCTR
from ctr_sbi.simulators.structured import StructuredCTR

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
