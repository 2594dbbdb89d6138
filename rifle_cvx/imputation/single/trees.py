"""A forest for each column, on the row's other cells and on what a normal distribution makes of its gaps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.forest import Forest, Singles, single
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights, among, effective_rows
from rifle_cvx.imputation.single.experts import Expert
from rifle_cvx.moments.conditional import GappyRows, step_work

LEAST_ROWS = 100
_MOST_ROWS, _MOST_CELLS = 10_000, 350_000
# Operations in one E-step for each column.
_GUIDE_WORK = 4e10
# Above this many cells, there are half as many trees.
_TRIAL_TREES, _FINAL_TREES, _MANY_CELLS = 16, 40, 120_000
_TRIED_SHARE, _MOST_TRIED = 0.5, 24
# The room for all the forests, and what a split takes beside its leaf's values.
_BYTES, _SPLIT_BYTES = 30e6, 17
# With fewer gaps in a term, the trees could not learn where to send them.
_GAPPY_SHARE = 0.05
_KNOTS = np.linspace(0, 1, 65)


@dataclass(frozen=True, eq=False)
class TreeInputs:
    """The trees see each term with its gaps filled by the `guide`, and each `gappy` one again with its gaps open.

    They see ranks among the `knots`, which keep their random cuts out of a long tail.
    """

    guide: Expert
    knots: Array
    gappy: Mask

    def __post_init__(self) -> None:
        check_shapes(self, knots=(len(self.guide.unseen), len(_KNOTS)), gappy=(len(self.guide.unseen),))

    def of(self, table: Array) -> tuple[Array, Singles]:
        """The filled terms, and the features."""
        gaps, ranks = np.isnan(table), np.empty(table.shape, np.float32)
        filled = np.where(gaps, self.guide.predict(table, GappyRows(table), gaps), table)
        for t, each in enumerate(self.knots):
            values, counts = np.unique(each, return_counts=True)
            ranks[:, t] = np.interp(filled[:, t], values, np.cumsum(counts) - counts / 2)
        return filled, np.hstack([ranks, np.where(gaps, np.float32(np.nan), ranks)])

    def shown(self, own: Mask) -> Mask:
        """The features for the column with these terms. The guide's prediction of it is among them."""
        return np.append(np.ones_like(own), self.gappy & ~own)


@dataclass(frozen=True, eq=False)
class Trees:
    """A forest for each of some `columns`, which predicts its terms less `leans` times the guide's prediction."""

    inputs: TreeInputs
    owners: Indices
    leans: Array
    columns: list[int]
    forests: list[Forest]

    def __post_init__(self) -> None:
        check_shapes(self, owners=self.inputs.gappy.shape, leans=self.inputs.gappy.shape)
        shapes = [(self.inputs.shown(own).sum(), own.sum()) for own in np.equal.outer(self.columns, self.owners)]
        if [(each.width, each.leaves.shape[1]) for each in self.forests] != shapes:
            raise ValueError("the trees are for other columns")

    def predict(self, table: Array, wanted: Mask) -> Array:
        """Predictions for a standardised table; only those for the `wanted` gaps mean anything."""
        filled, features = self.inputs.of(table)
        found = self.leans * filled
        for own, forest in zip(np.equal.outer(self.columns, self.owners), self.forests, strict=True):
            rows = wanted[:, own].any(axis=1)
            found[np.ix_(rows, own)] += forest.predict(features[np.ix_(rows, self.inputs.shown(own))])
        return found


