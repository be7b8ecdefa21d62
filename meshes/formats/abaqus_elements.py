"""The element types of Abaqus and CalculiX, and how each family numbers its faces."""

from __future__ import annotations

import re
from enum import IntEnum
from functools import cache

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.elements import Kind, kind_with
from cdmsgfem.meshes.formats.abaqus_cards import Card
from cdmsgfem.meshes.formats.safety import damaged, record_starts, whole


class Family(IntEnum):
    CONTINUUM = 0
    SHELL = 1  # also membranes, and rigid or surface elements
    BEAM = 2  # also trusses and pipes


SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
SOLIDS |= {15: "prism", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
PLANES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
LINES = {2: "interval", 3: "interval"}
# The name of a type gives its family, and then its number of nodes.
TYPES = {
    r"(?:(?:DCC?|AC|EMC|EC|Q|C|F)3D|SC|CSS)(\d+)": (Family.CONTINUUM, SOLIDS),
    r"(?:CP[SE]G?|(?:DCC?|AC|EMC)2D|(?:DCC?|AC|CG?)AX)(\d)": (Family.CONTINUUM, PLANES),
    r"(?:(?:M|R|SFM)3D|STRI|D?S)(\d)": (Family.SHELL, PLANES),
    r"(?:T[23]D|(?:DCC?|AC)1D|R2D|RB[23]D|RAX)(\d)": (Family.BEAM, LINES),
}
LINES_BY_DEGREE = r"(?:B|PIPE|ELBOW|FRAME)[23]([123D])|(?:D?S|MG?|SFMG?)AX([12])"
AXISYMMETRIC = r"(?:DCC?|AC|CG?)AX"
# Masses, springs, connectors, gaps, couplings, networks, interfaces and infinite elements.
WITHOUT_VOLUME = (
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|JOINT|D?GAP|DCOUP|D$|FLINK|FPC?[23]D|ITS|ITT"
    r"|ISL|COH|GK|CIN|ACIN|ASI|D?INTER|DRAG|PC3D|PD3D|PSI|F2D2|FAX2|F3D3|LS[36]"
)
FULL_LINE = 16  # fields
CENTRES_OF_27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]


@cache
def element_type(name: str) -> tuple[Family, Kind] | None:
    """The family and the kind, or None for elements that are no part of a domain."""
    if re.match(WITHOUT_VOLUME, name):
        return None
    if line := re.match(LINES_BY_DEGREE, name):
        return Family.BEAM, kind_with("interval", 3 if "2" in line.groups() else 2)
    for pattern, (family, shapes) in TYPES.items():
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return family, kind_with(shapes[int(match[1])], int(match[1]))
    raise InputError(f"The element type {name[:60]!r} is not supported. Use continuum elements.")


def face_number(family: Family, label: str) -> int | None:
    """The place in ``FACES`` of the side that has this label, if it is a side.

    A shell's edges are E1 to E4 in Abaqus, and S3 to S6 in CalculiX, whose S1 and S2 are its two
    sheets. A beam has its ends.
    """
    if not (match := re.fullmatch(r"(S|E|END)([1-6])", label)):
        return None
    letter, number = match[1], int(match[2]) - 1
    if family == Family.BEAM or letter == "END":
        return number if family == Family.BEAM and letter == "END" else None
    if family == Family.SHELL and letter == "S":
        return number - 2 if number >= 2 else None
    return number


def element_rows(
    card: Card, family: Family, kind: Kind, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The elements' numbers, and their nodes in VTK's order.

    An element goes on over as many lines as it needs. Fields after its last node are ignored.
    """
    values, starts, ends = card.fields()
    values, width, name = whole(values, "*ELEMENT"), 1 + kind.nodes, card.parameters["TYPE"]
    last = np.searchsorted(ends, starts + width)  # of an element that would start on each line
    if width < FULL_LINE:  # a full line is continued, also if the element needs no more
        last = np.where(ends - starts == FULL_LINE, last + 1, last)
    first, end = record_starts(last + 1)
    if end > len(starts):
        raise damaged("*ELEMENT ends inside an element")
    begin, stop = starts[first], ends[last[first]]
    nonzero = np.append(0, np.cumsum(values != 0))
    surplus = nonzero[stop] > nonzero[begin + width]
    if (wrong := surplus & (ends[first] < begin + width)).any():
        raise InputError(
            f"The element {values[begin[wrong][0]]} does not have the {kind.nodes} nodes of the "
            f"type {name}. Check its lines."
        )
    if surplus.any() and family != Family.BEAM:  # a beam may add a node for its orientation
        notes.append(f"{name} elements have {kind.nodes} nodes. Those after them were ignored.")
    rows = values[begin[:, None] + np.arange(width)]
    return rows[:, 0], rows[:, 1:][:, CENTRES_OF_27] if kind.nodes == 27 else rows[:, 1:]


def numbers_only(card: Card) -> np.ndarray:
    """The numbers of elements whose nodes are of no use, and may be of any instance."""
    full_line = rf"(?:[^,\n]*,){{{FULL_LINE}}}[ \t\r]*\n"
    found = re.findall(rf"^[ \t]*(?=(\d{{1,18}})\b)(?:{full_line})*.*", card.data, re.MULTILINE)
    return np.array(found, dtype=np.int64)


def ends_first(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists the middle of a 3-node line second, but some converters list it last."""
    x = points[lines]
    second = np.linalg.norm(x[:, 2] - x[:, 0], axis=1) > np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    return np.where(second[:, None], lines[:, [0, 2, 1]], lines)
