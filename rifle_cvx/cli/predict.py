"""`rifle-cvx predict`: apply a saved model to a table, block by block."""

from typing import Any

import click

from rifle_cvx._utils.text import with_article
from rifle_cvx.cli import flags


@click.command()
@click.argument("model_file", metavar="MODEL")
@flags.data_files
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add a prediction interval with this coverage, such as 0.9.",
)
@flags.table_output
@flags.reading
def predict(
    model_file: str,
    data: tuple[str, ...],
    interval: float | None,
    output: str,
    verbatim: bool,
    force: bool,
    **reading: Any,
) -> None:
    """Predict each row of DATA, in order, from a saved MODEL.

    Columns are matched by name. Those given to --id are copied to the output. A classifier also gives each
    class's probability.
    """
    import pandas as pd

    from rifle_cvx.cli import inputs
    from rifle_cvx.io.tables.delimited import Dialect
    from rifle_cvx.io.tables.formats.base import OutputBlock, OutputTable
    from rifle_cvx.io.tables.write import check_output, named_separator, write_output

    flags.refuse_overwriting(output, [model_file, *data], force)
    check_output(output)
    model = inputs.load_model(model_file, "predict")
    if interval is not None and not hasattr(model, "predict_interval"):
        raise ValueError(
            f"--interval needs a regression model, and {model_file} holds {with_article(type(model).__name__)}"
        )
    table = inputs.open_table(data, keep_empty_rows=True, expected=inputs.expected_kinds(model), **reading)
    matches = inputs.matched_columns(table, model._encoding.columns)

    def predict_block(frame: pd.DataFrame) -> OutputBlock:
        X = inputs.model_columns(model, table.for_models(frame), matches)
        predictions = pd.DataFrame({"prediction": model.predict(X)}, index=frame.index)
        if hasattr(model, "classes_"):
            predictions[[f"probability[{label}]" for label in model.classes_]] = model.predict_proba(X)
        if interval is not None:
            predictions[["lower", "upper"]] = model.predict_interval(X, level=interval)
        return OutputBlock(frame[table.ids].join(predictions, lsuffix=" (id)"))

    blocks = (rows for _, _, rows in table.map_parts(predict_block))
    dialect = Dialect(named_separator(output) or ",")
    contents = OutputTable(blocks, table.description, dialect, verbatim, is_streamed=not table.is_held)
    writer_notes = write_output(contents, output)
    inputs.print_notes(table, writer_notes)
