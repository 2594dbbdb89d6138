"""A classifier's training rows as standardised terms, with and without their heavy tails squashed."""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.weights import Weights
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms
from rifle_cvx.preprocessing.inputs import TrainingData, sample_size
from rifle_cvx.preprocessing.labels import label_codes


class Encoded(NamedTuple):
    """`terms` and their class `codes` are a sample of the blocks, which have the codes as a last column.

    `weights` are for all the rows.
    """

    encoding: Encoding
    blocks: Blocks
    terms: Array
    codes: Indices
    notes: list[str]
    weights: Weights


def encodings(training: TrainingData, classes: np.ndarray, tails: str, degree: int) -> dict[str, Encoded]:
    """By the name of each treatment of tails that is worth trying, the plain one first."""
    found: dict[str, Encoded] = {}
    plain = PlainTerms(training, lambda target: label_codes(target, classes).astype(np.float64))
    for name in ("none", "asinh") if tails == "auto" else [tails]:
        encoding, notes = plain.fit_encoding(degree, squash=name == "asinh")
        if not encoding.active.any():
            raise ValueError(f"no column varies, so none is left to predict from. {' '.join(notes)}")
        if not found or encoding.asinh_transform is not None:
            blocks = plain.standardised(encoding)
            sample = blocks.sample(sample_size(len(encoding.terms)))
            terms, codes = sample[:, :-1], sample[:, -1].astype(np.intp)
            notes = training.notes + notes + encoding.redundancy_notes(terms)
            found[name] = Encoded(encoding, blocks, terms, codes, notes, training.weights)
    return found
