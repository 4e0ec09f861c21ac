"""A methods paragraph that states one run's own settings, as text and LaTeX with its references."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.reduction_words import reduction_in_words
from ctr_sbi.results.wording import cells, detection, field_in_words
from ctr_sbi.support.errors import name_pixels
from ctr_sbi.support.findings import DO_NOT_QUOTE
from ctr_sbi.support.version import __version__

_LINES = {"ly-alpha": "H I Lyman-alpha", "mg-ii-k": "Mg II k", "ca-i-4227": "Ca I 4227 Å"}
# Stand-ins that no escaping touches, with their text and their LaTeX.
_PAPER, _CODE = "\ue000", "\ue001"
_CITATIONS = {
    _PAPER: ("Štěpán et al. (2018)", r"\citet{stepan2018}"),
    _CODE: ("", r" \citep{ctrsbi}"),
}
_LATEX = {character: "\\" + character for character in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"Å": r"\AA{}", "μ": r"$\mu$", "é": r"\'e", "<": "$<$", ">": "$>$", "|": "$|$"}
_SYMBOLS = {
    "from -": "from $-$",
    "is -": "is $-$",
    "interval -": "interval $-$",
    " to -": " to $-$",
}
_SYMBOLS |= {"B\\_LOS": r"$B_\mathrm{LOS}$", "B\\_H": r"$B_\mathrm{H}$", " \\%": "\\,\\%"}
LIMITS = (
    "The model is idealized: it leaves out light from distant regions and the curvature of the "
    "transition region, and its authors consider it too simple for practical use. "
    "Three-dimensional atmospheres polarize more than it does, and a true anisotropy outside the "
    "range allowed for biases the field."
)
ZEEMAN_LIMITS = (
    "Stokes V and the line's core form at somewhat different heights, and the weak-field "
    "approximation and the laws of the field are assumptions."
)
BIBLIOGRAPHY = rf"""@article{{stepan2018,
  author = {{{{\v{{S}}}}t{{\v{{e}}}}p{{\'a}}n, J. and Trujillo Bueno, J.
    and Belluzzi, L. and others}},
  title = {{A Statistical Inference Method for Interpreting the {{CLASP}} Observations}},
  journal = {{arXiv e-prints}},
  year = {{2018}},
  eprint = {{1808.02725}},
  archivePrefix = {{arXiv}}
}}

@misc{{ctrsbi,
  author = {{{{The ctr-sbi developers}}}},
  title = {{ctr-sbi}},
  howpublished = {{Software, version {__version__}}}
}}
"""


def methods(posterior: Posterior, record: Mapping[str, Any]) -> tuple[str, str]:
    """The paragraph as text and as LaTeX, which needs natbib."""
    parts = [*_data(posterior), *_inference(posterior), *_outcome(record), LIMITS]
    draft = " ".join([*parts, ZEEMAN_LIMITS] if "b_los" in posterior.channels else parts)
    latex = "".join(_LATEX.get(character, character) for character in draft)
    for plain, symbol in _SYMBOLS.items():
        latex = latex.replace(plain, symbol)
    for mark, (said, cited) in _CITATIONS.items():
        draft, latex = draft.replace(mark, said), latex.replace(mark, cited)
    return draft, latex


def _data(posterior: Posterior) -> list[str]:
    slits, whole = posterior.slits, posterior.slit
    count = (
        f"{len(slits)} slits with {len(whole)} pixels in all"
        if len(slits) > 1
        else f"a slit of {len(whole)} pixels"
    )
    name = _LINES.get(whole.line.name, whole.line.name)
    sentences = [
        f"We analysed the line-centre polarization of {name} "
        f"on {count}{_scale(slits)}, at μ from {whole.mu.min():.2f} to {whole.mu.max():.2f}.",
        f"The noise of Q/I and U/I is typically {whole.sigma.median():.2g} % a pixel"
        + (
            f", and that of B_LOS {whole.b_los_sigma.median():.2g} G."
            if whole.b_los_sigma is not None and "b_los" in posterior.channels
            else "."
        ),
    ]
    sentences += dict.fromkeys(text for slit in slits for text in reduction_in_words(slit))
    if dropped := sum(whole.dropped.values()) + sum(posterior.left_out.values()):
        sentences.append(f"We left out {name_pixels(dropped)}.")
    return sentences


def _scale(slits: Sequence[Slit]) -> str:
    if slits[0].position is None or len(slits[0]) < 2:
        return ""
    return f" of {np.median(np.diff(np.sort(slits[0].position.numpy()))):.3g} arcsec"


def _inference(posterior: Posterior) -> list[str]:
    line, ranges, checkpoint = posterior.slit.line, posterior.prior.box.ranges, posterior.checkpoint
    how = f"the exact likelihood of independent pixels in {line.atmosphere or 'our own atmosphere'}"
    if checkpoint:
        name, digest = checkpoint["name"], checkpoint["weights_sha256"][:12]
        how = f"the neural posterior estimator {name} (weights {digest})"
    sentences = [
        f"We inferred the corrugation a and the mean field strength B of the corrugated transition "
        f"region model of {_PAPER} with ctr-sbi {__version__}{_CODE}, using {how}.",
        "The prior is flat in a from {:g} to {:g} and in b = B/(B+B_H) from {:g} to {:g}, ".format(
            *ranges["a"], *ranges["b"]
        )
        + f"with B_H = {line.critical_field:g} G.",
    ]
    if "amplitude" not in ranges:
        return [
            *sentences,
            "Blur, structure below the pixel and the uncertain atmosphere were ignored.",
        ]
    used = {"q": "Q/I", "u": "U/I", "intensity": "the intensity", "b_los": "B_LOS"}
    *others, last = (used[name] for name in posterior.channels)
    return [
        *sentences,
        f"The estimator used {', '.join(others)} and {last}. It was trained on simulated slits, "
        f"and allows for a Gaussian point-spread function of {posterior.slit.psf_fwhm:g} arcsec "
        "(full width at half maximum), for structure on all scales, a family of atmospheres, a "
        "factor of "
        "{:g} to {:g} on the anisotropy, an unknown law of the field, ".format(*ranges["amplitude"])
        + "stray light and errors of calibration.",
    ]


def _outcome(record: Mapping[str, Any]) -> list[str]:
    fit = f"A posterior predictive check gives p = {record['fit']['p_value']:.2g}."
    if record["verdict"] == DO_NOT_QUOTE:
        return [fit, "The run failed its checks, so no result is stated here."]
    rows, caution = record["parameters"], record["verdict"] != "usable"
    median, inner, _ = cells(rows["a"])
    return [
        f"The mean field is {field_in_words(rows['field_gauss'])}, and a is {median} "
        f"(68 % interval {inner}).",
        *filter(None, [detection(record)]),
        fit,
        *(["The software advises caution with this result."] if caution else []),
    ]
