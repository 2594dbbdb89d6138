"""`rifle-cvx diagnose`: write the HTML report that `rifle_cvx.diagnostics.report` builds."""

import os
from typing import TYPE_CHECKING, Any

import click

from rifle_cvx.cli import flags

if TYPE_CHECKING:
    import pandas as pd

    from rifle_cvx.diagnostics.report.linearity import LinearityCheck


@click.command()
@flags.data_files
@click.option("--target", "-t", metavar="COLUMN", help="Also fit a model of this column, along the radius.")
@click.option("--output", "-o", required=True, metavar="REPORT.html", help="Where to write the report.")
@flags.task
@flags.force
@flags.reading
def diagnose(data: tuple[str, ...], target: str | None, output: str, task: str, force: bool, **reading: Any) -> None:
    """Write one self-contained HTML report on DATA's missing values, with advice."""
    import pandas as pd

    from rifle_cvx._utils.files import atomic_write, check_writable
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.models import fit_model
    from rifle_cvx.diagnostics.report.page import report_page
    from rifle_cvx.preprocessing.inputs import sample_size

    if output == "-":
        raise ValueError("the report cannot go to standard output; give -o a file name")
    flags.refuse_overwriting(output, data, force)
    check_writable(output)
    table = inputs.open_table(data, **reading)
    training = inputs.training_data(table, target)
    model = None if target is None else fit_model(training, table, {"task": task, "loss": None})

    # The report uses evenly spaced rows of a long table, with the target as the last column.
    row_step = 1 + (table.n_rows - 1) // sample_size(len(table.names))
    sampled_blocks = training.pairs.results(lambda pair: pd.concat(pair, axis=1)[::row_step])
    frame = table.for_models(pd.concat(sampled_blocks))
    notes = []
    if row_step > 1:
        notes.append(f"The plots and tests use one row in {row_step}.")
    if model is not None:
        notes += model.notes_
    try:
        linearity = _check_linearity(frame, model)
    except ValueError as error:
        linearity = None
        notes.append(f"Linearity was not checked: {error}")

    title = ", ".join(os.path.basename(file.name) for file in table.files)
    page = report_page(title, frame, model, linearity, [*table.messages.warnings, *table.messages.notes, *notes])
    with atomic_write(output) as stream:
        stream.write(page.encode("utf-8", "replace"))
    if linearity is not None and linearity.is_far_from_linear:
        notes.append(str(linearity))
    notes.append(f"Wrote {output}.")
    inputs.print_notes(table, notes)


def _check_linearity(frame: "pd.DataFrame", model: Any) -> "LinearityCheck | None":
    """Check the linearity of the model's target, which is the last column, or of the whole table if there is none."""
    from rifle_cvx.diagnostics.report.linearity import linearity_of_table, linearity_of_target

    if model is None:
        return linearity_of_table(frame)
    return linearity_of_target(frame.iloc[:, :-1], frame.iloc[:, -1], has_classes=hasattr(model, "classes_"))
