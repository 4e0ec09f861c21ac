"""Plain text as LaTeX that needs no package."""

import re
import unicodedata

_LATEX = {character: "\\" + character for character in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"Å": r"\AA{}", "μ": r"$\mu$", "é": r"\'e", "<": "$<$", ">": "$>$", "|": "$|$"}
_LATEX |= {"≥": r"$\geq$", "≤": r"$\leq$", "±": r"$\pm$", "×": r"$\times$", "≈": r"$\approx$"}
_LATEX |= {"°": r"$^\circ$", "″": "$''$", "−": "$-$", "–": "--", "—": "---", "ß": r"\ss{}"}
_LATEX |= {"→": r"$\rightarrow$", "←": r"$\leftarrow$", "⊙": r"$\odot$", "≠": r"$\neq$"}
_LATEX |= {"∼": r"$\sim$", "∞": r"$\infty$", "′": "$'$", "·": r"$\cdot$", '"': "''"}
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
    "= -": "= $-$",
    "of -": "of $-$",
    " to -": " to $-$",
}
_SYMBOLS |= {"B\\_LOS": r"$B_\mathrm{LOS}$", "B\\_H": r"$B_\mathrm{H}$", " \\%": "\\,\\%"}


def in_latex(text: str) -> str:
    latex = "".join(map(_character, text))
    for plain, symbol in _SYMBOLS.items():
        latex = latex.replace(plain, symbol)
    return latex


def _character(character: str) -> str:
    """A user's names may hold Greek letters and accents, which plain LaTeX does not take."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    bare = "".join(
        x for x in unicodedata.normalize("NFKD", character) if not unicodedata.combining(x)
    )
    if bare != character:
        return "".join(map(_character, bare))
    name = unicodedata.name(character, "?").lower()
    if not (greek := re.fullmatch(r"greek (small|capital) letter (?:final )?(\w+)", name)):
        return f"[{name}]"
    letter = greek[2].replace("lamda", "lambda")
    if greek[1] == "small":
        return "$o$" if letter == "omicron" else rf"$\{letter}$"
    return _LIKE_LATIN.get(letter) or rf"$\{letter.capitalize()}$"
