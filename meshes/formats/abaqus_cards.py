"""The cards of an Abaqus input file, after "Input Syntax Rules" in its manual.

A card is a keyword line and the data lines below it. Keywords and parameters ignore case and
blanks, and may be cut short.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.formats.safety import numbers_in, text_of, without_editor_marks

COMMENT = re.compile(r"\n[ \t]*\*\*.*")
KEYWORD_LINE = re.compile(r"\n[ \t]*\*(.*)")
WORD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
FIRST_LINE = re.compile(r"\s*(.*)")
# The cards that make the mesh, with the parameters that are followed or that change nothing in it.
PARAMETERS = {
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE COMBINE CROP INTERNAL PROPERTY TRIM FILLETRADIUS",
    "SYSTEM": "",
    "INCLUDE": "INPUT",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "ASSEMBLY": "NAME",
    "ENDPART": "",
    "ENDINSTANCE": "",
}
FLAGS = ("GENERATE", "INTERNAL", "UNSORTED")
GENERATORS = (
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "IMPORT",
    "SYMMETRICMODELGENERATION",
)
CONSTRAINTS = ("EQUATION", "TIE", "MPC", "CONTACT", "CONTACTPAIR", "EMBEDDEDELEMENT")
CHANGES = ("IMPERFECTION", "MODELCHANGE", "PARAMETERSHAPEVARIATION", "ADJUST")
KEYWORDS = (*PARAMETERS, *GENERATORS, *CONSTRAINTS, *CHANGES, "PARAMETER")
MAX_INCLUSIONS = 1000  # of one file; a few that include each other twice would never end


class DataLines(NamedTuple):
    """The numbers of data lines, with 0 for a blank field, and where each line starts and ends."""

    values: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def table(self, width: int) -> np.ndarray:
        """The first fields of each line. Those that are omitted are 0."""
        places = self.starts[:, None] + np.arange(width)
        return np.append(self.values, 0)[np.where(places < self.ends[:, None], places, -1)]


class Card(NamedTuple):
    keyword: str
    parameters: dict[str, str]
    data: str

    def fields(self) -> DataLines:
        """Commas or blanks separate the numbers. Fortran may write an exponent with a D."""
        text = f"\n{self.data}\n".encode()
        if name := re.search(rb"<\w{1,60}>", text):
            raise InputError(
                f"*{self.keyword} uses the parameter {name[0].decode()}, and *PARAMETER is not "
                "evaluated. Read the .pes file that Abaqus makes of the deck, renamed to .inp."
            )
        values = numbers_in(text.translate(bytes.maketrans(b",Dd", b" ee")), f"*{self.keyword}")
        letters = np.frombuffer(text, np.uint8)
        is_mark = (letters == ord(",")) | (letters == ord("\n"))
        in_number = ~is_mark & (letters > ord(" "))
        is_mark[1:] |= in_number[1:] & ~in_number[:-1]
        marks = letters[is_mark]  # each comma, each end of a line, and the start of each number
        is_comma, is_end = marks == ord(","), marks == ord("\n")
        is_number = ~(is_comma | is_end)
        is_field = is_number | (is_comma & ~np.roll(is_number, 1))
        if np.count_nonzero(is_number) != len(values):
            raise InputError(f"*{self.keyword} has numbers that run together. Put commas between.")
        filled = np.zeros(np.count_nonzero(is_field))
        filled[is_number[is_field]] = values
        bounds = np.cumsum(is_field)[is_end]
        has_number = np.diff(np.cumsum(is_number)[is_end]) > 0
        return DataLines(filled, bounds[:-1][has_number], bounds[1:][has_number])

    def words(self) -> list[str]:
        return _words(self.data)

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise InputError(f"A *{self.keyword} card has no {parameter}=. Add it.")
        return self.parameters[parameter]

    def option(self, parameter: str, *choices: str) -> str:
        """A parameter's value, in full if it is among the choices. The first is the default."""
        return _in_full(self.parameters.get(parameter) or choices[0], choices)


