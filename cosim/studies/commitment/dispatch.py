"""The linear program of a given commitment: the least-cost output of the units that it has on.

Once each unit's on, start and stop variables are fixed, nine rows in ten are left with one unknown or none. Those rows
become bounds, and HiGHS gets only the others.
"""

from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints

_TOLERANCE = 1e-7  # as in HiGHS


class DispatchProgram:
    """A HighsLp in row order, made smaller for given values of its `fixed` columns. `lp` keeps all the columns."""

    def __init__(self, whole: Any, fixed: Ints) -> None:
        import highspy

        matrix = whole.a_matrix_
        lengths, columns, values = np.diff(matrix.start_), np.array(matrix.index_), np.array(matrix.value_)
        row_bounds = np.array([whole.row_lower_, whole.row_upper_])
        rows, is_known = np.repeat(np.arange(len(lengths)), lengths), np.isin(columns, fixed)
        unknowns = np.bincount(rows[~is_known], minlength=len(lengths))
        kept = unknowns > 1

        self.lp = lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = whole.num_col_, int(kept.sum())
        lp.col_lower_, lp.col_upper_, lp.col_cost_ = whole.col_lower_, whole.col_upper_, whole.col_cost_
        lp.row_lower_, lp.row_upper_ = row_bounds[:, kept]
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.cumsum([0, *lengths[kept]])
        lp.a_matrix_.index_, lp.a_matrix_.value_ = columns[kept[rows]], values[kept[rows]]

        known, alone = is_known & ~kept[rows], ~is_known & ~kept[rows]
        self._fixed, self._row_bounds = fixed, row_bounds
        self._known = rows[known], columns[known], values[known]
        self._alone = rows[alone], columns[alone], values[alone]
        self._checks = np.flatnonzero(unknowns == 0)

    def bounds(self, states: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """The columns' bounds, narrowed for these values of the fixed ones. None if no solution is left."""
        lower, upper = lower.copy(), upper.copy()
        lower[self._fixed] = np.maximum(lower[self._fixed], states)
        upper[self._fixed] = np.minimum(upper[self._fixed], states)
        rows, columns, values = self._known
        least, most = self._row_bounds - np.bincount(rows, values * lower[columns], self._row_bounds.shape[1])
        if np.any(least[self._checks] > _TOLERANCE) or np.any(most[self._checks] < -_TOLERANCE):
            return None
        rows, columns, values = self._alone
        ends = least[rows] / values, most[rows] / values
        np.maximum.at(lower, columns, np.minimum(*ends))
        np.minimum.at(upper, columns, np.maximum(*ends))
        return None if np.any(lower > upper + _TOLERANCE) else (lower, np.maximum(lower, upper))
