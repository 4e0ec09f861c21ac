"""From the files of `ctr-sbi infer` to their posteriors."""

import contextlib
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ctr_sbi.analysis.request import Request, line_of, read_for
from ctr_sbi.estimators.inference import infer_batches
from ctr_sbi.estimators.streams import batches
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.readers.columns.slits import read_slit
from ctr_sbi.results.folder import JOINER
from ctr_sbi.simulators.physics.line import ATMOSPHERES, choose_line
from ctr_sbi.support.errors import InputError

Read = tuple[Sequence[str], list[Slit] | InputError]


class FileInference:
    """It makes one estimator for each line that turns up."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = options = dict(options)
        self.atmospheres: Sequence[str | None] = [options["atmosphere"]]
        if str(options["atmosphere"]).lower() == "all":
            if options["checkpoint"] or options["method"] == "neural" or options["model_grid"]:
                raise InputError("--atmosphere all needs the exact likelihood, and no checkpoint.")
            self.atmospheres = ATMOSPHERES
            options |= {"atmosphere": ATMOSPHERES[0], "method": options["method"] or "exact"}
        self.line, self._request = line_of(options), Request.of(options)
        named = options["line"] or options["critical_field"]
        options["channels"] = self._request.own_channels(self.line if named else None)
        # Each keyword of read_slit is the flag of the same name.
        keywords = inspect.getfullargspec(read_slit).kwonlyargs
        self._reading = {name: options[name] for name in keywords if name in options}
        self._own_line = options["critical_field"] is not None
        if self._own_line and options["line"]:
            self._reading["line"] = self.line

    def outcomes(self, groups: Iterable[Sequence[str]]) -> Iterator[list[Posterior] | InputError]:
        """For each group of files a posterior in each atmosphere, or why there is none."""
        for batch in batches(map(self._read, groups), _pixels):
            ready = self._at_once(batch)
            for files, slits in batch:
                if isinstance(slits, InputError):
                    yield slits
                    continue
                try:
                    found = [ready.pop(id(slits))] if ready else self._one_by_one(slits)
                    yield list(map(self._request.finished, found))
                except InputError as error:
                    yield InputError(f"{JOINER.join(files)}: {error}")

    def _read(self, files: Sequence[str]) -> Read:
        try:
            slits = [read_for(self._request.basis.signals, file, **self._reading) for file in files]
        except InputError as error:
            return files, error
        return files, [slit.with_line(self.line) for slit in slits] if self._own_line else slits

    def _seen_in(self, atmosphere: str | None, slits: Iterable[Slit]) -> list[Slit]:
        curve = self.line.curve if self.options["curve"] else None
        return [slit.with_line(choose_line(slit.line, atmosphere, curve)) for slit in slits]

    def _one_by_one(self, slits: list[Slit]) -> list[Posterior]:
        each = (self._seen_in(atmosphere, slits) for atmosphere in self.atmospheres)
        return [self._request.screened(seen).posterior for seen in each]

    def _at_once(self, batch: Sequence[Read]) -> dict[int, Posterior]:
        """All posteriors of a batch that one network takes, by the id of their slits; or none."""
        if self.options["joint"] or self.options["mcmc"] or len(self.atmospheres) > 1:
            return {}
        read = [slits for _, slits in batch if isinstance(slits, list)]
        with contextlib.suppress(InputError):
            seen = self._seen_in(self.atmospheres[0], (slit for (slit,) in read))
            kinds = {(slit.line, self._request.choice([slit])) for slit in seen}
            if len(kinds) == 1:
                ((line, choice),) = kinds
                if (estimator := self._request.estimator_for(line, choice)).batched:
                    posteriors = infer_batches(estimator, seen, choice and choice.reason)
                    return dict(zip(map(id, read), posteriors, strict=True))
        return {}


def _pixels(read: Read) -> int:
    return sum(map(len, read[1])) if isinstance(read[1], list) else 0
