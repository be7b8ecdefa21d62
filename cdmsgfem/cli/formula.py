"""Parse the formulas of the command line. Their text never reaches Python's compiler."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches

import numpy as np

from cdmsgfem.cli.arithmetic import (
    COMPARISONS,
    FUNCTIONS,
    NAMES,
    OPERATORS,
    TIME,
    Formula,
    Operation,
)
from cdmsgfem.cli.tokens import Token, tokenize
from cdmsgfem.errors import InputError

MAX_LENGTH = 2000
MAX_DEPTH = 50
BRACKETS = {"(": ")", "[": "]", "{": "}"}
PRECEDENCE = {"or": 1, "and": 2, "not": 3} | dict.fromkeys(COMPARISONS, 4)
PRECEDENCE |= {"+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "negate": 7, "^": 8}
KINDS = ("a scalar", "a vector", "a tensor")


class _Refused(Exception):
    """The reason why a text is not a formula."""


def parse(
    text: str,
    argument: str = "formula",
    ranks: Collection[int] = (0, 1, 2),
    timed: bool = False,
    known: Mapping[tuple[int, int], Formula] | None = None,
) -> Formula:
    """The formula in the text: a scalar (rank 0), a vector (1) or a tensor (2), as allowed.

    Only if it is ``timed`` may it use t. Some spans of the text may be ``known`` already.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{argument} is {len(text)} characters long, and the limit is {MAX_LENGTH}: "
            "shorten it, or use the Python interface."
        )
    try:
        formula = _Parser(text, known or {}).entries("")
        if TIME in formula.axes and not timed:
            raise _Refused("the time t is unknown here; it is for the data of a run with --until")
        if len(formula.shape) not in ranks:
            wanted = " or ".join(KINDS[rank] for rank in ranks)
            example = ", such as '1, 0.5'" if 1 in ranks else ""
            raise _Refused(f"this is {KINDS[len(formula.shape)]}; give {wanted}{example}")
        if not formula.axes and not np.isfinite(formula.value).all():
            raise _Refused("its value is not finite; look for a division by zero or an overflow")
    except _Refused as reason:
        shown = text if len(text) <= 60 else text[:57] + "..."
        raise InputError(f"{argument} {shown!r}: {reason}.{decimal_comma_hint(text)}") from None
    return formula


