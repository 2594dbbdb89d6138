"""Flags that several commands share, as click decorators, and the check that an output is not an input."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import click

Decorator = Callable[[Any], Any]

# The parameter names of the `reading` flags, which are also fields of `ReadOptions`.
_READING_NAMES = (
    "sep",
    "decimal",
    "encoding",
    "sheet",
    "skip",
    "footer",
    "header",
    "na",
    "ignore",
    "categorical",
    "numeric",
    "ids",
)


class AutoOrNumber(click.ParamType):
    """The type of a flag that takes "auto" or a number of at least 0."""

    name = "auto|NUMBER"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return "auto", or the value as a float."""
        if value == "auto":
            return value
        return click.FloatRange(min=0).convert(value, param, ctx)


def combined(*decorators: Decorator) -> Decorator:
    """Join several flags into one decorator. The help lists them in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _negated(ctx: click.Context, param: click.Parameter, is_given: bool) -> bool:
    """Turn a --no-… flag into the value of its positive parameter."""
    return not is_given


# The seeds that NumPy's and scikit-learn's generators all accept.
SEED_RANGE = click.IntRange(0, 2**32 - 1)

data_files = click.argument("data", nargs=-1, required=True)
force = click.option("--force", is_flag=True, help="Allow the output to replace an input.")
target = click.option("--target", "-t", required=True, metavar="COLUMN", help="The column to predict.")
weights = click.option("--weights", metavar="COLUMN", help="A column of survey weights; 0 leaves a row out.")
groups = click.option("--groups", metavar="COLUMN", help="A column that labels clusters of rows.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")

reading = combined(
    click.option("--na", multiple=True, metavar="[COLUMN=]CODE", help="Another code for a missing value."),
    click.option("--ignore", multiple=True, metavar="COLUMN", help="Leave a column out of the model."),
    click.option("--categorical", multiple=True, metavar="COLUMN", help="Read a column as categories."),
    click.option("--numeric", multiple=True, metavar="COLUMN", help="Read a column as numbers."),
    click.option("--id", "ids", multiple=True, metavar="COLUMN", help="A column that identifies the rows."),
    click.option("--sep", metavar="CHAR", help="The separator, 'tab' or 'space'.  [default: detected]"),
    click.option("--decimal", metavar=".|,", help="The decimal mark.  [default: detected]"),
    click.option("--encoding", metavar="NAME", help="The text encoding.  [default: detected]"),
    click.option("--sheet", metavar="NAME", help="An Excel sheet, by name or from 1.  [default: detected]"),
    click.option("--skip", type=click.IntRange(min=0), help="Lines above the header.  [default: detected]"),
    click.option(
        "--footer", type=click.IntRange(min=0), help="Rows of totals or notes at the end.  [default: detected]"
    ),
    # Some versions of click take default=True beside a flag_value to mean that value.
    click.option("--no-header", "header", is_flag=True, callback=_negated, help="The first row is data."),
)

table_output = combined(
    click.option("--output", "-o", default="-", metavar="FILE", help="Where to write.  [default: standard output]"),
    click.option(
        "--verbatim", is_flag=True, help="Put no apostrophe before text that looks like a spreadsheet formula."
    ),
    force,
)

model_settings = combined(
    click.option(
        "--radius", type=AutoOrNumber(), default="auto", help="The uncertainty set's half-width, in standard errors."
    ),
    click.option("--ridge", type=AutoOrNumber(), default="auto", help="Penalty on standardised coefficients."),
    click.option(
        "--moments", type=click.Choice(["auto", "pairwise", "em"]), default="auto", help="The moment estimate."
    ),
    click.option("--seed", "random_state", type=SEED_RANGE, default=0, help="The random seed."),
)


degree = click.option("--degree", type=click.IntRange(1, 2), default=1, help="2 adds the products of columns.")
task = click.option(
    "--task",
    type=click.Choice(["auto", "regression", "classification"]),
    default="auto",
    help="By default, a target of text or of two values is taken for classes.",
)
task_settings = combined(
    click.option(
        "--task",
        type=click.Choice(["auto", "regression", "classification", "glm"]),
        default="auto",
        help="By default, a target of text or of two values is taken for classes. glm fits a generalised linear model.",
    ),
    click.option(
        "--loss",
        metavar="NAME",
        help="For classes: logistic, hinge, squared-hinge. For numbers: squared, huber, absolute, quantile:LEVEL. "
        "For glm: poisson and gamma, which imply it, and logistic, huber, quantile:LEVEL.",
    ),
    degree,
    click.option(
        "--covariance-set",
        type=click.Choice(["bootstrap", "box", "ball", "wasserstein"]),
        default="bootstrap",
        help="The uncertainty set of the moments; ball and wasserstein are for least squares.",
    ),
    click.option(
        "--gamma",
        type=click.FloatRange(min=1),
        default=1.0,
        help="For regression: how far missingness may depend on the missing value (MNAR), as an odds ratio.",
    ),
)


def pop_reading_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the reader's flags from a command's options, and return them."""
    return {name: options.pop(name) for name in _READING_NAMES}


def is_an_input(output: str | None, inputs: Sequence[str]) -> bool:
    """Return whether the output is the same file as one of the inputs, under any name."""
    if output is None or output == "-" or not os.path.isfile(output):
        return False
    # Standard input may be redirected from the very file that is to be written.
    paths = ("/dev/stdin" if name == "-" else name for name in inputs)
    return any(os.path.exists(path) and os.path.samefile(path, output) for path in paths)


def refuse_overwriting(output: str | None, inputs: Sequence[str], forced: bool) -> None:
    """Raise ValueError if the output would replace an input, unless --force was given."""
    if not forced and is_an_input(output, inputs):
        raise ValueError(f"{output} is also an input; name another file, or replace it with --force")
