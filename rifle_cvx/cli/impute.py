"""`rifle-cvx impute`."""

import os
from typing import Any

import click

from rifle_cvx.cli import flags
from rifle_cvx.cli.console import tell

_SINGLE_FLAGS = ("radius", "ridge", "moments", "degree", "components", "no_trees", "save")
_FIT_FLAGS = (*_SINGLE_FLAGS, "random_state", "bounds", "rules", "only_if", "groups", "weights")


@click.command()
@flags.data_files
@flags.table_output
@click.option("--imputations", "-m", "m", type=click.IntRange(min=1), help="Draw this many tables, and stack them.")
@click.option("--formula", "-f", metavar="FORMULA", help="With -m: the analysis that the draws must suit.")
@click.option("--shift", multiple=True, metavar="COLUMN=AMOUNT", help="With -m: move a column's draws, or log odds.")
@click.option("--rule", "rules", multiple=True, metavar="RULE", help="Such as 'total == rent + food' or 'low <= high'.")
@click.option("--only-if", multiple=True, metavar="COLUMN=CONDITION", help="Fill a column only where this holds.")
@flags.groups
@flags.weights
@click.option("--bounds", multiple=True, metavar="COLUMN=LOW:HIGH", help="Limits on the fills; an empty side has none.")
@click.option("--components", type=click.IntRange(min=1), help="Normal components per mixture.  [default: a blend]")
@click.option("--no-trees", is_flag=True, help="Leave trees out of the blend, for a faster fit and a smaller model.")
@click.option("--fill-declared", is_flag=True, help="Also fill what a Stata, SPSS or SAS file declares missing.")
@click.option("--save", metavar="MODEL", help="Also save the fitted imputer.")
@click.option("--model", "model_file", metavar="MODEL", help="Use a saved imputer, and fit none.")
@flags.model_settings
@flags.degree
@flags.reading
def impute(
    data: tuple[str, ...], output: str, verbatim: bool, force: bool, model_file: str | None, **options: Any
) -> None:
    """Fill the gaps of DATA, and change nothing else.

    Columns given to --ignore or --id are copied as they are. With -m, the output is the original and then each
    drawn table, numbered by the columns .imp and .id, for `rifle-cvx pool` or R's mice.
    """
    from rifle_cvx._utils.files import check_writable
    from rifle_cvx.cli import filling, inputs, stacked
    from rifle_cvx.io.tables.formats.registry import output_suffix
    from rifle_cvx.io.tables.write_imputed import ImputedTableWriter

    reading, save, m = flags.take_reading(options), options.pop("save"), options.pop("m")
    if m and (given := _given(*_SINGLE_FLAGS, "model_file")):
        raise ValueError(f"{given[0]} is for a single imputation, and does not apply with -m")
    if not m and (given := _given("formula", "shift")):
        raise ValueError(f"{given[0]} is for multiple imputation; add -m 20")
    writing = {"verbatim": verbatim, "fill_declared": options.pop("fill_declared")}
    flags.refuse_overwriting(output, [*data, *filter(None, [model_file])], force)
    if output != "-":
        check_writable(output)
    if m:
        table = inputs.open_table(data, **reading)
        stacked.check_stackable(table, output, replaces_input=flags.is_an_input(output, data))
        frame = table.to_frame()
        drawn, notes = filling.drawn_tables(table, frame, m, options)
        inputs.report(table, [*notes, *stacked.write_stacked(table, frame, drawn, output, **writing)])
        return
    reading |= {"keep_empty_rows": True, "rewrite_as": output_suffix(output) if len(data) == 1 else None}
    if save is not None:
        if save == "-" or os.path.realpath(save) == os.path.realpath(output):
            raise ValueError("--save needs a file of its own")
        flags.refuse_overwriting(save, data, force)
        check_writable(save)
    model = None
    if model_file is not None:
        if _given(*_FIT_FLAGS):
            raise ValueError("--model uses a fitted imputer as it is, so it takes no settings and no --save")
        model = inputs.loaded_model(model_file, "transform")
        reading["expected"] = inputs.expected_kinds(model)
    table = inputs.open_table(data, **reading)
    refill = ImputedTableWriter(table, output, **writing)
    if refill.losses() and flags.is_an_input(output, data) and any(file.sheet for file in table.text_files):
        raise ValueError(f"replacing {output} would lose its other sheets, formulas and formats; name another file")
    tell(refill.losses(), "warning")
    if model is None:
        model = filling.fitted_imputer(table, options)
    if save is not None:
        model.save(save)
    notes = refill.write(filling.filler(model, table))
    inputs.report(table, [*(model.notes_ if model_file is None else []), *notes])


def _given(*names: str) -> list[str]:
    """The flags, of those with these names, that the user typed."""
    context = click.get_current_context()
    typed = {name for name in names if context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT}
    return [each.opts[0] for each in context.command.params if each.name in typed]
