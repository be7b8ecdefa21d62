"""Parse the formulas of the command line.

A formula is respelled as Python and parsed by ``ast``. Its tree is never compiled or run: each
allowed kind of node is translated into operations of NumPy, and any other kind is refused.
"""

from __future__ import annotations

import ast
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
    Expression,
    Operation,
    chain,
)
from cdmsgfem.errors import InputError

MAX_LENGTH = 2000
MAX_DEPTH = 50
KINDS = ("a scalar", "a vector", "a tensor")
SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "π": "(pi)", "^": "**"}
)
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
REWRITES = {
    r"\s+": " ",
    r"[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+": lambda power: "**" + power[0].translate(SUPERSCRIPTS),
    r"\b(?:np|numpy|math|ufl)\.": "",
    r"\bx\[([012])\]": lambda index: "xyz"[int(index[1])],
    r"&&?": " and ",
    r"\|\|?": " or ",
}
# With each bracket doubled, a semicolon can close one row and open the next.
BRACKETS = str.maketrans(dict.fromkeys("([{", "((") | dict.fromkeys(")]}", "))") | {";": "),("})
INNERMOST_BRACKETS = re.compile(r"(\w?) ?(\([^][(){}]*\)|\[[^][(){}]*\]|\{[^][(){}]*\})")
WORD = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)|(?P<name>\w+)|[^-+*/%<>=!(), ]", re.ASCII
)


class _Refused(Exception):
    """The reason why a text is not a formula."""


