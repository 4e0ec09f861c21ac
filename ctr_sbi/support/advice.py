"""The shipped checkpoints by their job, and every piece of advice that names one."""

import json
import re
import shlex

FOR_INDEPENDENT_PIXELS = "clasp"
FOR_OBSERVATIONS = "real-slit"
SHIPPED = f"{FOR_OBSERVATIONS}, {FOR_INDEPENDENT_PIXELS}, clasp-nle, clasp-psf"

USE_REAL_SLIT = f"Use --checkpoint {FOR_OBSERVATIONS}, which models structure and blur."
USE_REAL_SLIT_WITH_PSF = (
    "Give --psf-fwhm, and --pixel-scale if the file has no positions, and use --checkpoint "
    f"{FOR_OBSERVATIONS}, which models structure and blur."
)
USE_GEOMETRIES = (
    f"Use --checkpoint {FOR_OBSERVATIONS}, which tells the geometries of the field apart and also "
    "takes V alone."
)
START_FROM_REAL_SLIT = "Start from +experiment=real_slit."
_PLAIN = re.compile(r"[A-Za-z][\w.-]*", re.A)
_TRAIN = "`ctr-sbi train +experiment={} {} out=mine.safetensors`"


def train_for(line: str, critical_field: float | None, *, correlated: bool) -> str:
    """How to get a network for a line. A line of the user's own comes with its critical field."""
    settings = shlex.quote(f"line={line if _PLAIN.fullmatch(line) else json.dumps(line)}")
    where = ""
    if critical_field is not None:
        settings += f" curve=CURVE critical_field={critical_field!r}"
        where = ", where CURVE is the file of its curve"
    command = _TRAIN.format("real_slit" if correlated else "clasp", settings)
    return f"Train a network for it with {command}{where}, and give --checkpoint mine.safetensors."
