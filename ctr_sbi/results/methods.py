"""A methods paragraph that states one run's own settings, as text and LaTeX with its references."""

from collections.abc import Iterator, Mapping
from typing import Any

from ctr_sbi.observing.slit import LOBES
from ctr_sbi.posterior.parameters.prior_record import FLAT
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results import references as cite
from ctr_sbi.results.basis_words import basis_in_words
from ctr_sbi.results.reduction_words import data_in_words
from ctr_sbi.results.wording import changes_in_words, field_in_brief, headline, regions_in_words
from ctr_sbi.simulators import CTR, RealisticCTR, StructuredCTR
from ctr_sbi.simulators.protocol import FromSnapshots
from ctr_sbi.simulators.realistic.field_geometry import SHARES
from ctr_sbi.support.errors import counted, listed
from ctr_sbi.support.findings import CAUTION, DO_NOT_QUOTE
from ctr_sbi.support.numbers import digits_for, number
from ctr_sbi.support.version import __version__

_CHANNELS = {"q": "Q/I", "u": "U/I", "intensity": "the intensity", **LOBES}
_NUISANCES = {
    "log_length": "the logarithm of the corrugation's size",
    "amplitude": "a factor on the anisotropy",
}
_FLAT_LIMITS = (
    "The model is idealized: it leaves out light from the side and the curvature of the transition "
    "region, and its authors consider it too simple for practical use. A true anisotropy outside "
    "the range allowed for biases the field."
)
_SIDE_LIGHT_LIMITS = (
    "The model is statistical, and solves no three-dimensional radiative transfer. Light from the "
    "side lowers the polarization as corrugation does, so a is weakly constrained. A true "
    "anisotropy outside the range allowed for biases the field."
)
_ZEEMAN_LIMITS = (
    "Stokes V and the line's core form at somewhat different heights, and the weak-field "
    "approximation and the laws of the field are assumptions."
)


def methods(posterior: Posterior, record: Mapping[str, Any]) -> tuple[str, str]:
    """The data, the inference and the result, as text and as LaTeX."""
    inference = [*_inference(posterior, record), *limits(posterior)]
    parts = (data_in_words(posterior, record), inference, _outcome(record))
    return cite.with_citations("\n\n".join(map(" ".join, parts)))


def limits(posterior: Posterior) -> list[str]:
    """Nothing is known here of a user's own model."""
    ours = isinstance(posterior.simulator, CTR | RealisticCTR | StructuredCTR)
    found = [_SIDE_LIGHT_LIMITS if _has_side_light(posterior) else _FLAT_LIMITS] if ours else []
    return [*found, _ZEEMAN_LIMITS] if "b_los" in posterior.channels else found


def prior_in_words(record: Mapping[str, Any]) -> str:
    flat, laws = [], []
    for name, row in record["prior"].items():
        values, unit = row["range"], ""
        if name == "log_length":
            values, unit = [10**x for x in values], " arcsec"
        ends = " to ".join(number(x, 2 if unit else digits_for(*values)) for x in values) + unit
        name = _NUISANCES.get(name, name.replace("_", " "))
        if row["law"] == FLAT:
            flat.append(f"in {name} from {ends}")
        else:
            laws.append(f"The prior of {name} is {row['law']}, within {ends}.")
    start = "Otherwise it is" if laws else "The prior is"
    return " ".join([*laws, f"{start} flat {listed(flat)}."] if flat else laws)


def _has_side_light(posterior: Posterior) -> bool:
    return isinstance(posterior.simulator, RealisticCTR) and posterior.simulator.side_light


def _inference(posterior: Posterior, record: Mapping[str, Any]) -> Iterator[str]:
    simulator, line = posterior.simulator, posterior.line or posterior.slit.line
    what = f"the parameters {listed(list(posterior.parameter_names))} of our own model"
    if ours := isinstance(simulator, CTR | RealisticCTR | StructuredCTR):
        what = (
            "the corrugation a and the mean field strength B of the corrugated transition region "
            f"model of {cite.PAPER}"
        )
    elif isinstance(simulator, FromSnapshots):
        what = "the mean field strength B in our 3D models"
    yield f"We inferred {what} with ctr-sbi {__version__}{cite.CODE}, using {_method(posterior)}."
    if "field_gauss" in record["parameters"]:
        yield (
            "The field is expressed as b = B/(B+B_H), where the critical field of the Hanle effect "
            f"is B_H = {line.critical_field:g} G."
        )
    yield prior_in_words(record)
    if ours and line.atmosphere:
        yield _anisotropy(posterior)
    if posterior.traits.exact_likelihood:
        yield "We ignored blur, structure below the pixel and the uncertainty of the atmosphere."
    else:
        yield from _training(posterior)
    yield from _coverage(posterior.checkpoint)


