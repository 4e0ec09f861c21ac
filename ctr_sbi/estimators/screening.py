"""Slits of one Sun, each checked alone. Regions, maps and `analyse` all start from this.

A network takes only some of a raster's slits jointly, so the check of their posterior does not see
the rest, and one faulty slit among them would spoil the mean of all.
"""

import functools
import itertools
from collections.abc import Iterable

from ctr_sbi.estimators.admission import combinable
from ctr_sbi.estimators.inference import Prepared, infer_one, infer_prepared, prepare, within
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neighbours import unlike_neighbours
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.basis import HANLE
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.preprocess.parts import Part
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, GRAVE, INFO, Finding
from ctr_sbi.support.progress import progress

_SLITS_FOR_A_BAR, _MOST_NAMED = 24, 5
# Beyond these shares of failures, the fault probably lies in the other slits too.
_SUSPECT, _SYSTEMATIC = 0.25, 0.5


class Screened:
    """`choice` says why this estimator was chosen. Only one that gives regions screens."""

    def __init__(
        self,
        slits: Slit | Iterable[Slit],
        estimator: Estimator,
        choice: str | None = None,
        mcmc: bool = False,
    ) -> None:
        self.slits = combinable(slits)
        self.estimator = estimator.in_line(self.slits[0].line)
        self._choice, self._mcmc = choice, mcmc
        self._screens = len(self.slits) > 1 and estimator.gives_regions

    @functools.cached_property
    def faults(self) -> dict[int, Finding]:
        """For each slit that fails, by its number from 0, the first reason."""
        if not self._screens:
            fault = self._fault_of(self.posterior)
            return dict.fromkeys(range(len(self.slits)), fault) if fault else {}
        count = len(self.slits)
        numbers = (
            progress(range(count), "Checking", count) if count >= _SLITS_FOR_A_BAR else range(count)
        )
        return {number: fault for number in numbers if (fault := self.fault_of_slit(number))}

    def fault_of_slit(self, number: int) -> Finding | None:
        """Its own reason to fail, or else how it stands out from its neighbours."""
        try:
            fault = self._fault_of(infer_one(self._alone, [self.slits[number]]))
        except InputError as error:
            fault = Finding("unusable", GRAVE, str(error))
        return fault or self._unlike_neighbours.get(number)

    @functools.cached_property
    def _alone(self) -> Estimator:
        """A user's prior is of the mean of all, and no reason to refuse one slit."""
        return self.estimator.with_prior(None) or self.estimator

    @functools.cached_property
    def _unlike_neighbours(self) -> dict[int, Finding]:
        uses_v = "b_los" in self.estimator.channels and self.estimator.basis.signals != HANLE
        return dict(unlike_neighbours(self.slits)) if uses_v else {}

    @functools.cached_property
    def prepared(self) -> Prepared:
        few = self._screens and len(self.faults) <= _SYSTEMATIC * len(self.slits)
        return prepare(self.estimator, self.slits, self.faults if few else ())

    @functools.cached_property
    def parts(self) -> list[Part]:
        """Of all slits that are used, however many."""
        every = self.prepared.done.every
        return [within(part, self.estimator.usable_pixels(part.slit)[0]) for part in every]

    @functools.cached_property
    def posterior(self) -> Posterior:
        """Of the slits that pass. Its findings name the others."""
        if not self.estimator.gives_regions:
            # Such an estimator may have an `infer_jointly` of its own.
            whole = self.estimator.infer_jointly(self.slits, mcmc=self._mcmc)
            whole.choice, whole.making = self._choice, whole.making._replace(choice=self._choice)
            return whole
        whole = infer_prepared(self.estimator, self.prepared, self._mcmc, self._choice)
        return whole.with_findings(self.failures)

    @property
    def failures(self) -> list[Finding]:
        if not (self._screens and self.faults):
            return []
        found = [
            Finding(
                "slit-failed",
                INFO,
                f"Slit {n + 1} ({n} in a map's table) fails its check and gives no field: {x}",
            )
            for n, x in itertools.islice(self.faults.items(), _MOST_NAMED)
        ]
        failed, count = len(self.faults), len(self.slits)
        text = f"Of {count} slits, {failed} fail their check"
        if failed > _SYSTEMATIC * count:
            text += ", so the rest cannot be trusted. Mend the fault that they name."
            return [Finding("slits-failed", GRAVE, text), *found]
        if failed > max(_SUSPECT * count, 2):
            text += " and were left out. The rest may have less of the same fault."
            return [Finding("slits-failed", CAUTION, text), *found]
        more = Finding("slits-failed", INFO, f"{text} and were left out.")
        return [*found, more] if failed > _MOST_NAMED else found

    def _fault_of(self, posterior: Posterior) -> Finding | None:
        own = (x for x in posterior.findings if x not in self.estimator.doubts)
        return next((x for x in own if x.severity == GRAVE), None)
