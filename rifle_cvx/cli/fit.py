"""`rifle-cvx fit`."""

from typing import Any

import click

from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json

SOLVERS = ["auto", "pga", "nesterov", "admm", "cvxpy-primal", "cvxpy-dual"]


@click.command()
@flags.data_files
@flags.target
@click.option("--output", "-o", metavar="MODEL", help="Save the model to this file.")
@flags.force
@flags.as_json
@flags.model_settings
@click.option("--solver", type=click.Choice(SOLVERS), default="auto", help="The solver for the final fit.")
@flags.reading
def fit(data: tuple[str, ...], target: str, output: str | None, force: bool, as_json: bool, **options: Any) -> None:
    """Fit a robust model to DATA, and print its summary.

    Several files are stacked by column name, and - is standard input.
    """
    from rifle_cvx.cli import inputs
    from rifle_cvx.estimators.regressor import RobustRegressor
    from rifle_cvx.support.files import check_writable

    if output == "-":
        raise ValueError("a model cannot go to standard output; give -o a file name")
    flags.refuse_overwriting(output, data, force)
    if output is not None:
        check_writable(output)
    table = inputs.open_table(data, **flags.take_reading(options))
    model = RobustRegressor(**options).fit(*inputs.training_data(table, target))
    if output is not None:
        model.save(output)
    inputs.report(table, model.notes_)
    if as_json:
        print_json(_document(model))
    else:
        click.echo(model.summary())


def _document(model: Any) -> dict[str, Any]:
    solution = model.solution_
    return {
        "task": "regression",
        "target": model.target_name_,
        "rows": model.n_rows_,
        "moments": model.moments_,
        "radius": model.radius_,
        "ridge": model.ridge_,
        "intercept": model.intercept_,
        "coefficients": dict(zip(model.terms_, model.coef_, strict=True)),
        **{name: getattr(solution, name) for name in ("status", "value", "lower", "upper", "gap", "solver")},
        "notes": model.notes_,
    }
