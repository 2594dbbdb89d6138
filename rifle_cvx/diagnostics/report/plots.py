"""The report's plots, each returned as an SVG image in a data URL, so that the page is self-contained."""

import base64
import io
from collections.abc import Callable, Iterable
from functools import wraps
from typing import TypeVar

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from rifle_cvx._utils.text import printable
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.diagnostics.report.findings import MissingnessFindings
from rifle_cvx.diagnostics.report.paths import RadiusPath

# Names stay text: never formulas, and drawn in the browser's fonts, which know more scripts.
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    # A fixed salt gives the SVG the same ids on every run.
    "svg.hashsalt": "",
    "font.size": 9,
}
# Longer names would crowd out the plot, and more ticks would overlap. From `_MANY_TICKS` on, their font is smaller.
_MAX_LABEL_LENGTH = 28
_MAX_TICKS = 100
_MANY_TICKS = 40
# The missingness map averages neighbouring rows into at most this many bands, about one for each pixel.
_MAX_BANDS = 1000
# The default colour cycle has ten colours, so further coefficients are drawn in grey.
_MAX_COLOURED_LINES = 10
_ORANGE = "#d55e00"

Subject = TypeVar("Subject")


def _as_data_url(draw: Callable[[Figure, Subject], None]) -> Callable[[Subject], str]:
    """Turn a function that draws its subject on a figure into one that returns the image as a data URL."""

    @wraps(draw)
    def render(subject: Subject) -> str:
        stream = io.BytesIO()
        with matplotlib.rc_context(_STYLE), ignored_warnings(message="Glyph .* missing from"):
            figure = Figure(figsize=(9, 4), layout="constrained")
            draw(figure, subject)
            figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()

    return render


def _labels(names: Iterable[object]) -> list[str]:
    """Return the names as printable text, with long ones cut short."""
    labels = []
    for name in names:
        label = printable(name)
        if len(label) > _MAX_LABEL_LENGTH:
            label = label[: _MAX_LABEL_LENGTH - 1] + "…"
        labels.append(label)
    return labels


def _name_ticks(axis: Axis, names: pd.Index, rotation: float = 0) -> None:
    """Label an axis with the column names, or with evenly spaced ones if there are too many."""
    step = 1 + len(names) // _MAX_TICKS
    font_size = 9 if len(names) < _MANY_TICKS else 6
    axis.set_ticks(range(0, len(names), step), _labels(names[::step]), fontsize=font_size, rotation=rotation)


@_as_data_url
def missingness_map(figure: Figure, findings: MissingnessFindings) -> None:
    """Draw the share missing in each column, along the rows."""
    is_missing = ~findings.is_observed.to_numpy()
    n_rows, n_columns = is_missing.shape
    bands = np.array_split(is_missing, min(n_rows, _MAX_BANDS))
    shares = np.array([band.mean(axis=0) for band in bands])
    figure.set_figheight(np.clip(1.2 + 0.12 * n_columns, 2.5, 11))
    axes = figure.subplots()
    # Rows are numbered from 1 along x, and the table's columns run down y from 0.
    extent = (0.5, n_rows + 0.5, n_columns - 0.5, -0.5)
    image = axes.imshow(shares.T, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest", extent=extent)
    _name_ticks(axes.yaxis, findings.is_observed.columns)
    axes.set_xlabel("row")
    figure.colorbar(image, label="share missing", aspect=40)


@_as_data_url
def pair_counts(figure: Figure, findings: MissingnessFindings) -> None:
    """Draw the number of rows that observe each pair of columns, in orange if too few for a covariance."""
    counts = findings.pair_counts
    figure.set_figheight(np.clip(3 + 0.15 * len(counts), 4, 8.5))
    axes = figure.subplots()
    colours = matplotlib.colormaps["viridis"].with_extremes(bad=_ORANGE)
    image = axes.imshow(counts.where(counts > 1), cmap=colours, vmin=0, interpolation="nearest")
    _name_ticks(axes.yaxis, counts.columns)
    _name_ticks(axes.xaxis, counts.columns, rotation=90)
    figure.colorbar(image, label="rows that observe both", aspect=40)


def _coefficient_lines(axes: Axes, coefficients: pd.DataFrame) -> None:
    """Draw a line for each term. The largest are coloured, and named in the legend."""
    largest = coefficients.abs().max().nlargest(_MAX_COLOURED_LINES).index
    if len(largest) < coefficients.shape[1]:
        axes.plot(coefficients.drop(columns=largest), color="0.85", linewidth=0.8)
    lines = axes.plot(coefficients[largest], marker=".")
    axes.legend(lines, _labels(largest), fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))


@_as_data_url
def along_gamma(figure: Figure, coefficients: pd.DataFrame) -> None:
    """Draw the coefficients against gamma."""
    axes = figure.subplots()
    _coefficient_lines(axes, coefficients)
    axes.set(xlabel="gamma", ylabel="standardised coefficient", xticks=coefficients.index)


@_as_data_url
def along_radius(figure: Figure, path: RadiusPath) -> None:
    """Draw the held-out error and the coefficients against the radius, and mark the chosen radius."""
    error_axes, coefficient_axes = figure.subplots(1, 2, width_ratios=(2, 3))
    error_axes.plot(path.errors.index, path.errors, marker="o")
    error_axes.set(xlabel="radius", ylabel=f"held-out {path.measure}")
    _coefficient_lines(coefficient_axes, path.coefficients)
    coefficient_axes.set(xlabel="radius", ylabel="standardised coefficient")
    for axes in (error_axes, coefficient_axes):
        axes.axvline(path.chosen_radius, color="black", linestyle=":")
