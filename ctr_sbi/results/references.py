"""What a methods paragraph cites. A draft holds a stand-in for each citation."""

import re

from ctr_sbi.results.latex import in_latex
from ctr_sbi.support.version import __version__

# In private characters, which no name of a user's holds.
PAPER, CODE, WEAK_FIELD, METHOD, ATMOSPHERES, TRANSFER = map(chr, range(0xE000, 0xE006))
_CITATIONS = {
    PAPER: ("Štěpán et al. (2018, ApJ 865, 48)", r"\citet{stepan2018}"),
    CODE: ("", r" \citep{ctrsbi}"),
    WEAK_FIELD: (" (Landi Degl'Innocenti & Landolfi 2004)", r" \citep{landi2004}"),
    METHOD: (" (Cranmer et al. 2020)", r" \citep{cranmer2020}"),
    ATMOSPHERES: (" (Fontenla et al. 1993)", r" \citep{fontenla1993}"),
    TRANSFER: (" (del Pino Alemán et al. 2016)", r" \citep{delpino2016}"),
}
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
    "cranmer2020": r"""@article{cranmer2020,
  author = {Cranmer, K. and Brehmer, J. and Louppe, G.},
  title = {The frontier of simulation-based inference},
  journal = {Proceedings of the National Academy of Sciences},
  volume = {117},
  pages = {30055--30062},
  year = {2020},
  doi = {10.1073/pnas.1912789117}
}""",
    "fontenla1993": r"""@article{fontenla1993,
  author = {Fontenla, J. M. and Avrett, E. H. and Loeser, R.},
  title = {Energy Balance in the Solar Transition Region. {III}. {Helium} Emission in Hydrostatic,
    Constant-Abundance Models with Diffusion},
  journal = {The Astrophysical Journal},
  volume = {406},
  pages = {319},
  year = {1993}
}""",
    "delpino2016": r"""@article{delpino2016,
  author = {{del Pino Alem{\'a}n}, T. and Casini, R. and {Manso Sainz}, R.},
  title = {Magnetic Diagnostics of the Solar Chromosphere with the {Mg II} h--k Lines},
  journal = {The Astrophysical Journal Letters},
  volume = {830},
  pages = {L24},
  year = {2016},
  note = {HanleRT-TIC: https://gitlab.com/TdPA/hanlert-tic}
}""",
    "ctrsbi": rf"""@misc{{ctrsbi,
  author = {{{{The ctr-sbi developers}}}},
  title = {{ctr-sbi}},
  year = {{2026}},
  howpublished = {{Software, version {__version__}}}
}}""",
}


def with_citations(draft: str) -> tuple[str, str]:
    """As text, and as LaTeX that needs natbib."""
    pieces = re.split(f"([{''.join(_CITATIONS)}])", draft)
    text, latex = zip(*(_CITATIONS.get(x) or (x, in_latex(x)) for x in pieces), strict=True)
    return "".join(text), "".join(latex)


def bibliography(latex: str) -> str:
    """What the paragraph cites."""
    return "\n\n".join(entry for key, entry in _REFERENCES.items() if f"{{{key}}}" in latex)
