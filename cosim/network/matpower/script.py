"""Works out what a MATPOWER case file (.m) assigns, without running it.

It knows the small part of MATLAB that case files use: assignments of numbers, matrices and text, indexing, arithmetic,
a few functions of one argument, and MATPOWER's column names. Any other statement is refused with its line number,
because skipping one could leave ohms in place of p.u.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.network.model import MAX_CELLS, MAX_NESTING


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's column names and their numbers from 1, in the order in which its index functions return them.
BUS_TYPES = _numbered("PQ PV REF NONE")
BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20)
)
GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
)
_INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


Value = Floats | str | list[Any]  # a matrix, text, or the contents of a cell array

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_TOKEN_CELLS = 20  # a token takes about as long as this many numbers of a plain matrix
_SEPARATORS = (";", ",", "\n")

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


def read(source: str) -> dict[str, Value]:
    """The case's fields by name: `bus`, `baseMVA` and so on."""
    with np.errstate(all="ignore"):
        return _Interpreter(source).case()


@dataclass(frozen=True, slots=True)
class _Token:
    kind: str  # number, name, text, symbol, matrix or stop
    text: str
    line: int
    spaced: bool  # after white space, which separates the elements of a matrix
    matrix: Floats | None = None


def _tokenise(source: str) -> Iterator[_Token]:
    source = _without_block_comments(source)
    position, line, spaced, after_value = 0, 1, False, False
    while position < len(source):
        match = _PLAIN_MATRIX.match(source, position)
        if match and (matrix := _plain_matrix(match[1], line)) is not None:
            token = _Token("matrix", match[0], line, spaced, matrix)
        elif source[position] == "'" and after_value and not spaced:
            token = _Token("symbol", "'", line, spaced)
        elif match := _TOKEN.match(source, position):
            token = _Token(match.lastgroup or "", match[0], line, spaced)
        spaced = token.kind == "space"
        if not spaced:
            after_value = token.kind != "symbol" or token.text in ")]}'"
            yield token
        position += len(token.text)
        line += token.text.count("\n")
    while True:
        yield _Token("stop", "", line, True)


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
            raise InputError(InputIssue("This row seems to have decimal commas", "Write decimal points", line=number))
        for cells in filter(None, map(str.split, code.replace(",", " ").split(";"))):
            try:
                rows.append(np.array(cells, dtype=np.float64))
            except ValueError:
                return None
            if len(cells) != len(rows[0]):
                problem = f"This row has {len(cells)} values, but the first of its matrix has {len(rows[0])}"
                raise InputError(InputIssue(problem, "Give every row the same columns", line=number))
    return np.array(rows) if rows else np.zeros((0, 0))


