"""A classifier's training rows as standardised terms, with and without the asinh transform of heavy tails."""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.weights import Weights
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms
from rifle_cvx.preprocessing.inputs import TrainingData, sample_size
from rifle_cvx.preprocessing.labels import label_codes


class EncodedClassData(NamedTuple):
    """The training data under one transform.

    `blocks` has all the rows, with the class codes as a last column, and `weights` are for all of them. `terms` and
    `codes` are a sample. A negative code marks a row without a label.
    """

    encoding: Encoding
    blocks: Blocks
    terms: Array
    codes: Indices
    notes: list[str]
    weights: Weights


def encode_by_transform(
    training: TrainingData, labels: np.ndarray, tails: str, degree: int
) -> dict[str, EncodedClassData]:
    """Return the data under each transform that is worth trying, by its name, with the untransformed data first."""
    data_by_transform: dict[str, EncodedClassData] = {}
    plain_terms = PlainTerms(training, lambda target: label_codes(target, labels).astype(np.float64))
    transforms = ["none", "asinh"] if tails == "auto" else [tails]
    for transform in transforms:
        encoding, notes = plain_terms.fit_encoding(degree, asinh=transform == "asinh")
        if not encoding.active.any():
            raise ValueError(f"no column varies, so none is left to predict from. {' '.join(notes)}")
        if data_by_transform and encoding.asinh_transform is None:
            continue  # No column has heavy tails, so this would repeat the untransformed data.
        blocks = plain_terms.standardised(encoding)
        sample = blocks.sample(sample_size(len(encoding.terms)))
        terms = sample[:, :-1]
        codes = sample[:, -1].astype(np.intp)
        notes = training.notes + notes + encoding.redundancy_notes(terms)
        data_by_transform[transform] = EncodedClassData(encoding, blocks, terms, codes, notes, training.weights)
    return data_by_transform