def parse(
    text: str,
    argument: str = "formula",
    ranks: Collection[int] = (0, 1, 2),
    timed: bool = False,
    known: Mapping[tuple[int, int], Expression] | None = None,
) -> Expression:
    """The formula in the text: a scalar (rank 0), a vector (1) or a tensor (2), as allowed.

    Only if it is ``timed`` may it use t. Some spans of the text may be ``known`` already.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{argument} is {len(text)} characters long, and the limit is {MAX_LENGTH}: "
            "shorten it, or use the Python interface."
        )
    names = {name: Expression((), ((step,),)) for name, step in NAMES.items()}
    source, done = "", 0
    for (start, end), expression in (known or {}).items():
        names[f"KNOWN{start}"] = expression  # in capitals, which the rest has lost
        source, done = f"{source}{text[done:start].lower()}(KNOWN{start})", end
    try:
        formula = _translate(_syntax_tree(source + text[done:].lower(), names), names)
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


def _syntax_tree(text: str, names: Collection[str]) -> ast.expr:
    text = text.translate(SPELLINGS)
    for pattern, replacement in REWRITES.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    if not text.strip():
        raise _Refused("it is empty")
    source = WORD.sub(lambda word: _python_word(word, names), f"({text})".translate(BRACKETS))
    _check_brackets(text)
    if re.search(r"[-+*/%<>=,(] *\)", source):
        raise _Refused("a value is missing")
    try:
        return ast.parse(source, mode="eval").body
    except SyntaxError:
        raise _Refused("it lacks a value, a comma, or an operator such as *") from None
    except (RecursionError, MemoryError):  # by which the parser tells that its stack is full
        raise _Refused("it is nested too deep; simplify it") from None


def _python_word(word: re.Match, names: Collection[str]) -> str:
    """A number as a float, or a known name. This leaves Python no keyword, string or comment."""
    text = word[0]
    if word["number"]:
        number = float(text.replace("d", "e"))
        if math.isinf(number) or (number == 0 and re.match("[0.]*[1-9]", text)):
            raise _Refused(f"{text[:40]} is out of range; a finite double is needed")
        return f" {number!r} "
    if not word["name"]:
        raise _Refused(f"{text!r} is not allowed here; remove it")
    if text in FUNCTIONS and not word.string[word.end() :].lstrip().startswith("("):
        raise _Refused(f"{text} is a function; write {text}(...)")
    if text not in (*names, *FUNCTIONS, "and", "or", "not"):
        close = get_close_matches(text, [*NAMES, *FUNCTIONS], n=1, cutoff=0.7)
        known = f"use x, y, z, t, pi, e or a function ({', '.join(sorted(FUNCTIONS))})"
        remedy = f"perhaps {close[0]!r} is meant" if close else known
        raise _Refused(f"the name {text[:40]!r} is unknown; {remedy}")
    return text


def _check_brackets(text: str) -> None:
    """Refuse brackets that do not pair or lie too deep, and commas that may be decimal ones."""
    lists = []
    for _ in range(MAX_DEPTH):
        lists += [inner for function, inner in INNERMOST_BRACKETS.findall(text) if not function]
        text = INNERMOST_BRACKETS.sub(r"\1x", text)
    if INNERMOST_BRACKETS.search(text):
        raise _Refused(f"it is nested more than {MAX_DEPTH} deep; simplify it")
    if re.search(r"[][(){}]", text):
        raise _Refused("its brackets do not pair; add or remove one")
    for row in ";".join([*lists, text]).split(";"):
        for decimals in re.findall(r"(?<![\w.])(?<!\d[ed][-+])\d+,(?=(\d+)(?![\d.]))", row):
            if re.match(r"0\d", decimals):
                raise _Refused("the comma is ambiguous")
            if ", " in row:
                raise _Refused("the commas are ambiguous; put a space after all of them or none")


def _translate(tree: ast.expr, names: Mapping[str, Expression]) -> Expression:
    """Translate the nodes from the leaves up. A long sum is too deep for recursion."""
    done: dict[ast.AST, Expression] = {}
    for node in reversed([node for node in ast.walk(tree) if isinstance(node, ast.expr)]):
        match node:
            case ast.Constant(float(number)):
                done[node] = Expression((), ((number,),))
            case ast.Name(name):
                if name in names:  # else that of a function, which is called
                    done[node] = names[name]
            case ast.UnaryOp(operator, operand):
                done[node] = _operate(operator, done[operand])
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                done[node] = _operate(operator, done[left], done[right])
            case ast.BoolOp(operator, [first, *others]):
                done[node] = done[first]
                for other in others:
                    done[node] = _operate(operator, done[node], done[other])
            case ast.Compare(first, signs, others) if set(map(type, signs)) <= set(COMPARISONS):
                operands = [done[each] for each in (first, *others)]
                done[node] = _on_scalars("a comparison", chain(signs), operands)
            case ast.Call(ast.Name(name), [inner]) if name in FUNCTIONS:
                arguments = inner.elts if isinstance(inner, ast.Tuple) else [inner]
                done[node] = _on_scalars(name, FUNCTIONS[name], [done[a] for a in arguments])
            case ast.Call():
                raise _Refused("put an operator such as * (or a comma) before the bracket")
            case ast.Tuple(items):
                done[node] = _stack([done[item] for item in items])
            case _:
                raise _Refused("it has an operator that is not allowed here")
    return done[tree]


def _on_scalars(name: str, operation: Operation, arguments: list[Expression]) -> Expression:
    if len(arguments) != operation.arity:
        wanted = ("one argument", "two arguments", "three arguments")[operation.arity - 1]
        raise _Refused(f"{name} takes {wanted}, not {len(arguments)}")
    if any(argument.shape for argument in arguments):
        raise _Refused(f"{name} takes scalars; apply it to each component")
    return _entrywise(operation, *arguments)


def _operate(operator: ast.AST, *operands: Expression) -> Expression:
    """Vectors and tensors can be added, negated and scaled; all else is for scalars."""
    first, last = operands[0].shape, operands[-1].shape
    allowed: dict[type, bool] = dict.fromkeys((ast.Add, ast.Sub, ast.UAdd, ast.USub), first == last)
    allowed |= {ast.Mult: not (first and last), ast.Div: not last}
    if not allowed.get(type(operator), not (first or last)):
        kinds = " and ".join(KINDS[len(operand.shape)] for operand in operands)
        raise _Refused(f"an operator does not apply to {kinds} like these; write each component")
    return _entrywise(OPERATORS[type(operator)], *operands)


def _entrywise(operation: Operation, *operands: Expression) -> Expression:
    shape = max(operand.shape for operand in operands)
    programs = tuple(
        (
            *(step for each in operands for step in each.programs[entry if each.shape else 0]),
            operation,
        )
        for entry in range(math.prod(shape))
    )
    return Expression(shape, programs)


def _stack(items: list[Expression]) -> Expression:
    """Scalars make a vector, and vectors a tensor."""
    shape = (len(items), *items[0].shape)
    if len(items) > 3:
        raise _Refused(f"it has {len(items)} components; give 2 or 3, or rows as in '1, 0; 0, 1'")
    if any(item.shape != items[0].shape for item in items) or shape[1:] not in ((), shape[:1]):
        raise _Refused("a tensor must be square; write its rows as in '[[1, 0], [0, 1]]'")
    return Expression(shape, tuple(program for item in items for program in item.programs))
