"""What the field hangs on: the same slits under other assumptions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch

from ctr_sbi.estimators.choice import estimator_named
from ctr_sbi.observing.slit import Slit, columns_of, like, without
from ctr_sbi.posterior.parameters.prior import PriorChoice
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.record import strict
from ctr_sbi.support.errors import InputError

# Factors on the anisotropy: the two ends of what the network for observations knows.
_ANISOTROPIES = {"weak": (0.65, 0.75), "strong": (1.15, 1.25)}
LOG_FLAT_GAUSS = (1.0, 1000.0)


def sensitivities(posterior: Posterior, estimator: str) -> list[dict[str, Any]]:
    """For each case its label and the field's row of the summary, or why there is none."""
    rows: list[dict[str, Any]] = []
    for label, infer in _cases(posterior, estimator):
        try:
            other = infer()
            shaky = " ".join(other.density.warnings)
            rows.append(
                {"case": label, "field_gauss": other.summary()["field_gauss"], "remark": shaky}
            )
        except InputError as error:
            rows.append({"case": label, "field_gauss": None, "remark": str(error)})
    return strict(rows)


def _cases(posterior: Posterior, estimator: str) -> Iterator[tuple[str, Callable[[], Posterior]]]:
    slits, with_v = posterior.slits, "b_los" in posterior.channels

    def case(
        prior: PriorChoice = None, change: Callable[[Slit], Slit] = lambda slit: slit
    ) -> Callable[[], Posterior]:
        return lambda: estimator_named(estimator, prior).infer_jointly(map(change, slits))

    yield f"As reported, {'with' if with_v else 'without'} V", lambda: posterior
    if with_v:
        yield "Without V", case(change=lambda slit: without(slit, "b_los"))
    for word, (low, high) in _ANISOTROPIES.items():
        label = f"A {word} anisotropy, {(low + high) / 2:g} times the model's"
        if "amplitude" in posterior.parameter_names:
            yield label, case({"amplitude": (low, high)})
        else:
            yield label, case(change=_divided_by((low + high) / 2))
    logs = torch.distributions.Uniform(math.log(LOG_FLAT_GAUSS[0]), math.log(LOG_FLAT_GAUSS[1]))
    log_flat = torch.distributions.TransformedDistribution(logs, torch.distributions.ExpTransform())
    yield (
        "A prior flat in log B, from {:g} to {:g} G".format(*LOG_FLAT_GAUSS),
        case({"field_gauss": log_flat}),
    )


def _divided_by(factor: float) -> Callable[[Slit], Slit]:
    """The polarization is linear in the anisotropy, so this is as if the model had that factor."""
    return lambda slit: like(
        slit, columns_of(slit) | {x: getattr(slit, x) / factor for x in ("q", "u", "sigma")}
    )
