"""`rifle-cvx fit`."""

from typing import Any

import click

from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json
from rifle_cvx.formulations.registry import solver_names

_SETTINGS = ("moments", "radius", "ridge", "gamma")


@click.command()
@flags.data_files
@flags.target
@flags.weights
@click.option("--output", "-o", metavar="MODEL", help="Save the model to this file.")
@flags.force
@flags.as_json
@click.option("--ensemble", is_flag=True, help="Add mixtures and trees, for tables that are far from linear.")
@flags.task_settings
@flags.model_settings
@click.option("--solver", type=click.Choice(solver_names()), default="auto", help="The solver for the final fit.")
@flags.reading
def fit(data: tuple[str, ...], target: str, output: str | None, force: bool, as_json: bool, **options: Any) -> None:
    """Fit a robust model to DATA, and print its summary.

    Several files are stacked by column name, and - is standard input.
    """
    from rifle_cvx._utils.files import check_writable
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.models import fitted_model

    if output == "-":
        raise ValueError("a model cannot go to standard output; give -o a file name")
    flags.refuse_overwriting(output, data, force)
    if output is not None:
        check_writable(output)
    model, table = fitted_model(data, target, options)
    if output is not None:
        model.save(output)
    inputs.report(table, model.notes_)
    if as_json:
        print_json(_document(model))
    else:
        click.echo(model.summary())


def _document(model: Any) -> dict[str, Any]:
    """With more than two classes there are several certificates, and the worst is given."""
    from rifle_cvx.estimators.classification.summary import worst_certificate

    if hasattr(model, "linear_"):
        linear = _document(model.linear_)
        shared = {
            name: linear[name] for name in ("target", "rows", "effective_rows", "task", "classes") if name in linear
        }
        return shared | {"members": model.members_.to_dict("records"), "linear": linear, "notes": model.notes_}
    if hasattr(model, "classes_"):
        scored = model.classes_[-len(model.coef_) :]
        solution = worst_certificate(model.solutions_)
        fitted = {
            "task": "classification",
            "classes": model.classes_,
            "intercept": dict(zip(scored, model.intercept_, strict=True)),
            "coefficients": {
                label: dict(zip(model.terms_, row, strict=True)) for label, row in zip(scored, model.coef_, strict=True)
            },
        }
    else:
        solution, coefficients = model.solution_, dict(zip(model.terms_, model.coef_, strict=True))
        task = "regression" if hasattr(model, "radius_") else "glm"
        fitted = {"task": task, "intercept": model.intercept_, "coefficients": coefficients}
    return {
        "target": model.target_name_,
        "rows": model.n_rows_,
        **({} if model.effective_rows_ is None else {"effective_rows": model.effective_rows_}),
        **{name: getattr(model, f"{name}_", getattr(model, name)) for name in _SETTINGS if hasattr(model, name)},
        "loss": model.loss,
        **fitted,
        **{name: getattr(solution, name) for name in ("status", "value", "lower", "upper", "gap", "solver")},
        "notes": model.notes_,
    }
