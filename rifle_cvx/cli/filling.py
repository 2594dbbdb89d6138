"""From the flags of `impute` to the columns that it fills."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.warning_filters import recorded_warnings
from rifle_cvx.cli import inputs
from rifle_cvx.estimators.imputer import RobustImputer
from rifle_cvx.io.tables.options import find_column, matching_columns
from rifle_cvx.io.tables.table import Table
from rifle_cvx.io.tables.write_imputed import ImputeFunction
from rifle_cvx.preprocessing.bounds import BoundsLike


def bounds_of(flags: Sequence[str], table: Table) -> BoundsLike | None:
    bounds: dict[Hashable, tuple[float | None, float | None]] = {}
    for flag in flags:
        name, _, sides = flag.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in sides.split(":"))
        except ValueError:
            raise ValueError(f"write --bounds as COLUMN=LOW:HIGH, as in age=0:120 or age=0:; got {flag!r}") from None
        bounds[find_column(name, table.names, "--bounds")] = (low, high)
    return bounds or None


def _by_column(flags: Sequence[str], table: Table, flag: str, form: str) -> dict[Hashable, str]:
    """Each is COLUMN=TEXT. Either side may hold = too, so it is split after the first name that is a column's."""
    found: dict[Hashable, str] = {}
    for text in flags:
        splits = [(text[:place], text[place + 1 :].strip()) for place, mark in enumerate(text) if mark == "="]
        name, value = next((each for each in splits if matching_columns(each[0], table.names)), [*splits, ("", "")][0])
        if not value or value.startswith("="):
            raise ValueError(f"write {flag} as {form}; got {text!r}")
        if (column := find_column(name, table.names, flag)) in found:
            raise ValueError(f"{flag} names {column!r} twice")
        found[column] = value
    return found


def _shifts(flags: Sequence[str], table: Table) -> dict[Hashable, float] | None:
    form = "COLUMN=AMOUNT, as in income=-500"
    texts = _by_column(flags, table, "--shift", form)
    try:
        return {column: float(text) for column, text in texts.items()} or None
    except ValueError:
        raise ValueError(f"write --shift as {form}; got {name_list(flags)}") from None


def _limits(table: Table, options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that single and multiple imputation share."""
    skips = _by_column(options["only_if"], table, "--only-if", "COLUMN=CONDITION, as in 'pension=age >= 65'")
    return {
        "bounds": bounds_of(options["bounds"], table),
        "rules": list(options["rules"]) or None,
        "only_if": skips or None,
        "random_state": options["random_state"],
    }


def _design(table: Table, options: Mapping[str, Any]) -> dict[str, str]:
    """The columns of --groups and --weights. Cluster labels are used even if they were read as identifiers."""
    given = [name for name in ("groups", "weights") if options[name] is not None]
    design = {name: find_column(options[name], table.names, f"--{name}") for name in given}
    if len(set(design.values())) < len(design) or set(design.values()) & set(table.ignored):
        raise ValueError("--groups, --weights and --ignore need different columns")
    table.ids, table.carried = (
        [name for name in each if name != design.get("groups")] for each in (table.ids, table.carried)
    )
    return design


def fitted_imputer(table: Table, options: Mapping[str, Any]) -> RobustImputer:
    settings = {name: options[name] for name in ("radius", "ridge", "moments", "degree")}
    settings["trees"] = not options["no_trees"]
    design, components = _design(table, options), options["components"] or "auto"
    imputer = RobustImputer(components=components, groups=design.get("groups"), **settings, **_limits(table, options))
    return imputer.fit(inputs.training_data(table, None, design.get("weights")))


def drawn_tables(
    table: Table, frame: pd.DataFrame, m: int, options: Mapping[str, Any]
) -> tuple[Sequence[pd.DataFrame], list[str]]:
    """`m` filled copies of the columns of `frame` that a model may use, and the notes on them."""
    from rifle_cvx.formulas.scope import ScopedFormula
    from rifle_cvx.imputation.multiple.impute import multiple_impute

    design = _design(table, options)
    usable = table.for_models(frame)
    used = {*inputs.features(table, usable, *design.values()), *design.values()}
    settings: dict[str, Any] = _limits(table, options) | design
    settings |= {"shift": _shifts(options["shift"], table)}
    model = options["formula"] and ScopedFormula.of(options["formula"], {})
    X = usable[[name for name in table.names if name in used]]
    with recorded_warnings(UserWarning) as caught:
        drawn = multiple_impute(X, m, model=model, progress=sys.stderr.isatty(), **settings)
    warned = list(dict.fromkeys(str(each.message) for each in caught))
    table.messages.warnings += warned
    return drawn, [note for note in drawn.notes if note not in warned]


def filler(model: RobustImputer, table: Table) -> ImputeFunction:
    matches = inputs.matched_columns(table, model._encoding.columns)
    # As floats, their fills would be rounded one by one afterwards, and miss a total by a cent.
    has_rules = model.rules is not None
    decimals = [name for name in matches if has_rules and name is not None and table.description[name].decimal]

    def filled(frame: pd.DataFrame) -> dict[str, pd.Series]:
        rows = table.for_models(frame)
        rows = rows.assign(**{name: frame[name] for name in decimals if rows[name].dtype.kind == "f"})
        found = pd.DataFrame(model.transform(inputs.model_columns(model, rows, matches)))
        return {name: found.iloc[:, j].set_axis(frame.index) for j, name in enumerate(matches) if name is not None}

    return filled
