"""Reading a command's input: its table, the columns to learn from, and a saved model to apply to them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from rifle_cvx._utils.blocks import Blocks, StreamedBlocks
from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.text import with_article
from rifle_cvx.cli.console import print_messages
from rifle_cvx.io.model_files.reader import load
from rifle_cvx.io.tables.options import ReadOptions, find_column, matching_columns
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.io.tables.table import Table
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.inputs import TrainingData

# The most input that is held in memory. Text takes about ten times its size there, so larger files are streamed.
HELD_BYTES = 32 * 2**20
# The most column names that a note lists: enough to check a usual table, without flooding the terminal.
_MAX_LISTED_COLUMNS = 60


def open_table(paths: Sequence[str], **reading: Any) -> Table:
    """Open the files as one table, which is held in memory if they are small and otherwise streamed."""
    sources = [TableSource(path) for path in paths]
    is_small = not any(source.is_larger_than(HELD_BYTES // len(sources)) for source in sources)
    return Table(sources, ReadOptions(**reading), hold=is_small)


def print_notes(table: Table, notes: Sequence[str] = ()) -> None:
    """Print the table's notes, then the command's own, and then the table's warnings."""
    print_messages([*table.messages.notes, *notes])
    print_messages(table.messages.warnings, "warning")


def feature_names(table: Table, frame: pd.DataFrame, *reserved: str | None) -> list[str]:
    """Return the columns to learn from, and add what was guessed about them to the table's notes.

    `frame` holds rows of the table. The `reserved` columns have another role, such as the target, and are left out.
    """
    notes = table.messages.notes
    guessed_ids = [name for name in table.guessed_ids(frame) if name not in reserved]
    if guessed_ids:
        notes.append(f"Taken for identifiers: {name_list(guessed_ids)}; --numeric overrides that.")
    left_out = {*reserved, *guessed_ids, *table.ids, *table.ignored, *table.carried}
    names = [name for name in table.names if name not in left_out]
    if not names:
        raise ValueError("no column is left to learn from; if the file has more, name its separator with --sep")
    numeric = [name for name in names if frame[name].dtype.kind in "iuf"]
    listed = name_list(numeric, most=_MAX_LISTED_COLUMNS) or "none"
    notes.append(f"Read {table.n_rows} rows. Numeric columns: {listed}.")
    return names


def training_data(table: Table, target: str | None, weights: str | None = None) -> TrainingData:
    """Split the table into features, target and survey weights, given the values of --target and --weights."""
    target_name = None if target is None else find_column(target, table.names, "--target")
    if target_name in (*table.ignored, *table.ids):
        raise ValueError(f"the target {target_name!r} cannot also be given to --ignore or --id")
    weight_name = None if weights is None else find_column(weights, table.names, "--weights")
    if weight_name is not None and weight_name in (target_name, *table.ignored, *table.ids):
        raise ValueError(f"the weights {weight_name!r} cannot also be given to --target, --ignore or --id")

    frames = _row_blocks(table)
    # Identifiers and numeric columns are recognised from the first block alone.
    first_block = next(iter(frames.results(lambda frame: frame)))
    features = feature_names(table, first_block, target_name, weight_name)

    def features_and_target(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series | None]:
        y = None if target_name is None else frame[target_name]
        return frame[features], y

    training = TrainingData(frames.map(features_and_target), first_block[features].head(0), target_name or "y")
    if weight_name is None:
        return training
    row_weights = pd.concat(frames.results(lambda frame: frame[weight_name]))
    return training.weighted(row_weights, f"the weight {weight_name!r}")


def _row_blocks(table: Table) -> Blocks:
    """Return the rows in blocks. A streamed table is parsed once more, into a temporary file that later passes read."""
    if table.is_held:
        return Blocks([table.for_models(table.to_frame())])
    streamed: Blocks = StreamedBlocks(
        lambda: (table.for_models(part.frame) for _, part in table.parts() if len(part.frame))
    )
    return streamed.persist()


def load_model(path: str, method: str) -> Any:
    """Load a saved model that has this method. If it lacks it, the error names the command that suits the model."""
    model = load(path)
    if hasattr(model, method):
        return model
    if hasattr(model, "transform"):
        advice = "it is for rifle-cvx impute --model"
    elif hasattr(model, "predict"):
        advice = "it is for rifle-cvx predict"
    else:
        advice = "fit it first"
    raise ValueError(f"{path} holds {with_article(type(model).__name__)}, which cannot {method}; {advice}")


def expected_kinds(model: Any) -> dict[str, str]:
    """Return the kind of each column that the model uses, so that a new table is read as the training table was."""
    encoding = model._encoding
    return {column.name: column.kind for column, used in zip(encoding.columns, encoding.used, strict=True) if used}


def matched_columns(table: Table, columns: Sequence[InputColumn]) -> list[str | None]:
    """Return the table's name for each of a model's columns, or None where it has no single match."""
    usable = [name for name in table.names if name not in table.ignored]
    model_names = {column.name for column in columns}
    matches: list[str | None] = []
    for column in columns:
        # A name that is exactly another of the model's columns belongs to that one.
        candidates = [
            name for name in matching_columns(column.name, usable) if name == column.name or name not in model_names
        ]
        matches.append(candidates[0] if len(candidates) == 1 else None)

    needed = [(column.name, match) for column, match in zip(columns, matches, strict=True) if column.terms]
    absent = [name for name, match in needed if match is None]
    if absent and len(absent) == len(needed):
        raise ValueError(f"the table has none of the model's columns, which are {name_list(absent)}")
    if absent:
        listed = name_list(absent, most=_MAX_LISTED_COLUMNS)
        table.messages.notes.append(f"Absent, and so treated as missing: {listed}.")
    return matches


def model_columns(model: Any, frame: pd.DataFrame, matches: list[str | None]) -> pd.DataFrame:
    """Return the `matched_columns` in the model's order and under its names. An absent one is all missing."""
    X = pd.DataFrame({position: frame.get(match) for position, match in enumerate(matches)}, index=frame.index)
    return X.set_axis(getattr(model, "feature_names_in_", X.columns), axis=1)
