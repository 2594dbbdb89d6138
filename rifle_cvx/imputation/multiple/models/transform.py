"""The transform from a numeric variable to the scale on which it is regressed."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array


@dataclass(frozen=True, eq=False)
class ResponseTransform:
    """An increasing, piecewise-linear map through the knots (`values`, `responses`).

    With two knots it is a straight line, such as standardisation, and extrapolates. With more, as for a logarithm, it
    is constant beyond the outer knots.
    """

    values: Array
    responses: Array

    def forward(self, values: Array) -> Array:
        """Map the data's units to the regression's scale."""
        return _interpolate(values, self.values, self.responses)

    def inverse(self, responses: Array) -> Array:
        """Map the regression's scale to the data's units."""
        return _interpolate(responses, self.responses, self.values)


def _interpolate(points: Array, xs: Array, ys: Array) -> Array:
    """Evaluate at `points` the piecewise-linear function through the knots (`xs`, `ys`)."""
    if len(xs) == 2:
        return ys[0] + (points - xs[0]) * ((ys[1] - ys[0]) / (xs[1] - xs[0]))
    return np.interp(points, xs, ys)
