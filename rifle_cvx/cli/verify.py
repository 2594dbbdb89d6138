"""`rifle-cvx verify`."""

from typing import Any

import click

from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json


@click.command()
@flags.data_files
@flags.target
@click.option("--tol", type=click.FloatRange(min=0, min_open=True), default=1e-6, show_default=True, help="Relative.")
@click.option("--max-iter", type=click.IntRange(min=1), help="A limit for each hand-written solver.")
@flags.as_json
@flags.model_settings
@flags.reading
def verify(data: tuple[str, ...], target: str, tol: float, max_iter: int | None, as_json: bool, **options: Any) -> None:
    """Solve DATA's problem with every solver, beside the CVXPY reference.

    Exits 1 if a solver's bounds contradict the reference's, or if the default solver is not proved optimal.
    """
    from rifle_cvx.cli import inputs
    from rifle_cvx.estimators.regressor import RobustRegressor
    from rifle_cvx.verification.compare import compare_solvers

    table = inputs.open_table(data, **flags.take_reading(options))
    model = RobustRegressor(**options).fit(*inputs.training_data(table, target))
    comparison = compare_solvers(model.problem_, tol, max_iter)
    inputs.report(table, model.notes_)
    if as_json:
        print_json({"ok": comparison.ok, "solvers": [row._asdict() for row in comparison.rows]})
    else:
        click.echo(comparison)
    if not comparison.ok:
        raise click.exceptions.Exit(1)