def _anisotropy(posterior: Posterior) -> str:
    line, start = posterior.line or posterior.slit.line, "The polarization without a field"
    code = f"with HanleRT-TIC{cite.TRANSFER}"
    if isinstance(posterior.simulator, RealisticCTR):
        return (
            f"{start} spans that of semi-empirical FAL atmospheres{cite.ATMOSPHERES}, computed "
            f"{code}."
        )
    if (line.name, line.atmosphere) == ("ly-alpha", "FAL-C"):
        code = f"for a two-level atom, and checked against HanleRT-TIC{cite.TRANSFER}"
    return (
        f"{start} is that of the atmosphere {line.atmosphere}{cite.ATMOSPHERES}, computed {code}."
    )


def _training(posterior: Posterior) -> Iterator[str]:
    yield f"The estimator takes {listed([_CHANNELS.get(x, x) for x in posterior.channels])}."
    with_v = sum(slit.b_los is not None for slit in posterior.slits)
    if "b_los" in posterior.channels and with_v < len(posterior.slits):
        yield f"V was observed on {with_v} of the {len(posterior.slits)} slits."
    if not isinstance(posterior.simulator, RealisticCTR):
        return
    effects = ["a Gaussian point-spread function", "structure on all scales"]
    effects += ["light from the side"] if _has_side_light(posterior) else []
    effects += ["several distributions of the field", "stray light", "errors of calibration"]
    yield f"It was trained on simulated slits that include {listed(effects)}."
    if "geometry" in posterior.traits.instrument:
        shares = listed([f"{name} in {100 * x:.0f} %" for name, x in SHARES.items()])
        yield f"The simulated field is {shares} of them, and V also sees a layer below the core."


def _coverage(checkpoint: Mapping[str, Any]) -> Iterator[str]:
    """From its report, or else from the last check of its training."""
    if "b" in (report := checkpoint.get("coverage", {})).get("held_90", ()):
        yield (
            f"On {report['slits']:,} fresh simulations, its 90 % intervals contained the true "
            f"field {100 * report['held_90']['b']:.0f} % of the time."
        )
    elif history := checkpoint.get("history"):
        yield (
            "On simulations held out from its training, its 90 % intervals contained the true "
            f"parameters {100 * history[-1]['coverage_90']:.0f} % of the time."
        )


def _method(posterior: Posterior) -> str:
    checkpoint = posterior.checkpoint
    how = {
        "exact": "the exact likelihood of independent pixels",
        "factorized": "the factorized likelihood of independent pixels",
        "model-grid": f"the likelihood from a grid of synthetic maps, after {cite.PAPER}",
    }.get(posterior.method, posterior.method)
    if checkpoint:
        how = (
            f"simulation-based inference{cite.METHOD} with the neural network {checkpoint['name']} "
            f"(checksum {checkpoint['weights_sha256'][:12]})"
        )
    if posterior.method == "refined":
        how += ", reweighted by the exact likelihood" if checkpoint else " draws"
    return f"{how}, sampled by MCMC" if "mcmc" in posterior.details else how


def _outcome(record: Mapping[str, Any]) -> Iterator[str]:
    if (p_value := record["fit"]["p_value"]) is None:
        yield "We did not check the fit."
    else:
        yield f"A posterior predictive check of the fit gives p = {p_value:.2g}."
    if record["verdict"] == DO_NOT_QUOTE:
        yield "The data failed a check, so no result is stated here."
        return
    for part in (headline, _provisos, basis_in_words, _movements, regions_in_words):
        yield from part(record)
    if found := record.get("map"):
        yield (
            f"We also mapped the field in {found['cells']} cells of {found['width']:.3g} arcsec "
            "along the slit"
        ) + (
            ", but they give only limits."
            if found.get("only_limits")
            else ", whose values are drawn towards their common mean."
        )
        yield from changes_in_words(record)
        if failed := len(found["failed_slits"]):
            yield f"The map omits {counted(failed, 'slit')} that failed the checks."
    if any(each["code"] == "field-varies" for each in record["findings"]):
        yield "The field is not the same everywhere, so its mean hides real differences."
    if doubts := [x["text"] for x in record["findings"] if x["severity"] == CAUTION]:
        yield f"[To be resolved before publication: {doubts[0]}]"


def _provisos(record: Mapping[str, Any]) -> list[str]:
    codes = ("limit-rests-on-v", "conditional-on-model", "own-maps")
    return [x["text"] for x in record["findings"] if x["code"] in codes]


def _movements(record: Mapping[str, Any]) -> list[str]:
    """A referee's first two questions."""
    starts = {
        "without-outer-lobes": "Without the outer lobes",
        "narrow-core": "With a core half as wide",
        "wide-core": "With one twice as wide",
    }
    sentences = []
    for row in record["sensitivities"]:
        if row["code"] in starts and (field := row["field_gauss"]):
            sentences.append(f"{starts[row['code']]} the field is {field_in_brief(field)}.")
    return sentences
