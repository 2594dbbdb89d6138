"""The report's plots, each as the address of an embedded SVG image."""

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
from rifle_cvx.diagnostics.report.findings import Findings, RadiusPath

# Names stay text: never formulas, and drawn in the browser's fonts, which know more scripts.
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "",
    "font.size": 9,
}
Subject = TypeVar("Subject")
_MOST_LABELS, _MOST_ROWS, _MOST_LINES = 100, 1000, 10


def _embedded(draw: Callable[[Figure, Subject], None]) -> Callable[[Subject], str]:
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
    return [text if len(text) <= 28 else text[:27] + "…" for text in map(printable, names)]


def _name_ticks(axis: Axis, names: pd.Index, rotation: float = 0) -> None:
    step = 1 + len(names) // _MOST_LABELS
    axis.set_ticks(
        range(0, len(names), step), _labels(names[::step]), fontsize=9 if len(names) < 40 else 6, rotation=rotation
    )


@_embedded
def missingness_map(figure: Figure, findings: Findings) -> None:
    seen = findings.seen.to_numpy()
    bands = np.array([band.mean(axis=0) for band in np.array_split(~seen, min(len(seen), _MOST_ROWS))])
    figure.set_figheight(np.clip(1.2 + 0.12 * seen.shape[1], 2.5, 11))
    axes = figure.subplots()
    extent = (0.5, len(seen) + 0.5, seen.shape[1] - 0.5, -0.5)
    image = axes.imshow(bands.T, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest", extent=extent)
    _name_ticks(axes.yaxis, findings.seen.columns)
    axes.set_xlabel("row")
    figure.colorbar(image, label="share missing", aspect=40)


@_embedded
def pair_counts(figure: Figure, findings: Findings) -> None:
    counts = findings.pair_counts
    figure.set_figheight(np.clip(3 + 0.15 * len(counts), 4, 8.5))
    axes = figure.subplots()
    colours = matplotlib.colormaps["viridis"].with_extremes(bad="#d55e00")
    image = axes.imshow(counts.where(counts > 1), cmap=colours, vmin=0, interpolation="nearest")
    _name_ticks(axes.yaxis, counts.columns)
    _name_ticks(axes.xaxis, counts.columns, rotation=90)
    figure.colorbar(image, label="rows that hold both", aspect=40)


def _coefficient_lines(axes: Axes, coefficients: pd.DataFrame) -> None:
    largest = coefficients.abs().max().nlargest(_MOST_LINES).index
    if len(largest) < coefficients.shape[1]:
        axes.plot(coefficients.drop(columns=largest), color="0.85", linewidth=0.8)
    lines = axes.plot(coefficients[largest], marker=".")
    axes.legend(lines, _labels(largest), fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))


@_embedded
def along_gamma(figure: Figure, coefficients: pd.DataFrame) -> None:
    axes = figure.subplots()
    _coefficient_lines(axes, coefficients)
    axes.set(xlabel="gamma", ylabel="standardised coefficient", xticks=coefficients.index)


@_embedded
def along_the_radius(figure: Figure, path: RadiusPath) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.plot(path.errors.index, path.errors, marker="o")
    _coefficient_lines(right, path.coefficients)
    for axes, label in ((left, f"held-out {path.measure}"), (right, "standardised coefficient")):
        axes.axvline(path.chosen, color="black", linestyle=":")
        axes.set(xlabel="radius", ylabel=label)
