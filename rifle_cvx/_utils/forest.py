"""Fitted trees as plain arrays. scikit-learn grows them, but predicting and model files do not depend on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.compiled import compiled

Singles = NDArray[np.float32]
Places = NDArray[np.int32]

_LARGEST = 1e30


def single(table: Array | Singles) -> Singles:
    """What trees are grown on and applied to. Far values stay far, and do not overflow."""
    return np.ascontiguousarray(np.clip(table, -_LARGEST, _LARGEST), dtype=np.float32)


class Tree(NamedTuple):
    """One entry for each node, the root first. `feature` is negative at a leaf."""

    feature: np.ndarray
    threshold: np.ndarray
    gaps_left: np.ndarray
    left: np.ndarray
    right: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest:
    """The sum of some trees' leaves. A root or a child is a split's number, or −1 less a leaf's.

    A row goes to the first child if its feature is at most the threshold, or is NaN where `gaps_left`.
    """

    width: int
    roots: Places
    features: Places
    thresholds: Singles
    gaps_left: Mask
    children: Places
    leaves: Singles

    def __post_init__(self) -> None:
        # The compiled walk checks nothing, so a damaged file must stop here.
        n = len(self.features)
        check_shapes(self, roots=(len(self.roots),), features=(n,), thresholds=(n,), gaps_left=(n,), children=(n, 2))
        links = np.append(self.roots, self.children)
        goes_on = (self.children < 0) | (self.children > np.arange(n)[:, None])
        is_whole = links.dtype.kind == self.features.dtype.kind == "i" and self.leaves.ndim == 2
        if not (is_whole and goes_on.all() and ((-len(self.leaves) <= links) & (links < n)).all()):
            raise ValueError("a tree's nodes do not fit together")
        if ((self.features < 0) | (self.features >= self.width)).any():
            raise ValueError("a tree splits on a column that does not exist")

    @classmethod
    def of(cls, trees: Sequence[Tree], width: int) -> Self:
        feature, threshold, gaps_left, left, right, values = map(np.concatenate, zip(*trees, strict=True))
        sizes, splits = [len(tree.feature) for tree in trees], feature >= 0
        starts = np.cumsum(sizes) - sizes
        places = np.where(splits, np.cumsum(splits) - 1, -np.cumsum(~splits, dtype=np.intp)).astype(np.int32)
        children = places[(np.column_stack([left, right]) + np.repeat(starts, sizes)[:, None])[splits]]
        # Rounding down keeps each single-precision value on its own side.
        near = single(threshold[splits])
        below = np.where(near > threshold[splits], np.nextafter(near, np.float32(-np.inf)), near)
        features = feature[splits].astype(np.int32)
        return cls(width, places[starts], features, below, gaps_left[splits] > 0, children, single(values[~splits]))

    @classmethod
    def averaging(cls, forest: BaseEstimator) -> Self:
        """From a random forest or extra trees: a column for each target, or for each of its classes."""
        trees = [
            Tree(
                *(tree.feature, tree.threshold, tree.missing_go_to_left, tree.children_left, tree.children_right),
                tree.value.reshape(tree.node_count, -1) / len(forest.estimators_),
            )
            for tree in (each.tree_ for each in forest.estimators_)
        ]
        return cls.of(trees, forest.n_features_in_)

    def among(self, places: Indices, width: int) -> Self:
        """For a wider table, which has these trees' columns at some `places`."""
        return replace(self, width=width, features=places[self.features].astype(np.int32))

    def predict(self, table: Array | Singles) -> Array:
        if table.ndim != 2 or table.shape[1] != self.width:
            raise ValueError(f"these trees take {self.width} columns; got the shape {table.shape}")
        splits = self.features, self.thresholds, self.gaps_left, self.children
        return _walk(single(table), self.roots, *splits, self.leaves)


@compiled
def _walk(
    table: Singles,
    roots: Places,
    features: Places,
    thresholds: Singles,
    gaps_left: Mask,
    children: Places,
    leaves: Singles,
) -> Array:
    total = np.zeros((len(table), leaves.shape[1]))
    for root in roots:
        for i in range(len(table)):
            node = root
            while node >= 0:
                value = table[i, features[node]]
                is_left = gaps_left[node] if np.isnan(value) else value <= thresholds[node]
                node = children[node, 0 if is_left else 1]
            for k in range(leaves.shape[1]):
                total[i, k] += leaves[-1 - node, k]
    return total
