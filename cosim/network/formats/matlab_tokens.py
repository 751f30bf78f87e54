"""The tokens of the small part of MATLAB that MATPOWER's case files use."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.errors import Fault, InputError

_TOKEN = re.compile(
    r"""
      (?P<space>[^\S\n]+ | [%\#][^\n]* | \.\.\.[^\n]*\n?)
    | (?P<number>([0-9]+(\.(?![*/^]|\.\.)[0-9]*)? | \.[0-9]+)([eEdD][+-]?[0-9]+)?)
    | (?P<name>[A-Za-z][A-Za-z0-9_]*)
    | (?P<text>'([^'\n]|'')*+' | "([^"\n]|"")*+")
    | (?P<symbol>\.[*/^] | .| \n)
    """,
    re.VERBOSE,
)
_PLAIN_MATRIX = re.compile(r"\[((?:[-+0-9.eE \t\n;,]|Inf|%[^\n]*)*+)\]")
_BARE_COMMA, _BARE_SPACE = re.compile(r"[0-9],[0-9]"), re.compile(r"[0-9][ \t]+-?[0-9]")
_BLOCK_COMMENT_MARK = re.compile(r"[ \t]*%([{}])[ \t]*")


@dataclass(frozen=True, slots=True)
class Token:
    kind: str  # number, name, text, symbol, matrix or stop
    text: str
    line: int
    spaced: bool  # after white space, which separates the elements of a matrix
    matrix: Floats | None = None


def tokens(source: str) -> Iterator[Token]:
    source = _without_block_comments(source)
    position, line, spaced, after_value = 0, 1, False, False
    while position < len(source):
        match = _PLAIN_MATRIX.match(source, position)
        if match and (matrix := _plain_matrix(match[1], line)) is not None:
            token = Token("matrix", match[0], line, spaced, matrix)
        elif source[position] == "'" and after_value and not spaced:
            token = Token("symbol", "'", line, spaced)
        elif match := _TOKEN.match(source, position):
            token = Token(match.lastgroup or "", match[0], line, spaced)
        spaced = token.kind == "space"
        if not spaced:
            after_value = token.kind != "symbol" or token.text in ")]}'"
            yield token
        position += len(token.text)
        line += token.text.count("\n")
    while True:
        yield Token("stop", "", line, True)


def _without_block_comments(source: str) -> str:
    lines, depth = source.split("\n"), 0
    for number, line in enumerate(lines):
        mark = _BLOCK_COMMENT_MARK.fullmatch(line)
        depth += bool(mark and mark[1] == "{")
        if depth:
            lines[number] = "%"
            depth -= bool(mark and mark[1] == "}")
    return "\n".join(lines)


def _plain_matrix(body: str, first_line: int) -> Floats | None:
    """A matrix of bare numbers, which is nearly all of a case file, in one go. None if it holds a calculation."""
    rows: list[Floats] = []
    for number, line in enumerate(body.split("\n"), first_line):
        code = line.partition("%")[0]
        if "..." in code:
            return None
        if "," in code and _BARE_COMMA.search(code) and _BARE_SPACE.search(code):
            raise InputError(Fault("This row seems to have decimal commas", "Write decimal points", line=number))
        for cells in filter(None, map(str.split, code.replace(",", " ").split(";"))):
            try:
                rows.append(np.array(cells, dtype=np.float64))
            except ValueError:
                return None
            if len(cells) != len(rows[0]):
                problem = f"This row has {len(cells)} values, but the first of its matrix has {len(rows[0])}"
                raise InputError(Fault(problem, "Give every row the same columns", line=number))
    return np.array(rows) if rows else np.zeros((0, 0))