class _Interpreter:
    """A recursive-descent parser that evaluates each statement as it reads it."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._tokens = _tokenise(source)
        self._token, self._next = next(self._tokens), next(self._tokens)
        self._line = 1
        self._variables: dict[str, Value] = {}  # a field has its dotted name
        self._structures: set[str] = set()
        self._sizes: list[int] = []  # what `end` means in each index that is open
        self._in_matrix = [False]  # for each bracket that is open
        self._cells_left = MAX_CELLS

    def case(self) -> dict[str, Value]:
        self._skip_separators()
        outputs = self._header() if self._accept("function") else ["mpc"]
        while self._skip_separators().kind != "stop" and not self._accept("return"):
            if self._accept("end", "endfunction"):
                if self._skip_separators().kind != "stop":
                    raise self._refusal("it follows the end of the function")
            else:
                self._statement()
        if len(outputs) != 1:  # MATPOWER's first format returns each matrix by itself
            return self._variables
        prefix = f"{outputs[0]}."
        return {name.removeprefix(prefix): value for name, value in self._variables.items() if name.startswith(prefix)}

    def _header(self) -> list[str]:
        outputs = self._names() if self._accept("[") else [self._name()]
        self._expect("=")
        while self._token.kind != "stop" and self._token.text not in ("\n", ";"):
            self._take()
        return outputs

    def _statement(self) -> None:
        if self._accept("define_constants"):
            self._spend(100 * _TOKEN_CELLS)
            for columns in _INDEX_FUNCTIONS.values():
                self._variables |= {name: _scalar(number) for name, number in columns.items()}
        elif self._accept("["):
            names = self._names()
            self._expect("=")
            numbers = _INDEX_FUNCTIONS.get(self._name(), {}).values()
            if len(names) > len(numbers):
                raise self._refusal("only idx_bus, idx_brch, idx_gen and idx_cost can give several values")
            self._variables |= zip(names, map(_scalar, numbers), strict=False)
            if self._accept("("):
                self._expect(")")
        else:
            self._assignment()
        if self._token.kind != "stop":
            self._expect(*_SEPARATORS)

    def _assignment(self) -> None:
        name = self._dotted_name()
        if self._accept("="):
            if name in self._structures:
                raise self._refusal(f"it replaces the whole of {name}")
            self._structures.add(name.rpartition(".")[0])
            self._variables[name] = self._range()
            return
        if name not in self._variables or self._token.text != "(":
            raise self._refusal("it is not an assignment")
        target = self._numeric(self._variables[name])
        self._spend(target.size // 10)  # a copy is cheap, but not free
        rows, columns = self._index(target)
        self._expect("=")
        value, shape = self._numeric(self._range()), (len(rows), len(columns))
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise self._refusal("its two sides differ in size")
        target = self._variables[name] = target.copy()
        target[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)

    # Expressions, from the loosest binding to the tightest.

    def _range(self) -> Value:
        parts = [self._sum()]
        while self._accept(":"):
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        bounds = [self._numeric(part) for part in parts]
        if len(bounds) > 3 or any(bound.size != 1 or bound.item() % 1 != 0 for bound in bounds):
            raise self._refusal("a range must be of whole numbers")
        first, last, step = bounds[0].item(), bounds[-1].item(), bounds[1].item() if len(bounds) == 3 else 1
        count = int(min(max((last - first) // step + 1, 0), MAX_CELLS + 1)) if step else 0
        self._spend(count)
        return np.asarray(first + step * np.arange(count, dtype=np.float64)[None, :])

    def _sum(self) -> Value:
        value = self._product()
        while self._token.text in ("+", "-") and not (self._starts_element() and not self._next.spaced):
            value = self._operate(value, self._take().text, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while self._token.text in ("*", "/", ".*", "./"):
            value = self._operate(value, self._take().text, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        signs = []
        while self._token.text in ("+", "-"):
            signs.append(self._take().text)
        return self._operate(_scalar((-1) ** signs.count("-")), "*", operand()) if signs else operand()

    def _power(self) -> Value:
        value = self._primary()
        while self._token.text in ("^", ".^", "'"):
            symbol = self._take().text
            value = (
                self._numeric(value).T if symbol == "'" else self._operate(value, symbol, self._signed(self._primary))
            )
        return value

    def _primary(self) -> Value:
        if self._token.text == "end" and self._sizes:
            self._take()
            return _scalar(self._sizes[-1])
        if self._token.kind == "name":
            return self._named_value()
        if self._token.text == "(":
            return self._parenthesised()
        token = self._take()
        if token.matrix is not None:
            self._spend(token.matrix.size)
            return token.matrix
        if token.kind == "number":
            return _scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "text":
            return token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        if token.text == "[":
            return self._concatenate(self._rows("]"))
        if token.text == "{":
            return [cell for row in self._rows("}") for cell in row]
        raise self._unexpected(token)

    def _named_value(self) -> Value:
        name = self._dotted_name()
        called = self._token.text == "(" and not self._starts_element()
        if name in self._variables and called:
            matrix = self._numeric(self._variables[name])
            return matrix[np.ix_(*self._index(matrix))]
        if name in self._variables:
            return self._variables[name]
        if name in _FUNCTIONS and called:
            argument = self._numeric(self._parenthesised())
            self._spend(argument.size)
            return _FUNCTIONS[name](argument)
        if name in _CONSTANTS and not called:
            return _scalar(_CONSTANTS[name])
        raise self._refusal(f"'{name}' is not defined")

    def _parenthesised(self) -> Value:
        self._expect("(")
        self._open(in_matrix=False)
        value = self._range()
        self._close(")")
        return value

    def _rows(self, closer: str) -> list[list[Value]]:
        self._open(in_matrix=True)
        rows: list[list[Value]] = [[]]
        while self._token.text != closer:
            if self._accept(";", "\n"):
                rows.append([])
                continue
            self._line = self._token.line
            rows[-1].append(self._range())
            if not (self._accept(",") or self._token.spaced or self._token.text in (";", "\n", closer)):
                raise self._unexpected(self._token)
        self._close(closer)
        return [row for row in rows if row]

    def _concatenate(self, rows: list[list[Value]]) -> Floats:
        blocks = [[block for block in map(self._numeric, row) if block.size] for row in rows]
        self._spend(sum(block.size for row in blocks for block in row))
        try:
            return np.vstack([np.hstack(row) for row in blocks if row]) if any(blocks) else np.zeros((0, 0))
        except ValueError:
            raise self._refusal("the rows of the matrix that ends here differ in length") from None

    def _index(self, matrix: Floats) -> tuple[Ints, Ints]:
        self._expect("(")
        self._open(in_matrix=False)
        rows = self._subscript(matrix.shape[0])
        self._expect(",")
        columns = self._subscript(matrix.shape[1])
        self._close(")")
        self._spend(len(rows) * len(columns))
        return rows, columns

    def _subscript(self, size: int) -> Ints:
        if self._accept(":"):
            return np.arange(size)
        self._sizes.append(size)
        numbers = self._numeric(self._range()).ravel(order="F")
        self._sizes.pop()
        if not np.all((numbers >= 1) & (numbers <= size) & (numbers % 1 == 0)):
            raise self._refusal(f"an index is not a whole number from 1 to {size}")
        return numbers.astype(np.int64) - 1

    def _operate(self, left: Value, symbol: str, right: Value) -> Floats:
        a, b = self._numeric(left), self._numeric(right)
        by_element = {"*": a.size == 1 or b.size == 1, "/": b.size == 1, "^": a.size == b.size == 1}.get(symbol, True)
        if not by_element or any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
            raise self._refusal(f"'{symbol}' is understood only element by element, between sizes that match")
        self._spend(max(a.shape[0], b.shape[0]) * max(a.shape[1], b.shape[1]))
        return np.asarray(_OPERATIONS[symbol[-1]](a, b))

    # Tokens and limits.

    def _take(self) -> _Token:
        self._spend(_TOKEN_CELLS)
        token, self._token, self._next = self._token, self._next, next(self._tokens)
        return token

    def _accept(self, *texts: str) -> bool:
        return self._token.text in texts and bool(self._take())

    def _expect(self, *texts: str) -> None:
        if not self._accept(*texts):
            raise self._unexpected(self._token)

    def _skip_separators(self) -> _Token:
        while self._accept(*_SEPARATORS):
            pass
        self._line = self._token.line
        return self._token

    def _name(self) -> str:
        if self._token.kind != "name":
            raise self._unexpected(self._token)
        return self._take().text

    def _dotted_name(self) -> str:
        parts = [self._name()]
        while self._accept("."):
            parts.append(self._name())
        return ".".join(parts)

    def _names(self) -> list[str]:
        names = []
        while not self._accept("]"):
            names.append("~" if self._accept("~") else self._name())
            self._accept(",")
        return names

    def _starts_element(self) -> bool:
        """In a matrix, `[a -b]` and `[a (b)]` have two elements."""
        return self._in_matrix[-1] and self._token.spaced

    def _open(self, in_matrix: bool) -> None:
        self._in_matrix.append(in_matrix)
        if len(self._in_matrix) > MAX_NESTING:
            raise self._refusal(f"it is nested more than {MAX_NESTING} deep")

    def _close(self, closer: str) -> None:
        self._expect(closer)
        self._in_matrix.pop()

    def _numeric(self, value: Value) -> Floats:
        if not isinstance(value, np.ndarray):
            raise self._refusal("it has text where a number is needed")
        return value

    def _spend(self, cells: int) -> None:
        """Count work against a budget, so that a small file cannot take endless time or memory."""
        self._cells_left -= cells
        if self._cells_left < 0:
            raise self._refusal(f"the file works on more than {MAX_CELLS:,} numbers")

    def _unexpected(self, token: _Token) -> InputError:
        return self._refusal("the file ends too soon" if token.kind == "stop" else f"{token.text[:20]!r} is unexpected")

    def _refusal(self, reason: str) -> InputError:
        statement = self._source.split("\n")[self._line - 1].strip()[:80]
        remedy = "Rewrite it as plain arithmetic, or have MATPOWER's savecase write the case out as numbers"
        return InputError(InputIssue(f"Cannot interpret {statement!r}: {reason}", remedy, line=self._line))


def _scalar(number: float) -> Floats:
    return np.full((1, 1), number, dtype=np.float64)
