"""A builder of conic programs for Clarabel, and of linear ones for HiGHS. Each call adds many rows at once."""

import copy
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import SolverError

# Tried in turn. A program with cones skips the first: so small a gap would make its solution less feasible.
_TOLERANCES = (1e-10, 3e-7, 1e-5, 1e-3)

Value = float | Floats
# A coefficient and its columns. Their last axis runs over the rows, and any axes before it are added up.
Terms = list[tuple[Value, Ints]]


class GaveUpError(SolverError):
    """The solver found neither a solution nor a proof that there is none."""


class ConicSolution(NamedTuple):
    x: Floats
    value: float
    bound: float  # no solution has a lower value. It lies below `value` by what the solver left open
    duals: Floats  # of the equalities, in order


class _Block(NamedTuple):
    rows: Ints
    columns: Ints
    values: Floats
    bound: Floats


class ConicProgram:
    """Minimise c'x + x'Px / 2, subject to linear equalities, linear inequalities and second-order cones."""

    def __init__(self) -> None:
        self.size = 0
        self._costs: list[tuple[Ints, Floats]] = []
        self._squares: list[tuple[Ints, Ints, Floats]] = []
        self._equal: list[_Block] = []
        self._at_most: list[_Block] = []
        self._cones: list[_Block] = []

    def copy(self) -> "ConicProgram":
        other = ConicProgram()
        vars(other).update({key: copy.copy(value) for key, value in vars(self).items()})
        return other

    def variables(self, *shape: int) -> Ints:
        """Adds an array of variables, and returns their positions in x."""
        columns = self.size + np.arange(int(np.prod(shape))).reshape(shape)
        self.size += columns.size
        return columns

    def cost(self, coefficient: Value, columns: Ints) -> None:
        self._costs.append((columns.ravel(), np.full(columns.shape, coefficient).ravel()))

    def square_cost(self, coefficient: Value, rows: Ints, columns: Ints) -> None:
        """Adds x'Px / 2, given all entries of the symmetric P."""
        values, rows, columns = np.broadcast_arrays(coefficient, rows, columns)
        upper = (rows <= columns) & (values != 0)
        self._squares.append((rows[upper], columns[upper], values[upper]))

    def equal(self, terms: Terms, value: Value) -> slice:
        """Adds the rows sum(terms) = value, and returns their place among the duals."""
        first = sum(len(block.bound) for block in self._equal)
        self._equal.append(_block(terms, value))
        return slice(first, first + len(self._equal[-1].bound))

    def at_most(self, terms: Terms, bound: Value) -> None:
        self._at_most.append(_block(terms, bound))

    def cone(self, *parts: tuple[Terms, Value]) -> None:
        """Each part is rows of terms plus a constant. The first row is at least the norm of all the others."""
        whole = _stacked([_block(terms, constant) for terms, constant in parts])
        self._cones.append(whole._replace(values=-whole.values))

    def costs(self) -> Floats:
        """The vector c."""
        columns, coefficients = map(np.concatenate, zip(*self._costs, strict=True))
        return np.bincount(columns, coefficients, self.size).astype(float)

    def solve_linear(self, bases: dict[tuple[int, int], Any]) -> Floats:
        """The optimum of a program that has no squares and no cones.

        `bases` keeps the last simplex basis for each shape of matrix, from which a similar program is solved sooner.
        """
        import highspy

        rows, equalities = _stacked([*self._equal, *self._at_most]), sum(len(block.bound) for block in self._equal)
        matrix = _matrix(rows.rows, rows.columns, rows.values, shape=(len(rows.bound), self.size))
        matrix.eliminate_zeros()
        lp: Any = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = (
            self.costs(),
            np.full(self.size, -np.inf),
            np.full(self.size, np.inf),
        )
        lp.row_lower_, lp.row_upper_ = (
            np.where(np.arange(len(rows.bound)) < equalities, rows.bound, -np.inf),
            rows.bound,
        )
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
        highs: Any = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.passModel(lp)
        if matrix.shape in bases:
            highs.setBasis(bases[matrix.shape])
        highs.run()
        if (status := highs.getModelStatus().name) != "kOptimal":
            raise SolverError(f"HiGHS ended with the status {status[1:]}. Check the sizes, the prices and their units.")
        bases[matrix.shape] = highs.getBasis()
        return np.array(highs.getSolution().col_value)

    def solve(self) -> ConicSolution | None:
        """None only if the program is proved infeasible. Raises GaveUpError if the solver can prove neither."""
        import clarabel

        rows = _stacked([*self._equal, *self._at_most, *self._cones])
        equalities, inequalities = (sum(len(b.bound) for b in blocks) for blocks in (self._equal, self._at_most))
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
        cones += [clarabel.SecondOrderConeT(len(block.bound)) for block in self._cones]
        nothing = (rows.columns[:0], rows.columns[:0], rows.values[:0])
        squares = _matrix(*map(np.concatenate, zip(nothing, *self._squares, strict=True)), shape=(self.size, self.size))
        matrix = _matrix(rows.rows, rows.columns, rows.values, shape=(len(rows.bound), self.size))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, "qdldl"
        cost = self.costs()
        for tolerance in _TOLERANCES[bool(self._cones) :]:
            settings.tol_gap_abs = settings.tol_gap_rel = tolerance
            settings.tol_feas = max(tolerance, 1e-8)
            found = clarabel.DefaultSolver(squares, cost, matrix, rows.bound, cones, settings).solve()
            if str(found.status) in ("Solved", "AlmostSolved"):
                bound = min(found.obj_val, found.obj_val_dual)
                return ConicSolution(np.array(found.x), found.obj_val, bound, np.array(found.z[:equalities]))
            settings.max_step_fraction = 0.9
        if str(found.status) == "PrimalInfeasible":
            return None
        remedy = "Check the batteries' sizes and units, or try `genetic`"
        raise GaveUpError(f"The conic solver gave up, with the status {found.status}. {remedy}.")


def _block(terms: Terms, bound: Value) -> _Block:
    count = terms[0][1].shape[-1]
    columns = [own if own.shape[-1] == count else own.repeat(count, -1) for _, own in terms]
    values = [np.full(own.shape, coefficient).ravel() for (coefficient, _), own in zip(terms, columns, strict=True)]
    flat = np.concatenate([own.ravel() for own in columns])
    return _Block(np.arange(len(flat)) % max(count, 1), flat, np.concatenate(values), np.full(count, bound))


def _stacked(blocks: list[_Block]) -> _Block:
    starts = np.cumsum([0, *(len(block.bound) for block in blocks[:-1])])
    moved = [(block.rows + start, *block[1:]) for block, start in zip(blocks, starts, strict=True)]
    return _Block(*map(np.concatenate, zip(*moved, strict=True)))


def _matrix(*entries: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix from rows, columns and values. Entries at the same place are added up."""
    from scipy import sparse

    rows, columns, values = entries
    places, which = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(places, shape[0] * np.arange(shape[1] + 1))
    indices = ((places % shape[0]).astype(np.int32), starts.astype(np.int32))
    return sparse.csc_matrix((np.bincount(which, values).astype(float), *indices), shape=shape)
