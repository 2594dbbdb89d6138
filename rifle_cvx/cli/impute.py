"""`rifle-cvx impute`: single imputation in the input's own layout, or multiple imputation in stacked form."""

import os
from dataclasses import dataclass
from typing import Any

import click

from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_messages

# The parameters that only single imputation takes, those that only -m takes, and those that --model rules out.
_SINGLE_FLAGS = ("radius", "ridge", "moments", "degree", "components", "no_trees", "save")
_MULTIPLE_FLAGS = ("formula", "shift")
_FIT_FLAGS = (*_SINGLE_FLAGS, "random_state", "bounds", "rules", "only_if", "groups", "weights")


@dataclass(frozen=True)
class _ImputeDestination:
    """Where and how to write the imputed table: the values of --output, --force, --verbatim and --fill-declared."""

    path: str
    force: bool
    verbatim: bool
    fill_declared: bool


@click.command()
@flags.data_files
@flags.table_output
@click.option(
    "--imputations", "-m", "m", type=click.IntRange(min=1), help="Draw this many imputed data sets, and stack them."
)
@click.option(
    "--formula",
    "-f",
    metavar="FORMULA",
    help="With -m: the analysis model that the imputations must be compatible with.",
)
@click.option(
    "--shift",
    multiple=True,
    metavar="COLUMN=AMOUNT",
    help="With -m: shift a column's imputed values, or their log odds (MNAR).",
)
@click.option("--rule", "rules", multiple=True, metavar="RULE", help="Such as 'total == rent + food' or 'low <= high'.")
@click.option("--only-if", multiple=True, metavar="COLUMN=CONDITION", help="Impute a column only where this holds.")
@flags.groups
@flags.weights
@click.option(
    "--bounds", multiple=True, metavar="COLUMN=LOW:HIGH", help="Limits on imputed values; an empty side has none."
)
@click.option("--components", type=click.IntRange(min=1), help="Normal components per mixture.  [default: a blend]")
@click.option("--no-trees", is_flag=True, help="Leave trees out of the blend, for a faster fit and a smaller model.")
@click.option("--fill-declared", is_flag=True, help="Also impute what a Stata, SPSS or SAS file declares missing.")
@click.option("--save", metavar="MODEL", help="Also save the fitted imputer.")
@click.option("--model", "model_file", metavar="MODEL", help="Use a saved imputer, and fit none.")
@flags.model_settings
@flags.degree
@flags.reading
def impute(
    data: tuple[str, ...], output: str, verbatim: bool, force: bool, model_file: str | None, **options: Any
) -> None:
    """Impute the missing values of DATA, and change nothing else.

    Columns given to --ignore or --id are copied as they are. With -m, the output is the original and then each
    imputed data set, numbered by the columns .imp and .id, for `rifle-cvx pool` or R's mice.
    """
    from rifle_cvx._utils.files import check_writable

    reading = flags.pop_reading_options(options)
    m = options.pop("m")
    destination = _ImputeDestination(output, force, verbatim, options.pop("fill_declared"))
    _refuse_inapplicable_flags(is_multiple=m is not None)
    input_paths = [*data, model_file] if model_file else data
    flags.refuse_overwriting(output, input_paths, force)
    if output != "-":
        check_writable(output)
    if m is None:
        _impute_single(data, destination, model_file, reading, options)
    else:
        _impute_multiple(data, destination, m, reading, options)


def _impute_multiple(
    data: tuple[str, ...], destination: _ImputeDestination, m: int, reading: dict[str, Any], options: dict[str, Any]
) -> None:
    """Draw `m` imputed data sets, and write them under the original."""
    from rifle_cvx.cli import imputation, inputs, stacked

    table = inputs.open_table(data, **reading)
    stacked.check_stackable(table, destination.path, replaces_input=flags.is_an_input(destination.path, data))
    frame = table.to_frame()
    imputed = imputation.draw_imputations(table, frame, m, options)
    writer_notes = stacked.write_stacked(
        table,
        frame,
        imputed.data_sets,
        destination.path,
        verbatim=destination.verbatim,
        fill_declared=destination.fill_declared,
    )
    inputs.print_notes(table, [*imputed.notes, *writer_notes])


def _impute_single(
    data: tuple[str, ...],
    destination: _ImputeDestination,
    model_file: str | None,
    reading: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Fit an imputer or load a saved one, and write the table with its imputed values."""
    from rifle_cvx.cli import imputation, inputs
    from rifle_cvx.io.tables.formats.registry import output_suffix
    from rifle_cvx.io.tables.write_imputed import ImputedTableWriter

    output = destination.path
    reading = reading | {"keep_empty_rows": True, "rewrite_as": output_suffix(output) if len(data) == 1 else None}
    save_path = options["save"]
    if save_path is not None:
        _check_save_path(save_path, data, destination)
    imputer = None
    if model_file is not None:
        if _given_flags(*_FIT_FLAGS):
            raise ValueError("--model uses a fitted imputer as it is, so it takes no settings and no --save")
        imputer = inputs.load_model(model_file, "transform")
        reading["expected"] = inputs.expected_kinds(imputer)

    table = inputs.open_table(data, **reading)
    writer = ImputedTableWriter(table, output, verbatim=destination.verbatim, fill_declared=destination.fill_declared)
    if writer.losses() and flags.is_an_input(output, data) and any(file.sheet for file in table.text_files):
        raise ValueError(f"replacing {output} would lose its other sheets, formulas and formats; name another file")
    print_messages(writer.losses(), "warning")

    if imputer is None:
        imputer = imputation.fit_imputer(table, options)
    if save_path is not None:
        imputer.save(save_path)
    writer_notes = writer.write(imputation.impute_function(imputer, table))
    fit_notes = imputer.notes_ if model_file is None else []
    inputs.print_notes(table, [*fit_notes, *writer_notes])


def _check_save_path(path: str, data: tuple[str, ...], destination: _ImputeDestination) -> None:
    """Raise an error, before the fit, if the imputer could not be saved to this path."""
    from rifle_cvx._utils.files import check_writable

    if path == "-" or os.path.realpath(path) == os.path.realpath(destination.path):
        raise ValueError("--save needs a file of its own")
    flags.refuse_overwriting(path, data, destination.force)
    check_writable(path)


def _refuse_inapplicable_flags(is_multiple: bool) -> None:
    """Raise ValueError if a flag of single imputation comes with -m, or one of multiple imputation without it."""
    if is_multiple:
        given = _given_flags(*_SINGLE_FLAGS, "model_file")
        if given:
            raise ValueError(f"{given[0]} is for a single imputation, and does not apply with -m")
    else:
        given = _given_flags(*_MULTIPLE_FLAGS)
        if given:
            raise ValueError(f"{given[0]} is for multiple imputation; add -m 20")


def _given_flags(*names: str) -> list[str]:
    """Return the flags that the user typed, among the parameters with these names."""
    context = click.get_current_context()
    typed = {name for name in names if context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT}
    return [parameter.opts[0] for parameter in context.command.params if parameter.name in typed]
