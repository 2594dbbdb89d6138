"""Fitted decision trees as plain arrays.

scikit-learn grows the trees, but prediction and model files do not depend on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.compiled import compiled

Float32Array = NDArray[np.float32]
NodeIndices = NDArray[np.int32]

# Values are clipped to this, which is safely below the largest float32, about 3e38.
_MAX_MAGNITUDE = 1e30


def as_float32(table: Array | Float32Array) -> Float32Array:
    """Convert to float32, on which trees are grown and applied. Extreme values stay extreme, and do not overflow."""
    return np.ascontiguousarray(np.clip(table, -_MAX_MAGNITUDE, _MAX_MAGNITUDE), dtype=np.float32)


class TreeNodes(NamedTuple):
    """One decision tree. Each array has an entry for each node, the root first. `feature` is negative at a leaf."""

    feature: np.ndarray
    threshold: np.ndarray
    missing_go_left: np.ndarray
    left: np.ndarray
    right: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest:
    """An additive ensemble of decision trees: it predicts the sum of the leaves that a row reaches.

    The splits of all trees are numbered together, and so are the leaves. In `roots` and `children`, split s is written
    as s, and leaf l as −1 − l.

    Attributes
    ----------
    width : int
        The number of columns that the trees take.
    roots : ndarray of shape (n_trees,)
        The first node of each tree.
    features, thresholds : ndarray of shape (n_splits,)
        A row goes to the left child if its value of the feature is at most the threshold.
    missing_go_left : ndarray of shape (n_splits,)
        Whether a row goes to the left child if that value is missing.
    children : ndarray of shape (n_splits, 2)
        The left and the right child.
    leaves : ndarray of shape (n_leaves, n_outputs)
        What each leaf adds to the prediction.
    """

    width: int
    roots: NodeIndices
    features: NodeIndices
    thresholds: Float32Array
    missing_go_left: Mask
    children: NodeIndices
    leaves: Float32Array

    def __post_init__(self) -> None:
        # The compiled traversal checks nothing, so a damaged file must stop here.
        n = len(self.features)
        check_shapes(
            self, roots=(len(self.roots),), features=(n,), thresholds=(n,), missing_go_left=(n,), children=(n, 2)
        )
        nodes = np.append(self.roots, self.children)
        # A child is a leaf or a later split, so every descent ends.
        is_acyclic = ((self.children < 0) | (self.children > np.arange(n)[:, None])).all()
        is_well_typed = nodes.dtype.kind == self.features.dtype.kind == "i" and self.leaves.ndim == 2
        if not (is_well_typed and is_acyclic and ((-len(self.leaves) <= nodes) & (nodes < n)).all()):
            raise ValueError("a tree's nodes do not fit together")
        if ((self.features < 0) | (self.features >= self.width)).any():
            raise ValueError("a tree splits on a column that does not exist")

    @classmethod
    def of(cls, trees: Sequence[TreeNodes], width: int) -> Self:
        """Pack trees that take `width` columns into one forest."""
        nodes = TreeNodes._make(np.concatenate(field) for field in zip(*trees, strict=True))
        sizes = [len(tree.feature) for tree in trees]
        starts = np.cumsum(sizes) - sizes
        is_split = nodes.feature >= 0
        # Each node's number in the forest: 0, 1, … for the splits, and −1, −2, … for the leaves.
        numbers = np.where(is_split, np.cumsum(is_split) - 1, -np.cumsum(~is_split, dtype=np.intp)).astype(np.int32)
        child_positions = np.column_stack([nodes.left, nodes.right]) + np.repeat(starts, sizes)[:, None]
        return cls(
            width=width,
            roots=numbers[starts],
            features=nodes.feature[is_split].astype(np.int32),
            thresholds=_rounded_down(nodes.threshold[is_split]),
            missing_go_left=nodes.missing_go_left[is_split] > 0,
            children=numbers[child_positions[is_split]],
            leaves=as_float32(nodes.values[~is_split]),
        )

    @classmethod
    def from_sklearn(cls, forest: BaseEstimator) -> Self:
        """Convert scikit-learn's random forest or extra trees, with an output for each target or class."""
        trees = []
        for estimator in forest.estimators_:
            tree = estimator.tree_
            trees.append(
                TreeNodes(
                    feature=tree.feature,
                    threshold=tree.threshold,
                    missing_go_left=tree.missing_go_to_left,
                    left=tree.children_left,
                    right=tree.children_right,
                    values=tree.value.reshape(tree.node_count, -1) / len(forest.estimators_),
                )
            )
        return cls.of(trees, forest.n_features_in_)

    def for_wider_table(self, places: Indices, width: int) -> Self:
        """Return the same trees for a wider table, which has their columns at the positions `places`."""
        return replace(self, width=width, features=places[self.features].astype(np.int32))

    def predict(self, table: Array | Float32Array) -> Array:
        """Return the sum over the trees, with a row for each row of the table and a column for each output."""
        if table.ndim != 2 or table.shape[1] != self.width:
            raise ValueError(f"these trees take {self.width} columns; got the shape {table.shape}")
        return _sum_leaves(
            as_float32(table),
            self.roots,
            self.features,
            self.thresholds,
            self.missing_go_left,
            self.children,
            self.leaves,
        )


def _rounded_down(thresholds: Array) -> Float32Array:
    """Round thresholds down to float32, which keeps every float32 value on the side where it was."""
    nearest = as_float32(thresholds)
    return np.where(nearest > thresholds, np.nextafter(nearest, np.float32(-np.inf)), nearest)


@compiled
def _sum_leaves(
    table: Float32Array,
    roots: NodeIndices,
    features: NodeIndices,
    thresholds: Float32Array,
    missing_go_left: Mask,
    children: NodeIndices,
    leaves: Float32Array,
) -> Array:
    """Send each row down each tree, and add up the leaves that it reaches."""
    total = np.zeros((len(table), leaves.shape[1]))
    for root in roots:
        for i in range(len(table)):
            node = root
            while node >= 0:
                value = table[i, features[node]]
                is_left = missing_go_left[node] if np.isnan(value) else value <= thresholds[node]
                node = children[node, 0 if is_left else 1]
            for k in range(leaves.shape[1]):
                total[i, k] += leaves[-1 - node, k]
    return total
