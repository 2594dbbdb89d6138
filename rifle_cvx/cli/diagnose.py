"""`rifle-cvx diagnose`."""

import os
from typing import Any

import click

from rifle_cvx.cli import flags


@click.command()
@flags.data_files
@click.option("--target", "-t", metavar="COLUMN", help="Also fit a model of this column, along the radius.")
@click.option("--output", "-o", required=True, metavar="REPORT.html", help="Where to write the report.")
@flags.task
@flags.force
@flags.reading
def diagnose(data: tuple[str, ...], target: str | None, output: str, task: str, force: bool, **reading: Any) -> None:
    """Write one self-contained HTML report on DATA's gaps, with advice."""
    import pandas as pd

    from rifle_cvx._utils.files import atomic_write, check_writable
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.models import fitted_to
    from rifle_cvx.diagnostics.report.linearity import linearity_of_table, linearity_of_target
    from rifle_cvx.diagnostics.report.page import report_page
    from rifle_cvx.preprocessing.inputs import sample_size

    if output == "-":
        raise ValueError("the report cannot go to standard output; give -o a file name")
    flags.refuse_overwriting(output, data, force)
    check_writable(output)
    table = inputs.open_table(data, **reading)
    training = inputs.training_data(table, target)
    model = None if target is None else fitted_to(training, table, {"task": task, "loss": None})
    step = 1 + (table.n_rows - 1) // sample_size(len(table.names))
    frame = table.for_models(pd.concat(training.pairs.results(lambda pair: pd.concat(pair, axis=1)[::step])))
    notes = [f"The pictures and tests use one row in {step}."] * (step > 1) + (model.notes_ if model else [])
    title = ", ".join(os.path.basename(file.name) for file in table.files)
    try:
        if model is None:
            linearity = linearity_of_table(frame)
        else:
            linearity = linearity_of_target(frame.iloc[:, :-1], frame.iloc[:, -1], hasattr(model, "classes_"))
    except ValueError as error:
        linearity, notes = None, [*notes, f"Linearity was not checked: {error}"]
    page = report_page(title, frame, model, linearity, [*table.messages.warnings, *table.messages.notes, *notes])
    with atomic_write(output) as stream:
        stream.write(page.encode("utf-8", "replace"))
    inputs.report(table, [*notes, *([str(linearity)] if linearity and linearity.is_far else []), f"Wrote {output}."])
