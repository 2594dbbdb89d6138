"""`rifle-cvx compare`."""

import sys
import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from rifle_cvx._utils.text import printable
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json, tell

if TYPE_CHECKING:
    import pandas as pd

    from rifle_cvx.io.tables.table import Table
    from rifle_cvx.simulation.runner.simulation import Simulation

_FOOTNOTE = (
    "Lower is better. In brackets are standard errors over the replications, for this table alone; another table "
    "from the same source would add to them. A difference is from the first method, on the same hidden cells, and is "
    "significant at 5% if it is over {:.1f} times its error. Seconds are the median for one replication."
)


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
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="The random seed.")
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
    from rifle_cvx.simulation.runner.scores import Misfit
    from rifle_cvx.simulation.runner.simulate import simulate

    if target is None and (not rate or task != "auto"):
        raise ValueError(f"{'--task' if rate else '--rate 0'} needs a --target")
    table = inputs.open_table(data, **reading)
    frame, target = _sample(table, target, task, rows * replications, seed)
    has_classes, n = target is not None and frame[target].dtype == "category", min(rows, len(frame))
    inputs.report(table)
    methods = comparison.imputers() if target is None else comparison.predictors(target, has_classes)
    run = partial(simulate, n=n, rate=rate, replications=replications, random_state=seed, progress=sys.stderr.isatty())
    try:
        with ignored_warnings():
            study = run(partial(comparison.shuffled, frame), methods, missing=partial(comparison.hidden, target=target))
    except Misfit as error:
        raise ValueError(f"nothing could be measured; try a higher --rate ({error})") from None
    counts = study.failures.value_counts(["method", "message"], sort=False)
    problems = [f"{method}, in {times} of {replications}: {message}" for (method, message), times in counts.items()]
    if study.estimates["estimate"].isna().all():
        raise ValueError(f"every method failed: {problems[0]}")
    tell(problems, "warning")
    titles = {
        "(imputed numbers)": "root mean squared error of numbers, in standard deviations",
        "(imputed categories)": "share of wrong categories",
        "(prediction)": f"{'share of wrong classes' if has_classes else 'root mean squared error'} for {target!r}",
    }
    results = _results(study, titles)
    if as_json:
        print_json({"rows": n, "rate": rate, "replications": replications, "results": results.to_dict("records")})
    else:
        click.echo(f"{n} rows with {100 * rate:g}% of the cells hidden, {replications} times.\n\n{_text(results)}")


def _sample(table: "Table", target: str | None, task: str, most: int, seed: int) -> tuple["pd.DataFrame", str | None]:
    """About `most` rows at random, of those that have a target, and the target's own name."""
    import pandas as pd

    from rifle_cvx._utils.checks import refuse_infinite
    from rifle_cvx._utils.seeds import private_stream
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.models import guessed_task
    from rifle_cvx.preprocessing.column_types import MAX_LEVELS, column_as_floats
    from rifle_cvx.simulation.comparison import LEAST_ROWS, as_levels, comparable

    training, rng = inputs.training_data(table, target), private_stream(seed, "comparison")
    blocks = training.pairs.map(lambda pair: pair[0] if target is None else pd.concat(pair, axis=1)[pair[1].notna()])
    count = sum(blocks.results(len))
    if count < LEAST_ROWS:
        raise ValueError(f"a comparison needs {LEAST_ROWS} rows{' with a target' if target else ''}; there are {count}")
    frame = table.for_models(
        pd.concat(blocks.results(lambda block: block[rng.random(len(block)) < 2 * most / count]), ignore_index=True)
    )
    y = None if target is None else frame.pop(frame.columns[-1])
    frame, notes = comparable(frame.sort_index(axis=1))  # So that the order of the columns changes nothing.
    table.messages.notes += notes
    if y is None:
        return frame, None
    values = y.drop_duplicates().head(MAX_LEVELS + 1)
    if len(values) < 2:
        raise ValueError(f"the target {y.name!r} has only one value")
    if (guessed_task(values, count, table.messages.notes) if task == "auto" else task) == "regression":
        frame[y.name] = column_as_floats(y.name, y)
        refuse_infinite(frame[[y.name]].to_numpy(), [y.name])
    elif len(values) > MAX_LEVELS:
        raise ValueError(f"the target {y.name!r} has over {MAX_LEVELS} values, too many for classes")
    else:
        frame[y.name] = as_levels(y)
    return frame, y.name


def _results(study: "Simulation", titles: dict[str, str]) -> "pd.DataFrame":
    """A row for each method and kind of error. A method that always failed has no numbers."""
    import pandas as pd

    def errors(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["measure"].str.endswith("_error")].set_index(["term", "method"])[["estimate", "mcse"]]

    seconds, found = study.seconds.groupby("method", sort=False)["seconds"].median(), errors(study.table)
    terms = [term for term in titles if term in found.index.unique("term")]
    rows = pd.MultiIndex.from_product([terms, seconds.index], names=["measure", "method"])
    both = pd.concat([found.reindex(rows), errors(study.differences()).reindex(rows)], axis=1)
    both = both.set_axis(["error", "error_se", "difference", "difference_se"], axis=1)
    answered = study.estimates.groupby(["term", "method"])["estimate"].count().reindex(rows, fill_value=0)
    return both.assign(replications=answered).rename(index=titles).reset_index().join(seconds, on="method")


def _text(results: "pd.DataFrame") -> str:
    from scipy.special import stdtrit

    from rifle_cvx.simulation.runner.printing import cell

    parts = []
    for title, rows in results.groupby("measure", sort=False):
        typical, shown = rows["error_se"].median(), rows.set_index("method").rename_axis(None)
        for name in ("error", "difference"):
            pairs = zip(rows[name], rows[f"{name}_se"], rows[name].notna(), strict=True)
            shown[name] = [cell(value, error, typical) if is_known else "" for value, error, is_known in pairs]
        names = ["error", "difference", "seconds", *["replications"] * (results["replications"].nunique() > 1)]
        parts.append(
            f"{printable(title[0].upper() + title[1:])}:\n{shown[names].to_string(float_format='{:.2f}'.format)}"
        )
    return "\n\n".join(
        [*parts, textwrap.fill(_FOOTNOTE.format(stdtrit(results["replications"].max() - 1, 0.975)), 100)]
    )
