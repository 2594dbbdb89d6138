"""`rifle-cvx verify`."""

from typing import Any

import click

from rifle_cvx._utils.text import printable
from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json


@click.command()
@flags.data_files
@flags.target
@flags.weights
@click.option("--tol", type=click.FloatRange(min=0, min_open=True), default=1e-6, show_default=True, help="Relative.")
@click.option(
    "--max-iter",
    type=click.IntRange(min=1),
    help="A limit for each hand-written solver; with over 100 terms of ridge regression, for all.",
)
@flags.as_json
@flags.task_settings
@flags.model_settings
@flags.reading
def verify(data: tuple[str, ...], target: str, tol: float, max_iter: int | None, as_json: bool, **options: Any) -> None:
    """Solve DATA's problem with every solver, beside the CVXPY reference.

    Exits 1 if a solver's bounds contradict the reference's, or if the default solver is not proved optimal.
    """
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.models import fitted_model
    from rifle_cvx.verification.compare import compare_solvers

    model, table = fitted_model(data, target, options)
    problems = getattr(model, "problems_", [model.problem_])
    labels = [{"class": str(label)} for label in model.classes_] if len(problems) > 1 else [{}]
    compared = [(label, compare_solvers(each, tol, max_iter)) for label, each in zip(labels, problems, strict=True)]
    ok = all(comparison.ok for _, comparison in compared)
    inputs.report(table, [*model.notes_, *dict.fromkeys(note for _, each in compared for note in each.notes)])
    if as_json:
        rows = [label | row._asdict() for label, comparison in compared for row in comparison.rows]
        print_json({"ok": ok, "solvers": rows})
    else:
        titles = [f"Class {printable(label['class'])} against the rest\n" if label else "" for label in labels]
        click.echo("\n\n".join(title + str(each) for title, (_, each) in zip(titles, compared, strict=True)))
    if not ok:
        raise click.exceptions.Exit(1)
