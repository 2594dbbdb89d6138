"""`rifle-cvx impute`."""

import os
from typing import Any

import click

from rifle_cvx.cli import flags

_FIT_FLAGS = ("radius", "ridge", "moments", "random_state", "degree", "components", "bounds", "save")


@click.command()
@flags.data_files
@flags.table_output
@click.option("--bounds", multiple=True, metavar="COLUMN=LOW:HIGH", help="Limits on the fills; an empty side has none.")
@click.option("--components", type=click.IntRange(min=1), help="Normal components per mixture.  [default: a blend]")
@click.option("--save", metavar="MODEL", help="Also save the fitted imputer.")
@click.option("--model", "model_file", metavar="MODEL", help="Use a saved imputer, and fit none.")
@flags.model_settings
@flags.degree
@flags.reading
def impute(
    data: tuple[str, ...], output: str, verbatim: bool, force: bool, model_file: str | None, **options: Any
) -> None:
    """Fill the gaps of DATA, and change nothing else.

    Columns given to --ignore or --id are copied as they are.
    """
    from rifle_cvx.cli import filling, inputs
    from rifle_cvx.estimators.imputation.imputer import RobustImputer
    from rifle_cvx.support.files import check_writable
    from rifle_cvx.tables.write import check_output

    reading, save = flags.take_reading(options), options.pop("save")
    flags.refuse_overwriting(output, [*data, *filter(None, [model_file])], force)
    check_output(output)
    filling.refuse_replacing_a_workbook(output, data)
    if save is not None:
        if save == "-" or os.path.realpath(save) == os.path.realpath(output):
            raise ValueError("--save needs a file of its own")
        flags.refuse_overwriting(save, data, force)
        check_writable(save)
    if model_file is None:
        table = inputs.open_table(data, keep_empty_rows=True, **reading)
        options |= {
            "bounds": filling.bounds_of(options["bounds"], table),
            "components": options["components"] or "auto",
        }
        model = RobustImputer(**options).fit(inputs.training_data(table, None))
    else:
        context = click.get_current_context()
        if any(context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT for name in _FIT_FLAGS):
            raise ValueError("--model uses a fitted imputer as it is, so it takes no settings and no --save")
        model = inputs.loaded_model(model_file, "transform")
        table = inputs.open_table(data, keep_empty_rows=True, expected=inputs.expected_kinds(model), **reading)
    if save is not None:
        model.save(save)
    notes = filling.write_filled(model, table, output, verbatim)
    inputs.report(table, [*(model.notes_ if model_file is None else []), *notes])