def cards(path: Path, notes: list[str]) -> list[Card]:
    """The cards of a file and of those that it includes, with keywords and parameters in full."""
    files = _Files(path, notes)
    deck: list[tuple[str, dict[str, str], list[str]]] = [("", {}, [])]
    for part in files.parts(path, ()):
        if isinstance(part, str):
            deck[-1][2].append(part)
        else:
            deck.append((*part, []))
    for keyword, parameters, _ in deck:
        if keyword in PARAMETERS and (unknown := parameters.keys() - PARAMETERS[keyword].split()):
            notes.append(f"The parameter {min(unknown)[:60]} of *{keyword} was ignored.")
    return [Card(keyword, parameters, "\n".join(data)) for keyword, parameters, data in deck]


class _Files:
    """A deck and the files that it includes."""

    def __init__(self, deck: Path, notes: list[str]) -> None:
        self._deck, self._notes = deck, notes
        self._inclusions: Counter[Path] = Counter()

    def parts(
        self, path: Path, parents: tuple[Path, ...]
    ) -> Iterator[str | tuple[str, dict[str, str]]]:
        """Keywords with their parameters, and runs of data lines."""
        raw = path.read_bytes()
        text = text_of(without_editor_marks(raw)) if raw.strip() or not parents else ""
        first, *rest = KEYWORD_LINE.split(COMMENT.sub("", "\n" + text.rstrip("\x1a")))
        yield first
        for line, data in zip(rest[::2], rest[1::2], strict=True):
            keyword, parameters, data = _keyword(line, data)
            if keyword != "INCLUDE":
                yield keyword, parameters
            if keyword == "INCLUDE" or (keyword in PARAMETERS and "INPUT" in parameters):
                above = (*parents, path.resolve())
                name = Card(keyword, parameters, "").required("INPUT")
                yield from self.parts(self._found(name, above), above)
            yield data

    def _found(self, name: str, parents: tuple[Path, ...]) -> Path:
        """Both programs look where the job runs; people also expect the including file's folder."""
        folders = self._deck.parent, parents[-1].parent
        places = [
            (folder / spelling).resolve()
            for folder in folders
            for spelling in (name, name.replace("\\", "/"))
        ]
        found = list(dict.fromkeys(place for place in places if place.is_file()))
        if not found:
            raise InputError(
                f"The included file {str(places[1])!r} is missing. Copy that file too."
            )
        file = found[0]
        if len(found) > 1:
            self._notes.append(f"Included {str(file)!r}, and not {str(found[1])!r}.")
        self._inclusions[file] += 1
        if file in parents:
            raise InputError(f"{file.name} includes itself. Remove that line.")
        if self._inclusions[file] > MAX_INCLUSIONS:
            raise InputError(
                f"{file.name} is included over {MAX_INCLUSIONS} times. Join the files."
            )
        return file


def _keyword(line: str, data: str) -> tuple[str, dict[str, str], str]:
    """A comma continues the line, but decks for CalculiX also put one before the data."""
    word, *settings = _words(line) or [""]
    keyword = _in_full(word, KEYWORDS)
    known, start = PARAMETERS.get(keyword, "").split(), 0
    while line.rstrip().endswith(",") and (following := FIRST_LINE.match(data, start)):
        line, more = following[1], _words(following[1])
        if not more or not ("=" in more[0] or _in_full(more[0], known) in FLAGS):
            break
        settings, start = settings + more, following.end()
    pairs = (setting.partition("=") for setting in settings)
    return keyword, {_in_full(key, known): value.strip() for key, _, value in pairs}, data[start:]


def _in_full(word: str, choices: Collection[str]) -> str:
    word = "".join(word.split()).upper()
    longer = [choice for choice in choices if choice.startswith(word)]
    return longer[0] if word and len(longer) == 1 else word


def _words(text: str) -> list[str]:
    return [word.strip().replace('"', "") for word in WORD.findall(text) if word.strip()]
