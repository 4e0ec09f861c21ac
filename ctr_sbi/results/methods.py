"""A methods paragraph that states one run's own settings, as text and LaTeX with its references."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from ctr_sbi.observing.slit import LOBES
from ctr_sbi.posterior.parameters.prior_record import FLAT
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.basis_words import basis_in_words
from ctr_sbi.results.reduction_words import data_in_words
from ctr_sbi.results.wording import field_in_brief, headline, regions_in_words
from ctr_sbi.simulators import CTR, RealisticCTR, StructuredCTR
from ctr_sbi.simulators.realistic.field_geometry import SHARES
from ctr_sbi.support.errors import counted, listed
from ctr_sbi.support.findings import DO_NOT_QUOTE, USABLE
from ctr_sbi.support.numbers import digits_for, number
from ctr_sbi.support.version import __version__

_CHANNELS = {"q": "Q/I", "u": "U/I", "intensity": "the intensity", **LOBES}
# Stand-ins that no escaping touches, with their text and their LaTeX.
_PAPER, _CODE, _ZEEMAN = "\ue000", "\ue001", "\ue002"
_CITATIONS = {
    _PAPER: ("Štěpán et al. (2018)", r"\citet{stepan2018}"),
    _ZEEMAN: (" (Landi Degl'Innocenti & Landolfi 2004)", r" \citep{landi2004}"),
    _CODE: ("", r" \citep{ctrsbi}"),
}
_LATEX = {character: "\\" + character for character in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"Å": r"\AA{}", "μ": r"$\mu$", "é": r"\'e", "<": "$<$", ">": "$>$", "|": "$|$"}
_LATEX |= {"≥": r"$\geq$", "≤": r"$\leq$", "±": r"$\pm$", "×": r"$\times$", "≈": r"$\approx$"}
_LATEX |= {"°": r"$^\circ$", "″": "$''$", "−": "$-$", "–": "--", "—": "---", "ß": r"\ss{}"}
# Greek capitals that LaTeX has no command for.
_LIKE_LATIN = {"alpha": "A", "beta": "B", "epsilon": "E", "zeta": "Z", "eta": "H", "iota": "I"}
_LIKE_LATIN |= {
    "kappa": "K",
    "mu": "M",
    "nu": "N",
    "omicron": "O",
    "rho": "P",
    "tau": "T",
    "chi": "X",
}
_SYMBOLS = {
    "from -": "from $-$",
    "is -": "is $-$",
    "(-": "($-$",
    "interval -": "interval $-$",
    " to -": " to $-$",
}
_SYMBOLS |= {"B\\_LOS": r"$B_\mathrm{LOS}$", "B\\_H": r"$B_\mathrm{H}$", " \\%": "\\,\\%"}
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
_REFERENCES = {
    "stepan2018": r"""@article{stepan2018,
  author = {{\v{S}}t{\v{e}}p{\'a}n, J. and Trujillo Bueno, J. and Belluzzi, L. and others},
  title = {A Statistical Inference Method for Interpreting the {CLASP} Observations},
  journal = {The Astrophysical Journal},
  volume = {865},
  pages = {48},
  year = {2018},
  doi = {10.3847/1538-4357/aad910},
  eprint = {1808.02725},
  archivePrefix = {arXiv}
}""",
    "landi2004": r"""@book{landi2004,
  author = {Landi Degl'Innocenti, E. and Landolfi, M.},
  title = {Polarization in Spectral Lines},
  publisher = {Kluwer},
  year = {2004}
}""",
    "ctrsbi": rf"""@misc{{ctrsbi,
  author = {{{{The ctr-sbi developers}}}},
  title = {{ctr-sbi}},
  year = {{2026}},
  howpublished = {{Software, version {__version__}}}
}}""",
}


def methods(posterior: Posterior, record: Mapping[str, Any]) -> tuple[str, str]:
    """The paragraph as text and as LaTeX, which needs natbib."""
    parts = [*data_in_words(posterior, record), *_inference(posterior, record), *_outcome(record)]
    draft = " ".join([*parts, *limits(posterior)]).replace(
        "weak-field fit", f"weak-field fit{_ZEEMAN}", 1
    )
    latex = "".join(_LATEX.get(character) or _in_latex(character) for character in draft)
    for plain, symbol in _SYMBOLS.items():
        latex = latex.replace(plain, symbol)
    for mark, (said, cited) in _CITATIONS.items():
        draft, latex = draft.replace(mark, said), latex.replace(mark, cited)
    return draft, latex


def _in_latex(character: str) -> str:
    """A user's names may hold Greek letters and accents, which plain LaTeX does not take."""
    if character.isascii() or character in _CITATIONS:
        return character
    bare = "".join(
        x for x in unicodedata.normalize("NFKD", character) if not unicodedata.combining(x)
    )
    if bare != character:
        return "".join(_LATEX.get(each) or _in_latex(each) for each in bare)
    name = unicodedata.name(character, "?").lower()
    if not (greek := re.fullmatch(r"greek (small|capital) letter (?:final )?(\w+)", name)):
        return f"[{name}]"
    letter = greek[2].replace("lamda", "lambda")
    if greek[1] == "small":
        return "$o$" if letter == "omicron" else rf"$\{letter}$"
    return _LIKE_LATIN.get(letter) or rf"$\{letter.capitalize()}$"


def bibliography(latex: str) -> str:
    """What the paragraph cites."""
    return "\n\n".join(entry for key, entry in _REFERENCES.items() if f"{{{key}}}" in latex)


def limits(posterior: Posterior) -> list[str]:
    """Nothing is known here of a user's own model."""
    ours = isinstance(posterior.simulator, CTR | RealisticCTR | StructuredCTR)
    found = [_SIDE_LIGHT_LIMITS if _has_side_light(posterior) else _FLAT_LIMITS] if ours else []
    return [*found, _ZEEMAN_LIMITS] if "b_los" in posterior.channels else found


def prior_in_words(record: Mapping[str, Any]) -> str:
    flat, laws = [], []
    for name, row in record["prior"].items():
        ends = " to ".join(number(x, digits_for(*row["range"])) for x in row["range"])
        if row["law"] == FLAT:
            flat.append(f"in {name} from {ends}")
        else:
            laws.append(f"The prior of {name} is {row['law']}, for {name} from {ends}.")
    start = "Otherwise it is" if laws else "The prior is"
    return " ".join([*laws, f"{start} flat {listed(flat)}."] if flat else laws)


def _has_side_light(posterior: Posterior) -> bool:
    return isinstance(posterior.simulator, RealisticCTR) and posterior.simulator.side_light


def _inference(posterior: Posterior, record: Mapping[str, Any]) -> list[str]:
    simulator, line = posterior.simulator, posterior.line or posterior.slit.line
    what = f"the parameters {listed(list(posterior.parameter_names))} of our own model"
    if isinstance(simulator, CTR | RealisticCTR | StructuredCTR):
        what = (
            "the corrugation a and the mean field strength B of the corrugated transition region "
            f"model of {_PAPER}"
        )
    sentences = [
        f"We inferred {what} with ctr-sbi {__version__}{_CODE}, using {_method(posterior)}."
    ]
    if "field_gauss" in record["parameters"]:
        sentences.append(
            f"The field enters as b = B/(B+B_H), with B_H = {line.critical_field:g} G."
        )
    sentences.append(prior_in_words(record))
    if posterior.traits.exact_likelihood:
        return [
            *sentences,
            "Blur, structure below the pixel and the uncertain atmosphere were ignored.",
        ]
    sentences.append(
        f"The estimator used {listed([_CHANNELS.get(x, x) for x in posterior.channels])}."
    )
    with_v = sum(slit.b_los is not None for slit in posterior.slits)
    if "b_los" in posterior.channels and with_v < len(posterior.slits):
        sentences.append(f"V was observed on {with_v} of the {len(posterior.slits)} slits.")
    if isinstance(simulator, RealisticCTR):
        effects = ["a Gaussian point-spread function", "structure on all scales (log_length)"]
        effects += ["light from the side"] if _has_side_light(posterior) else []
        effects += [
            "a family of atmospheres",
            "a factor on the anisotropy (amplitude)",
            "an unknown law of the field",
            "stray light",
            "errors of calibration",
        ]
        sentences.append(f"It was trained on simulated slits, which allow for {listed(effects)}.")
        if "geometry" in posterior.traits.instrument:
            shares = listed([f"{name} in {100 * x:.0f} %" for name, x in SHARES.items()])
            sentences.append(f"Their field is {shares}, and V also sees a lower layer.")
    return sentences


def _method(posterior: Posterior) -> str:
    atmosphere, checkpoint = (
        posterior.slit.line.atmosphere or "our own atmosphere",
        posterior.checkpoint,
    )
    how = {
        "exact": f"the exact likelihood of independent pixels in {atmosphere}",
        "factorized": f"the factorized likelihood of independent pixels in {atmosphere}",
        "model-grid": "the likelihood from a grid of synthetic maps",
    }.get(posterior.method, posterior.method)
    if checkpoint:
        how = (
            f"the neural estimator {checkpoint['name']} (weights "
            f"{checkpoint['weights_sha256'][:12]})"
        )
    if posterior.method == "refined":
        how += ", reweighted by the exact likelihood" if checkpoint else " draws"
    return f"{how}, sampled by MCMC" if "mcmc" in posterior.details else how


def _outcome(record: Mapping[str, Any]) -> list[str]:
    p_value = record["fit"]["p_value"]
    fit = (
        "The fit was not checked."
        if p_value is None
        else f"A posterior predictive check gives p = {p_value:.2g}."
    )
    if record["verdict"] == DO_NOT_QUOTE:
        return [fit, "The software found the result unfit to quote, so no result is stated here."]
    sentences = [
        *headline(record),
        *_provisos(record),
        *basis_in_words(record),
        *_movements(record),
        *regions_in_words(record),
    ]
    if found := record.get("map"):
        sentences.append(
            f"The field was also inferred in {found['cells']} cells of {found['width']:.3g} "
            "arcsec along the slit."
        )
        if failed := len(found["failed_slits"]):
            sentences.append(f"We left out {counted(failed, 'slit')} that failed the checks.")
    if any(each["code"] == "field-varies" for each in record["findings"]):
        sentences.append("It is not the same everywhere, so the mean hides real differences.")
    caution = (
        ["The software advises caution with this result."] if record["verdict"] != USABLE else []
    )
    return [*sentences, fit, *caution]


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
