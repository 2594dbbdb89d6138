"""`rifle-cvx fit`: fit a model to a table, save it, and describe it as text or JSON."""

from typing import Any

import click

from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json
from rifle_cvx.formulations.registry import solver_names

# What the JSON gives of a model's settings and of its solution, and what an ensemble repeats from its linear member.
_SETTINGS = ("moments", "radius", "ridge", "gamma")
_SOLUTION_FIELDS = ("status", "value", "lower", "upper", "gap", "solver")
_KEYS_FROM_LINEAR_MEMBER = ("target", "rows", "effective_rows", "task", "classes")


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
    """Fit a distributionally robust model to DATA, and print its summary.

    Several files are stacked by column name, and - is standard input.
    """
    from rifle_cvx._utils.files import check_writable
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.models import read_and_fit

    if output == "-":
        raise ValueError("a model cannot go to standard output; give -o a file name")
    flags.refuse_overwriting(output, data, force)
    if output is not None:
        check_writable(output)
    model, table = read_and_fit(data, target, options)
    if output is not None:
        model.save(output)
    inputs.print_notes(table, model.notes_)
    if as_json:
        print_json(_model_document(model))
    else:
        click.echo(model.summary())


def _model_document(model: Any) -> dict[str, Any]:
    """Describe a fitted model for --json. With three or more classes, the worst of their certificates is given."""
    from rifle_cvx.estimators.classification.summary import worst_certificate

    if hasattr(model, "linear_"):
        return _ensemble_document(model)

    document = {"target": model.target_name_, "rows": model.n_rows_}
    if model.effective_rows_ is not None:
        document["effective_rows"] = model.effective_rows_
    for name in _SETTINGS:
        if hasattr(model, name):
            # A tuned value, such as `radius_`, takes the place of the argument, which may be "auto".
            document[name] = getattr(model, f"{name}_", getattr(model, name))
    document["loss"] = model.loss
    if hasattr(model, "classes_"):
        solution = worst_certificate(model.solutions_)
        document |= _classifier_coefficients(model)
    else:
        solution = model.solution_
        document |= _regression_coefficients(model)
    document |= {name: getattr(solution, name) for name in _SOLUTION_FIELDS}
    document["notes"] = model.notes_
    return document


def _ensemble_document(model: Any) -> dict[str, Any]:
    """Describe an ensemble by its members, with its linear member in full."""
    linear = _model_document(model.linear_)
    shared = {key: linear[key] for key in _KEYS_FROM_LINEAR_MEMBER if key in linear}
    return shared | {"members": model.members_.to_dict("records"), "linear": linear, "notes": model.notes_}


def _classifier_coefficients(model: Any) -> dict[str, Any]:
    """Return the task, the classes, and the coefficients by class. Of two classes, only the second has a score."""
    scored_classes = model.classes_[-len(model.coef_) :]
    return {
        "task": "classification",
        "classes": model.classes_,
        "intercept": dict(zip(scored_classes, model.intercept_, strict=True)),
        "coefficients": {
            label: dict(zip(model.terms_, row, strict=True))
            for label, row in zip(scored_classes, model.coef_, strict=True)
        },
    }


def _regression_coefficients(model: Any) -> dict[str, Any]:
    """Return the task and the coefficients of a regressor, or of a GLM, which has no radius."""
    return {
        "task": "regression" if hasattr(model, "radius_") else "glm",
        "intercept": model.intercept_,
        "coefficients": dict(zip(model.terms_, model.coef_, strict=True)),
    }
