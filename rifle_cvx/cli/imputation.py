"""Single and multiple imputation of a table, as the flags of `rifle-cvx impute` ask for them."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.warning_filters import recorded_warnings
from rifle_cvx.cli import inputs
from rifle_cvx.estimators.imputer import RobustImputer
from rifle_cvx.io.tables.options import find_column, matching_columns
from rifle_cvx.io.tables.table import Table
from rifle_cvx.io.tables.write_imputed import ImputeFunction
from rifle_cvx.preprocessing.bounds import BoundsLike


class ImputedFrames(NamedTuple):
    """The imputed data sets, and those notes on them that were not also raised as warnings."""

    data_sets: Sequence[pd.DataFrame]
    notes: list[str]


def fit_imputer(table: Table, options: Mapping[str, Any]) -> RobustImputer:
    """Fit an imputer to the table, for single imputation."""
    design = _design_columns(table, options)
    imputer = RobustImputer(
        radius=options["radius"],
        ridge=options["ridge"],
        moments=options["moments"],
        degree=options["degree"],
        trees=not options["no_trees"],
        components=options["components"] or "auto",
        groups=design.get("groups"),
        **_shared_arguments(table, options),
    )
    return imputer.fit(inputs.training_data(table, None, design.get("weights")))


def impute_function(imputer: RobustImputer, table: Table) -> ImputeFunction:
    """Return the function that imputes one block of the table's rows, and gives its columns by the table's names."""
    matches = inputs.matched_columns(table, imputer._encoding.columns)
    # Under rules, decimal columns stay decimal. As floats, their imputed values would be rounded one by one
    # afterwards, and could miss a total by a cent.
    decimal_columns = []
    if imputer.rules is not None:
        decimal_columns = [name for name in matches if name is not None and table.description[name].decimal]

    def impute_block(frame: pd.DataFrame) -> dict[str, pd.Series]:
        rows = table.for_models(frame)
        rows = rows.assign(**{name: frame[name] for name in decimal_columns if rows[name].dtype.kind == "f"})
        imputed = pd.DataFrame(imputer.transform(inputs.model_columns(imputer, rows, matches)))
        return {name: imputed.iloc[:, j].set_axis(frame.index) for j, name in enumerate(matches) if name is not None}

    return impute_block


def draw_imputations(table: Table, frame: pd.DataFrame, m: int, options: Mapping[str, Any]) -> ImputedFrames:
    """Draw `m` imputed data sets, of those columns of `frame` (the whole table) that a model may use."""
    from rifle_cvx.formulas.scope import ScopedFormula
    from rifle_cvx.imputation.multiple.impute import multiple_impute

    design = _design_columns(table, options)
    usable = table.for_models(frame)
    features = inputs.feature_names(table, usable, *design.values())
    used_names = {*features, *design.values()}
    X = usable[[name for name in table.names if name in used_names]]

    arguments: dict[str, Any] = _shared_arguments(table, options) | design
    arguments["shift"] = _parse_shifts(options["shift"], table)
    analysis_model = options["formula"]
    if analysis_model:
        # The empty scope keeps this function's own variables out of the user's formula.
        analysis_model = ScopedFormula.of(analysis_model, {})
    with recorded_warnings(UserWarning) as caught:
        data_sets = multiple_impute(X, m, model=analysis_model, progress=sys.stderr.isatty(), **arguments)
    warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    table.messages.warnings += warnings
    return ImputedFrames(data_sets, [note for note in data_sets.notes if note not in warnings])


def _shared_arguments(table: Table, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that single and multiple imputation share: the constraints and the seed."""
    conditions = _parse_by_column(options["only_if"], table, "--only-if", "COLUMN=CONDITION, as in 'pension=age >= 65'")
    return {
        "bounds": _parse_bounds(options["bounds"], table),
        "rules": list(options["rules"]) or None,
        "only_if": conditions or None,
        "random_state": options["random_state"],
    }


def _design_columns(table: Table, options: Mapping[str, Any]) -> dict[str, str]:
    """Return the sampling design's columns, under the keys "groups" and "weights", where those flags were given.

    Cluster labels are used even if they were read as identifiers, so the table stops counting them as such.
    """
    roles = [role for role in ("groups", "weights") if options[role] is not None]
    design = {role: find_column(options[role], table.names, f"--{role}") for role in roles}
    columns = set(design.values())
    if len(columns) < len(design) or columns & set(table.ignored):
        raise ValueError("--groups, --weights and --ignore need different columns")
    cluster_column = design.get("groups")
    table.ids = [name for name in table.ids if name != cluster_column]
    table.carried = [name for name in table.carried if name != cluster_column]
    return design


def _parse_bounds(texts: Sequence[str], table: Table) -> BoundsLike | None:
    """Parse the values of --bounds, each COLUMN=LOW:HIGH. An empty side is unbounded."""
    bounds: dict[Hashable, tuple[float | None, float | None]] = {}
    for text in texts:
        name, _, sides = text.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in sides.split(":"))
        except ValueError:
            raise ValueError(f"write --bounds as COLUMN=LOW:HIGH, as in age=0:120 or age=0:; got {text!r}") from None
        bounds[find_column(name, table.names, "--bounds")] = (low, high)
    return bounds or None


def _parse_shifts(texts: Sequence[str], table: Table) -> dict[Hashable, float] | None:
    """Parse the values of --shift, which are the delta adjustments of an MNAR sensitivity analysis."""
    usage = "COLUMN=AMOUNT, as in income=-500"
    amounts = _parse_by_column(texts, table, "--shift", usage)
    try:
        return {column: float(amount) for column, amount in amounts.items()} or None
    except ValueError:
        raise ValueError(f"write --shift as {usage}; got {name_list(texts)}") from None


def _parse_by_column(texts: Sequence[str], table: Table, flag: str, usage: str) -> dict[Hashable, str]:
    """Parse the values of a repeated flag, each COLUMN=VALUE. `usage` shows the right form in an error."""
    values: dict[Hashable, str] = {}
    for text in texts:
        name, value = _split_after_column(text, table)
        if not value or value.startswith("="):
            raise ValueError(f"write {flag} as {usage}; got {text!r}")
        column = find_column(name, table.names, flag)
        if column in values:
            raise ValueError(f"{flag} names {column!r} twice")
        values[column] = value
    return values


def _split_after_column(text: str, table: Table) -> tuple[str, str]:
    """Split COLUMN=VALUE. Either side may hold "=" too, so prefer the first one that follows a column's name."""
    for position, character in enumerate(text):
        if character == "=" and matching_columns(text[:position], table.names):
            return text[:position], text[position + 1 :].strip()
    name, _, value = text.partition("=")
    return name, value.strip()