def decimal_comma_hint(text: str) -> str:
    """A sentence for an error message, if a comma in the text might be a decimal one."""
    match = re.search(r"(?<![\w.])([0-9]+),([0-9]+)(?![0-9.])", text)
    if match is None:
        return ""
    return (
        f" If {match[0]} has a decimal comma, write {match[1]}.{match[2]}: "
        "a comma separates components."
    )


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, text: str, known: Mapping[tuple[int, int], Formula]) -> None:
        self._tokens: list[Token] = []
        self._known, done = {}, 0
        for (start, end), formula in known.items():
            self._tokens += [
                *tokenize(text[done:start])[:-1],
                Token("known", text[start:end], True),
            ]
            self._known[text[start:end]], done = formula, end
        self._tokens += tokenize(text[done:])
        self._at = 0
        self._depth = -1

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _accept(self, text: str) -> bool:
        found = self._next.text == text
        self._at += found
        return found

    def entries(self, closer: str) -> Formula:
        """Everything up to the closing bracket: ``a``, ``a, b`` or ``a, b; c, d``."""
        rows = [_stack(self._list())]
        while self._accept(";"):
            rows.append(_stack(self._list()))
        self._close(closer)
        return _stack(rows)

    def _list(self) -> list[Formula]:
        items, between_digits, spaced = [self._expression(0)], False, False
        while self._accept(","):
            before, comma, after = self._tokens[self._at - 2 : self._at + 1]
            spaced |= after.spaced
            if before.text.isdecimal() and after.kind == "number" and "." not in after.text:
                touching = not (comma.spaced or after.spaced)
                between_digits |= touching
                if touching and re.match("0[0-9]", after.text):
                    raise _Refused("the comma is ambiguous")
            items.append(self._expression(0))
        if between_digits and spaced:
            raise _Refused("the commas are ambiguous; put a space after all of them or after none")
        return items

    def _close(self, closer: str) -> None:
        token = self._next
        if self._accept(closer):
            return
        if token.kind == "end":
            raise _Refused(f"a closing {closer!r} is missing")
        if token.kind != "sign" or token.text in BRACKETS:
            raise _Refused(f"put an operator such as * (or a comma) before {token.text!r}")
        raise _Refused(f"{token.text!r} is not allowed here; remove it")

    def _expression(self, floor: int) -> Formula:
        """An operand, and the operations on it whose precedence exceeds ``floor``."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise _Refused(f"it is nested more than {MAX_DEPTH} deep; simplify it")
        left, compared = self._operand(), None
        while (sign := self._next.text) not in ("not", "negate") and (
            PRECEDENCE.get(sign, 0) > floor
        ):
            self._at += 1
            right = self._expression(PRECEDENCE[sign] - (sign == "^"))
            if sign in COMPARISONS and compared is not None:  # a < b < c
                left = _operate("and", left, _operate(sign, compared, right))
            else:
                left = _operate(sign, left, right)
            compared = right if sign in COMPARISONS else None
            if max(map(len, left.programs)) > 4 * MAX_LENGTH:
                raise _Refused("its chains of comparisons are nested too deep; simplify it")
        self._depth -= 1
        return left

    def _operand(self) -> Formula:
        token = self._next
        if token.kind == "end":
            raise _Refused("a value is missing at the end" if self._at else "it is empty")
        self._at += 1
        if token.kind == "known":
            return self._known[token.text]
        if token.kind == "number":
            number = float(token.text.replace("d", "e"))
            underflow = number == 0 and re.match("[0.]*[1-9]", token.text)
            if math.isinf(number) or underflow:
                raise _Refused(f"{token.text} is out of range; a finite double is needed")
            return Formula((), ((number,),))
        if token.text == "+":
            return self._expression(PRECEDENCE["negate"])
        if token.text in ("-", "not"):
            sign = "negate" if token.text == "-" else "not"
            return _operate(sign, self._expression(PRECEDENCE[sign]))
        if token.text in BRACKETS:
            return self.entries(BRACKETS[token.text])
        if token.text in NAMES:
            return Formula((), ((NAMES[token.text],),))
        if token.text in FUNCTIONS:
            return self._call(token.text)
        if token.kind == "name":
            close = get_close_matches(token.text, [*NAMES, *FUNCTIONS], n=1, cutoff=0.7)
            known = f"use x, y, z, t, pi, e or a function ({', '.join(sorted(FUNCTIONS))})"
            remedy = f"perhaps {close[0]!r} is meant" if close else known
            raise _Refused(f"the name {token.text[:40]!r} is unknown; {remedy}")
        raise _Refused(f"{token.text!r} is not allowed here; a value is expected")

    def _call(self, name: str) -> Formula:
        operation = FUNCTIONS[name]
        if not self._accept("("):
            raise _Refused(f"{name} is a function; write {name}(...)")
        arguments = [self._expression(0)]
        while self._accept(","):
            arguments.append(self._expression(0))
        self._close(")")
        if len(arguments) != operation.arity:
            wanted = ("one argument", "two arguments", "three arguments")[operation.arity - 1]
            raise _Refused(f"{name} takes {wanted}, not {len(arguments)}")
        if any(argument.shape for argument in arguments):
            raise _Refused(f"{name} takes scalars; apply it to each component")
        return _entrywise(operation, *arguments)


def _operate(sign: str, *operands: Formula) -> Formula:
    """Vectors and tensors can be added, negated and scaled; all else is for scalars."""
    first, last = operands[0].shape, operands[-1].shape
    allowed = {
        "negate": True,
        "+": first == last,
        "-": first == last,
        "*": not (first and last),
        "/": not last,
    }
    if not allowed.get(sign, not (first or last)):
        kinds = " and ".join(KINDS[len(operand.shape)] for operand in operands)
        raise _Refused(f"{sign!r} does not apply to {kinds} of these sizes; write each component")
    return _entrywise(OPERATORS[sign], *operands)


def _entrywise(operation: Operation, *operands: Formula) -> Formula:
    shape = max(operand.shape for operand in operands)
    programs = tuple(
        (
            *(step for each in operands for step in each.programs[entry if each.shape else 0]),
            operation,
        )
        for entry in range(math.prod(shape))
    )
    return Formula(shape, programs)


def _stack(items: list[Formula]) -> Formula:
    """Scalars make a vector, and vectors a tensor. A single item stays what it is."""
    if len(items) == 1:
        return items[0]
    shape = (len(items), *items[0].shape)
    if len(items) > 3:
        raise _Refused(f"it has {len(items)} components; give 2 or 3, or rows as in '1, 0; 0, 1'")
    if any(item.shape != items[0].shape for item in items) or shape[1:] not in ((), shape[:1]):
        raise _Refused("a tensor must be square; write its rows as in '[[1, 0], [0, 1]]'")
    return Formula(shape, tuple(program for item in items for program in item.programs))