def affordable_rows(table: Array, owners: Indices) -> int:
    """How many rows a column's trees may learn from. It depends on the table's size, never on the clock."""
    seen, columns = ~np.isnan(table[:: 1 + len(table) // _MOST_ROWS]), len(np.unique(owners))
    work = columns * step_work(Patterns.of(seen)) / len(seen)
    return int(min(len(table), _MOST_ROWS, _MOST_CELLS / columns, _GUIDE_WORK / work))


@dataclass
class Grower:
    """Grows each column's trees on at most `most_rows` rows. An error in a term counts `sizes` times."""

    table: Array
    row_weights: Weights
    guide: Expert
    owners: Indices
    sizes: Array
    most_rows: int
    seed: int

    def guesses(self, hidden: Mask) -> tuple[Array, Array]:
        """Small forests' predictions of the `hidden` gaps: direct, and as corrections to the guide's."""
        filled, features = self._inputs.of(self.table)
        direct, corrected = filled.copy(), filled.copy()

        def guess(column: int) -> None:
            own = self.owners == column
            rows, k = hidden[:, own].any(axis=1), own.sum()
            found = self._forest(own, _TRIAL_TREES).predict(features[np.ix_(rows, self._inputs.shown(own))])
            direct[np.ix_(rows, own)] = found[:, :k]
            corrected[np.ix_(rows, own)] = found if k > 1 else filled[np.ix_(rows, own)] + found[:, 1:]

        # A column with nothing left to learn from keeps the guide's prediction.
        thread_map(guess, np.unique(self.owners[hidden.any(axis=0) & ~np.isnan(self.table).all(axis=0)]).tolist())
        return direct, corrected

    def trees(self, direct: Array, corrected: Array) -> Trees:
        """For the columns in which either kind of guess has a weight, mixed in those proportions."""
        total, alone = direct + corrected, np.bincount(self.owners)[self.owners] == 1
        leans = alone * corrected / np.where(total > 0, total, 1.0)
        columns = np.unique(self.owners[total > 0]).tolist()

        def grown(column: int) -> Forest:
            own = self.owners == column
            forest, lean = self._forest(own, _FINAL_TREES), leans[own][0]
            return forest if own.sum() > 1 else replace(forest, leaves=single(forest.leaves @ [[1 - lean], [lean]]))

        return Trees(self._inputs, self.owners, leans, columns, thread_map(grown, columns))

    @cached_property
    def _inputs(self) -> TreeInputs:
        gaps = np.isnan(self.table)
        knots = np.nanquantile(np.where(gaps.all(axis=0), 0.0, self.table), _KNOTS, axis=0, method="nearest")
        return TreeInputs(self.guide, knots.T, gaps.mean(axis=0) >= _GAPPY_SHARE)

    def _forest(self, own: Mask, n_trees: int) -> Forest:
        """Its leaves hold the column's terms and, if it has only one, the guide's error."""
        rng = private_stream(self.seed + int(own.argmax()), "trees")
        rows = np.sort(rng.permutation(np.flatnonzero(~np.isnan(self.table[:, own]).any(axis=1)))[: self.most_rows])
        targets, sizes, weights = self.table[np.ix_(rows, own)], self.sizes[own], among(self.row_weights, rows)
        # The column is blanked first, or the fills of the other gaps would give it away.
        filled, features = self._inputs.of(np.where(own, np.nan, self.table[rows]))
        targets = targets * sizes if own.sum() > 1 else np.hstack([targets, targets - filled[:, own]])
        columns = len(np.unique(self.owners))
        n_trees //= 1 + (self.most_rows * columns > _MANY_CELLS)
        room = _BYTES / columns / _FINAL_TREES / (_SPLIT_BYTES + 4 * own.sum())
        forest = _grown(features[:, self._inputs.shown(own)], targets, weights, n_trees, int(room), rng)
        return replace(forest, leaves=single(forest.leaves / sizes))


def _grown(
    features: Singles, targets: Array, weights: Weights, n_trees: int, most_leaves: int, rng: np.random.Generator
) -> Forest:
    """Half the trees cut at random, which is smoother. Half seek the best cut, which finds edges and outliers."""
    tried = min(int(np.ceil(_TRIED_SHARE * features.shape[1])), _MOST_TRIED)
    extra, seeking = (
        kind(
            n_trees // 2,
            bootstrap=False,
            max_features=count,
            min_samples_leaf=2,
            # Light rows with a leaf to themselves would count as much as heavy ones.
            min_weight_fraction_leaf=min(0.5, 1 / effective_rows(weights, len(targets))),
            max_leaf_nodes=max(2, most_leaves),
            random_state=int(rng.integers(2**30)),
        ).fit(features, _coarse(targets), None if weights is None else _coarse(weights / weights.mean()))
        for kind, count in ((ExtraTreesRegressor, tried), (RandomForestRegressor, max(1, round(tried / 3))))
    )
    extra.estimators_ += seeking.estimators_
    return Forest.averaging(extra)


def _coarse(values: Array) -> Array:
    """Sums of these are exact, so that rounding does not choose between two equally good splits."""
    return np.round(values * 2**14) / 2**14
