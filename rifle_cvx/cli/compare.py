"""`rifle-cvx compare`: a simulation study on the user's own table.

Each replication samples rows, hides observed cells at random, and scores every method on the same cells.
"""

import sys
import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from rifle_cvx._utils.text import printable
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json, print_messages

if TYPE_CHECKING:
    import pandas as pd

    from rifle_cvx.io.tables.table import Table
    from rifle_cvx.simulation.runner.simulation import Simulation

_FOOTNOTE = (
    "Lower is better. In brackets are standard errors over the replications, for this table alone; another table "
    "from the same source would add to them. A difference is from the first method, on the same hidden cells, and is "
    "significant at 5% if it is over {:.1f} times its error. Seconds are the median for one replication."
)
_FOOTNOTE_WIDTH = 100
# Rows are kept independently, so their number is random. Aiming at this multiple of the need makes a shortfall rare.
_OVERSAMPLING = 2


class _RowSample(NamedTuple):
    """The sampled rows, with any target as the last column, and the number of rows that they were drawn from."""

    frame: "pd.DataFrame"
    n_eligible: int


@click.command()
@flags.data_files
@click.option("--target", "-t", metavar="COLUMN", help="Compare predictions of this column, in place of imputations.")
@click.option(
    "--rate",
    type=click.FloatRange(0, 1, max_open=True),
    default=0.2,
    show_default=True,
    help="The share of cells to hide.",
)
@click.option(
    "--replications", type=click.IntRange(min=2), default=5, show_default=True, help="How often to hide them."
)
@click.option(
    "--rows", type=click.IntRange(min=20), default=2000, show_default=True, help="The most rows to use each time."
)
@click.option("--seed", type=flags.SEED_RANGE, default=0, help="The random seed.")
@flags.task
@flags.as_json
@flags.reading
def compare(
    data: tuple[str, ...],
    target: str | None,
    rate: float,
    replications: int,
    rows: int,
    seed: int,
    task: str,
    as_json: bool,
    **reading: Any,
) -> None:
    """Hide cells of DATA, and compare this package's error and time with scikit-learn's.

    With a target, each model learns from three quarters of the rows and predicts the rest.
    """
    from rifle_cvx.cli import inputs
    from rifle_cvx.simulation import comparison
    from rifle_cvx.simulation.runner.scores import UnreadableAnswerError
    from rifle_cvx.simulation.runner.simulate import simulate

    if target is None and rate == 0:
        raise ValueError("--rate 0 needs a --target")
    if target is None and task != "auto":
        raise ValueError("--task needs a --target")
    table = inputs.open_table(data, **reading)
    sample = _sample_rows(table, target, rows * replications, seed)
    frame, target = _prepare_columns(sample, table, target is not None, task)
    has_classes = target is not None and frame[target].dtype == "category"
    n_rows = min(rows, len(frame))
    inputs.print_notes(table)

    methods = comparison.imputation_methods() if target is None else comparison.prediction_methods(target, has_classes)
    try:
        with ignored_warnings():
            study = simulate(
                partial(comparison.draw_without_replacement, frame),
                methods,
                missing=partial(comparison.remove_cells, target=target),
                n=n_rows,
                rate=rate,
                replications=replications,
                random_state=seed,
                progress=sys.stderr.isatty(),
            )
    except UnreadableAnswerError as error:
        raise ValueError(f"nothing could be measured; try a higher --rate ({error})") from None
    _report_failures(study, replications)

    results = _results_table(study, _measure_titles(target, has_classes))
    if as_json:
        print_json({"rows": n_rows, "rate": rate, "replications": replications, "results": results.to_dict("records")})
    else:
        heading = f"{n_rows} rows with {100 * rate:g}% of the cells hidden, {replications} times."
        click.echo(f"{heading}\n\n{_results_text(results)}")


def _sample_rows(table: "Table", target: str | None, n_needed: int, seed: int) -> _RowSample:
    """Draw enough rows at random for all the replications, among those whose target is observed."""
    import pandas as pd

    from rifle_cvx._utils.seeds import private_stream
    from rifle_cvx.cli import inputs
    from rifle_cvx.simulation.comparison import MIN_ROWS

    def eligible_rows(pair: tuple[Any, Any]) -> pd.DataFrame:
        X, y = pair
        if target is None:
            return X
        return pd.concat([X, y], axis=1)[y.notna()]

    blocks = inputs.training_data(table, target).pairs.map(eligible_rows)
    n_eligible = sum(blocks.results(len))
    if n_eligible < MIN_ROWS:
        rows = "rows with a target" if target else "rows"
        raise ValueError(f"a comparison needs {MIN_ROWS} {rows}; there are {n_eligible}")
    rng = private_stream(seed, "comparison")
    keep_probability = _OVERSAMPLING * n_needed / n_eligible
    kept_blocks = blocks.results(lambda block: block[rng.random(len(block)) < keep_probability])
    return _RowSample(table.for_models(pd.concat(kept_blocks, ignore_index=True)), n_eligible)


