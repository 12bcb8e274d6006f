"""A user's names stay text: in a picture, in a spreadsheet and in a file."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
# What NetCDF or Zarr would read as a path, or refuse.
_UNSAFE_KEY = re.compile(r"[%/\\:*?\"<>|\x00-\x1f\x7f]|^[._\s]|[.\s]$|(?<=^zarr)\.(?=json$)")


_WORDS = "alpha beta gamma delta epsilon eps zeta eta theta kappa lambda mu nu xi rho sigma tau phi"
_GREEK = dict(zip(f"{_WORDS} chi psi omega".split(), "αβγδεεζηθκλμνξρστφχψω"))
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class Named(str):
    """An id that also has a name for display. It equals the plain id."""

    label: str

    @classmethod
    def of(cls, text: str, label: str) -> str:
        if not label or label == text:
            return text
        named = cls(text)
        named.label = label
        return named


def label_of(name: str, among: Iterable[str] = ()) -> str:
    """A plain name takes the label of its equal `among` others."""
    return getattr(next((other for other in among if other == name), name), "label", name)


def labels_of(names: Iterable[str]) -> dict[str, str]:
    return {str(name): name.label for name in names if isinstance(name, Named)}


def with_symbol(name: str) -> str:
    """A Greek name as its letter, with any number as a subscript."""
    match = re.fullmatch(r"([A-Za-z][a-z]+)(?:_?([0-9]+)|(_\w+))?", name)
    # Capitalised, the short ones are more often something else: Nu, Xi, Eps.
    if not match or match[1].lower() not in _GREEK or (name[0].isupper() and len(match[1]) < 4):
        return name
    letter = _GREEK[match[1].lower()]
    letter = letter.upper() if name[0].isupper() else letter
    return letter + (match[2] or "").translate(_SUBSCRIPTS) + (match[3] or "")


def in_page(text: str, among: Iterable[str] = ()) -> str:
    """Bokeh reads a formula between $$, \\[ or \\( and their partners."""
    return re.sub(r"[$\\]", "\\g<0>\u200b", with_symbol(label_of(text, among)))


def in_picture(text: str, among: Iterable[str] = ()) -> str:
    """matplotlib reads a formula between dollar signs, and hides a label with a leading _."""
    text = with_symbol(label_of(text, among)).replace("$", r"\$")
    return "\u200b" * text.startswith("_") + text


def in_spreadsheet(text: str) -> str:
    return "'" * text.lstrip(" ").startswith(_FORMULA_START) + text


def as_key(name: str) -> str:
    """For a variable, a dimension or an attribute in a file."""
    return _UNSAFE_KEY.sub(lambda match: "".join(f"%{b:02X}" for b in match[0].encode()), name)


def from_key(key: str) -> str:
    return unquote(key)
