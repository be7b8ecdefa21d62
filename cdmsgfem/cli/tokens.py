"""Cut a formula into numbers, names and signs, in one spelling each."""

from __future__ import annotations

import re
from typing import NamedTuple

SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "π": " pi "}
)
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
SIGNS = {"**": "^", "&&": "and", "&": "and", "||": "or", "|": "or"}
TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?)
    | (?:(?:np|numpy|math|ufl)\.)?(?P<name>x\[[012]\]|[a-z_][a-z_0-9]*)
    | (?P<sign>\*\*|[<>=!]=|&&|\|\||\S))""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """``kind`` is "number", "name", "known", "sign" or "end"; ``spaced`` tells of a space."""

    kind: str
    text: str
    spaced: bool


def tokenize(text: str) -> list[Token]:
    """The tokens of the text. A character that means nothing is a sign, for the parser to name."""
    text = text.lower().translate(SPELLINGS).strip()
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + power[0].translate(SUPERSCRIPTS), text)
    tokens = []
    for match in TOKEN.finditer(text):
        kind = str(match.lastgroup)
        tokens.append(Token(kind, SIGNS.get(match[kind], match[kind]), bool(match["space"])))
    return [*tokens, Token("end", "", False)]
