"""The linear program of a given commitment: the least-cost output of the units that it has on.

Once each unit's on, start and stop variables are fixed, nine rows in ten are left with one unknown or none. Those rows
become bounds, and HiGHS gets only the others, with their unknowns. Its time goes with the size, however little changes.
"""

from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.studies.commitment.highs_model import Effort, HighsModel

_TOLERANCE = 1e-7  # as in HiGHS


class DispatchModel(HighsModel):
    """What is left of a HighsLp in row order when its `fixed` columns are given and its `zero` columns are 0.

    Columns go by their numbers in the whole program. Those that are `priced` stay, so that they have a reduced cost.
    """

    def __init__(self, whole: Any, fixed: Ints, zero: Ints, priced: Ints) -> None:
        import highspy

        matrix = whole.a_matrix_
        lengths, columns, values = np.diff(matrix.start_), np.array(matrix.index_), np.array(matrix.value_)
        rows, is_known = np.repeat(np.arange(len(lengths)), lengths), np.isin(columns, fixed)
        is_unknown = ~is_known & ~np.isin(columns, zero)
        unknowns = np.bincount(rows[is_unknown], minlength=len(lengths))
        stays = unknowns > 1
        stays[rows[np.isin(columns, priced)]] = True
        inside, alone = is_unknown & stays[rows], is_unknown & ~stays[rows]

        self._fixed, self._cost = fixed, np.array(whole.col_cost_)
        self._rows, self._columns = np.flatnonzero(stays), np.unique(columns[inside])
        self._checks, self._row_bounds = np.flatnonzero(unknowns == 0), np.array([whole.row_lower_, whole.row_upper_])
        self._known = rows[is_known], columns[is_known], values[is_known]
        self._alone = rows[alone], columns[alone], values[alone]
        self._held = np.array([whole.col_lower_, whole.col_upper_])[:, self._columns]
        self._held_rows = self._row_bounds[:, self._rows]

        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_, lp.col_cost_ = len(self._columns), len(self._rows), self._cost[self._columns]
        lp.col_lower_, lp.col_upper_ = self._held
        lp.row_lower_, lp.row_upper_ = self._held_rows
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.cumsum([0, *unknowns[stays]])
        lp.a_matrix_.index_, lp.a_matrix_.value_ = np.searchsorted(self._columns, columns[inside]), values[inside]
        super().__init__(lp)
        self.highs.setOptionValue("simplex_scale_strategy", 0)

    def fix(self, states: Floats, lower: Floats, upper: Floats) -> bool:
        """Take the values of the fixed columns, and the bounds of all. False if they plainly leave no solution."""
        lower, upper = lower.copy(), upper.copy()
        lower[self._fixed] = np.maximum(lower[self._fixed], states)
        upper[self._fixed] = np.minimum(upper[self._fixed], states)
        rows, columns, values = self._known
        least, most = self._row_bounds - np.bincount(rows, values * lower[columns], self._row_bounds.shape[1])
        rows, columns, values = self._alone
        ends = least[rows] / values, most[rows] / values
        np.maximum.at(lower, columns, np.minimum(*ends))
        np.minimum.at(upper, columns, np.maximum(*ends))
        if np.concatenate([lower - upper, least[self._checks], -most[self._checks]]).max() > _TOLERANCE:
            return False

        self._outside = np.where(self._cost < 0, upper, lower)  # a column in no row takes its cheaper end
        self._outside[self._columns] = 0
        self.highs.changeObjectiveOffset(float(self._cost @ self._outside))
        lower, upper, least, most = lower[self._columns], upper[self._columns], least[self._rows], most[self._rows]
        upper = np.maximum(lower, upper)
        changed = np.flatnonzero((lower != self._held[0]) | (upper != self._held[1]))
        self.bound(changed, lower[changed], upper[changed])
        for row in np.flatnonzero((least != self._held_rows[0]) | (most != self._held_rows[1])).tolist():
            self.highs.changeRowBounds(row, least[row], most[row])
        self._held[:], self._held_rows[:] = (lower, upper), (least, most)
        return True

    def run(self, whole: Ints, effort: Effort, incumbent: Floats | None) -> tuple[float, float] | None:
        return super().run(np.flatnonzero(np.isin(self._columns, whole)) if whole.size else whole, effort, None)

    def values(self) -> Floats:
        values = self._outside.copy()
        values[self._columns] = super().values()
        return values

    def reduced_costs(self, columns: Ints) -> Floats:
        return super().reduced_costs(np.searchsorted(self._columns, columns))
