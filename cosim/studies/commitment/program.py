"""A mixed-integer linear program over time steps, and its assembly for HiGHS."""

from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints

_ABSENT = -1  # in place of a column: the term is left out of that row

Value = float | Floats
Terms = list[tuple[Value, Ints]]


def scaled(terms: Terms, factor: float) -> Terms:
    return [(factor * coefficient, columns) for coefficient, columns in terms]


def shifted(columns: Ints, lag: int) -> Ints:
    """For each step, the column of `lag` steps earlier."""
    source = np.arange(len(columns)) - lag
    inside = (source >= 0) & (source < len(columns))
    return np.where(inside, columns[np.where(inside, source, 0)], _ABSENT)


class LinearProgram:
    """A program for HiGHS, to which columns and rows are added for all steps at once.

    It is written in kW and kWh, and solved in multiples of `base_kw`, so that tolerances suit a house and a country.
    """

    def __init__(self, steps: int, base_kw: float) -> None:
        self.steps = steps
        self.base_kw = base_kw
        self._columns: list[Floats] = []  # lower, upper, cost, scale, integer
        self._row_bounds: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._column_count = self._row_count = 0

    def amounts(self, lower: Value = 0.0, upper: Value = np.inf, cost: Value = 0.0, count: int = 0) -> Ints:
        """A power or an energy for each step."""
        return self._add_columns(count or self.steps, lower, upper, cost, self.base_kw, False)

    def switches(self, lower: Value = 0.0, upper: Value = 1.0, cost: Value = 0.0, integer: bool = True) -> Ints:
        """A variable from 0 to 1 for each step."""
        return self._add_columns(self.steps, lower, upper, cost, 1.0, integer)

    def share(self, lower: float, cost: float) -> Ints:
        """One number up to 1, the same in every step."""
        return np.repeat(self._add_columns(1, lower, 1.0, cost, 1.0, False), self.steps)

    def require(self, terms: Terms, lower: Value = -np.inf, upper: Value = np.inf) -> None:
        """Require lower <= the sum of coefficient x column <= upper, with one row for each element of the columns."""
        count = len(terms[0][1])
        rows = self._row_count + np.arange(count)
        self._entries += [(rows, columns, np.full(count, coefficient)) for coefficient, columns in terms]
        self._row_bounds.append(np.array([np.full(count, lower), np.full(count, upper)]))
        self._row_count += count

    def _add_columns(self, count: int, *attributes: Value) -> Ints:
        self._columns.append(np.array([np.full(count, attribute, dtype=float) for attribute in attributes]))
        self._column_count += count
        return np.arange(self._column_count - count, self._column_count)

    def assemble(self) -> tuple[Any, Floats, Ints]:
        """The relaxation as a HighsLp, each column's scale, and the columns that must be whole."""
        import highspy

        lower, upper, cost, scale, integer = np.concatenate(self._columns, axis=1)
        rows, columns, values = self._merged_entries()
        row_scale = np.ones(self._row_count)
        row_scale[rows[scale[columns] != 1]] = self.base_kw
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = self._column_count, self._row_count
        lp.col_lower_, lp.col_upper_, lp.col_cost_ = lower / scale, upper / scale, cost * scale
        lp.row_lower_, lp.row_upper_ = np.concatenate(self._row_bounds, axis=1) / row_scale
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.searchsorted(rows, np.arange(self._row_count + 1))
        lp.a_matrix_.index_ = columns
        lp.a_matrix_.value_ = values * scale[columns] / row_scale[rows]
        return lp, scale, np.flatnonzero(integer)

    def _merged_entries(self) -> tuple[Ints, Ints, Floats]:
        """The matrix in row order, with the terms of one column added up."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        present = columns != _ABSENT
        places, place_of = np.unique((rows * self._column_count + columns)[present], return_inverse=True)
        sums = np.bincount(place_of, values[present]).astype(float)
        kept = np.abs(sums) > 1e-12
        return places[kept] // self._column_count, places[kept] % self._column_count, sums[kept]
