"""`rifle-cvx verify`: check every solver against the CVXPY reference, on the problem that a table gives."""

from typing import Any

import click

from rifle_cvx._utils.text import printable
from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json


@click.command()
@flags.data_files
@flags.target
@flags.weights
@click.option(
    "--tol",
    type=click.FloatRange(min=0, min_open=True),
    default=1e-6,
    show_default=True,
    help="The relative duality gap to reach.",
)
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
    from rifle_cvx.cli.models import read_and_fit
    from rifle_cvx.verification.compare import compare_solvers

    model, table = read_and_fit(data, target, options)
    # With three or more classes, each has its own one-against-the-rest problem.
    problems = getattr(model, "problems_", [model.problem_])
    class_labels: list[str | None] = [None]
    if len(problems) > 1:
        class_labels = [str(label) for label in model.classes_]
    comparisons = [compare_solvers(problem, tol, max_iter) for problem in problems]
    ok = all(comparison.ok for comparison in comparisons)
    solver_notes = dict.fromkeys(note for comparison in comparisons for note in comparison.notes)
    inputs.print_notes(table, [*model.notes_, *solver_notes])

    if as_json:
        rows = []
        for label, comparison in zip(class_labels, comparisons, strict=True):
            class_field = {} if label is None else {"class": label}
            rows += [class_field | row._asdict() for row in comparison.rows]
        print_json({"ok": ok, "solvers": rows})
    else:
        sections = []
        for label, comparison in zip(class_labels, comparisons, strict=True):
            title = "" if label is None else f"Class {printable(label)} against the rest\n"
            sections.append(title + str(comparison))
        click.echo("\n\n".join(sections))
    if not ok:
        raise click.exceptions.Exit(1)