def _prepare_columns(
    sample: _RowSample, table: "Table", has_target: bool, task: str
) -> tuple["pd.DataFrame", str | None]:
    """Put the columns in a form that every method accepts. Return them, with the table's own name for the target."""
    from rifle_cvx._utils.checks import refuse_infinite
    from rifle_cvx.cli.models import distinct_values, guess_task
    from rifle_cvx.preprocessing.column_types import MAX_LEVELS, column_as_floats
    from rifle_cvx.simulation.comparison import as_categorical, comparable_columns

    frame = sample.frame
    y = frame.pop(frame.columns[-1]) if has_target else None
    frame, notes = comparable_columns(frame.sort_index(axis=1))  # So that the order of the columns changes nothing.
    table.messages.notes += notes
    if y is None:
        return frame, None

    target_values = distinct_values(y)
    if len(target_values) < 2:
        raise ValueError(f"the target {y.name!r} has only one value")
    if task == "auto":
        task = guess_task(target_values, sample.n_eligible, table.messages.notes)
    if task == "regression":
        frame[y.name] = column_as_floats(y.name, y)
        refuse_infinite(frame[[y.name]].to_numpy(), [y.name])
    elif len(target_values) > MAX_LEVELS:
        raise ValueError(f"the target {y.name!r} has over {MAX_LEVELS} values, too many for classes")
    else:
        frame[y.name] = as_categorical(y)
    return frame, y.name


def _report_failures(study: "Simulation", replications: int) -> None:
    """Warn of each way in which a method failed, or raise ValueError if no method ever gave an answer."""
    counts = study.failures.value_counts(["method", "message"], sort=False)
    failures = [f"{method}, in {count} of {replications}: {message}" for (method, message), count in counts.items()]
    if study.estimates["estimate"].isna().all():
        raise ValueError(f"every method failed: {failures[0]}")
    print_messages(failures, "warning")


def _measure_titles(target: str | None, has_classes: bool) -> dict[str, str]:
    """Return the printed title for each term under which the simulation records an error."""
    prediction_measure = "share of wrong classes" if has_classes else "root mean squared error"
    return {
        "(imputed numbers)": "root mean squared error of numbers, in standard deviations",
        "(imputed categories)": "share of wrong categories",
        "(prediction)": f"{prediction_measure} for {target!r}",
    }


def _results_table(study: "Simulation", titles: dict[str, str]) -> "pd.DataFrame":
    """Return a row for each measure of error and each method. A method that always failed has no numbers."""
    import pandas as pd

    def error_rows(table: pd.DataFrame) -> pd.DataFrame:
        """Select the errors and their Monte Carlo standard errors, by term and method."""
        is_error = table["measure"].str.endswith("_error")
        return table[is_error].set_index(["term", "method"])[["estimate", "mcse"]]

    seconds = study.seconds.groupby("method", sort=False)["seconds"].median()
    errors = error_rows(study.table)
    differences = error_rows(study.differences())
    terms = [term for term in titles if term in errors.index.unique("term")]
    index = pd.MultiIndex.from_product([terms, seconds.index], names=["measure", "method"])

    results = pd.concat([errors.reindex(index), differences.reindex(index)], axis=1)
    results = results.set_axis(["error", "error_se", "difference", "difference_se"], axis=1)
    n_answers = study.estimates.groupby(["term", "method"])["estimate"].count()
    results = results.assign(replications=n_answers.reindex(index, fill_value=0))
    return results.rename(index=titles).reset_index().join(seconds, on="method")


def _results_text(results: "pd.DataFrame") -> str:
    """Format one table for each measure of error, and a footnote on how to read them."""
    from scipy.special import stdtrit

    shown_columns = ["error", "difference", "seconds"]
    if results["replications"].nunique() > 1:
        shown_columns.append("replications")
    sections = []
    for measure, rows in results.groupby("measure", sort=False):
        title = printable(measure[0].upper() + measure[1:])
        body = _with_standard_errors(rows)[shown_columns].to_string(float_format="{:.2f}".format)
        sections.append(f"{title}:\n{body}")
    # The two-sided 5% point of Student's t, for a paired test over the replications.
    critical_value = stdtrit(results["replications"].max() - 1, 0.975)
    sections.append(textwrap.fill(_FOOTNOTE.format(critical_value), _FOOTNOTE_WIDTH))
    return "\n\n".join(sections)


def _with_standard_errors(rows: "pd.DataFrame") -> "pd.DataFrame":
    """Index one measure's rows by method, and write each error and difference as text with its standard error."""
    import pandas as pd

    from rifle_cvx.simulation.runner.printing import format_estimate

    typical_se = rows["error_se"].median()
    shown = rows.set_index("method").rename_axis(None)
    for name in ("error", "difference"):
        pairs = zip(rows[name], rows[f"{name}_se"], strict=True)
        shown[name] = [format_estimate(value, se, typical_se) if pd.notna(value) else "" for value, se in pairs]
    return shown
