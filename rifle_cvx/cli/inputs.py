"""From a command's files and flags to the columns of a model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from rifle_cvx._utils.blocks import Blocks, StreamedBlocks
from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.text import with_article
from rifle_cvx.cli.console import tell
from rifle_cvx.io.model_files.reader import load
from rifle_cvx.io.tables.options import ReadOptions, find_column, matching_columns
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.io.tables.table import Table
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.inputs import TrainingData

# Text takes about ten times its size in memory, so larger files are streamed.
HELD_BYTES = 32 * 2**20


def open_table(paths: Sequence[str], **reading: Any) -> Table:
    sources = [TableSource(path) for path in paths]
    is_small = not any(source.is_larger_than(HELD_BYTES // len(sources)) for source in sources)
    return Table(sources, ReadOptions(**reading), hold=is_small)


def report(table: Table, notes: Sequence[str] = ()) -> None:
    tell([*table.messages.notes, *notes])
    tell(table.messages.warnings, "warning")


def features(table: Table, frame: pd.DataFrame, *others: str | None) -> list[str]:
    """The columns to learn from, which some `others` are not. The guesses about them go into the table's notes."""
    guessed = [name for name in table.guessed_ids(frame) if name not in others]
    if guessed:
        table.messages.notes.append(f"Taken for identifiers: {name_list(guessed)}; --numeric overrides that.")
    left_out = {*others, *guessed, *table.ids, *table.ignored, *table.carried}
    names = [name for name in table.names if name not in left_out]
    if not names:
        raise ValueError("no column is left to learn from; if the file has more, name its separator with --sep")
    numeric = [name for name in names if frame[name].dtype.kind in "iuf"]
    table.messages.notes.append(f"Read {table.n_rows} rows. Numeric columns: {name_list(numeric, most=60) or 'none'}.")
    return names


def training_data(table: Table, target: str | None, weights: str | None = None) -> TrainingData:
    """A streamed table is parsed once more, into a temporary file that later passes read."""
    name = None if target is None else find_column(target, table.names, "--target")
    if name in (*table.ignored, *table.ids):
        raise ValueError(f"the target {name!r} cannot also be given to --ignore or --id")
    weigher = None if weights is None else find_column(weights, table.names, "--weights")
    if weigher is not None and weigher in (name, *table.ignored, *table.ids):
        raise ValueError(f"the weights {weigher!r} cannot also be given to --target, --ignore or --id")
    if table.is_held:
        frames = Blocks([table.for_models(table.to_frame())])
    else:
        frames = StreamedBlocks(
            lambda: (table.for_models(part.frame) for _, part in table.parts() if len(part.frame))
        ).persist()
    first = next(iter(frames.results(lambda frame: frame)))
    columns = features(table, first, name, weigher)
    pairs = frames.map(lambda frame: (frame[columns], None if name is None else frame[name]))
    training = TrainingData(pairs, first[columns].head(0), name or "y")
    if weigher is None:
        return training
    given = pd.concat(frames.results(lambda frame: frame[weigher]))
    return training.weighted(given, f"the weight {weigher!r}")


def loaded_model(path: str, method: str) -> Any:
    model = load(path)
    if not hasattr(model, method):
        commands = {"transform": "impute --model", "predict": "predict"}
        use = next(
            (f"it is for rifle-cvx {name}" for each, name in commands.items() if hasattr(model, each)), "fit it first"
        )
        raise ValueError(f"{path} holds {with_article(type(model).__name__)}, which cannot {method}; {use}")
    return model


def expected_kinds(model: Any) -> dict[str, str]:
    encoding = model._encoding
    return {column.name: column.kind for column, used in zip(encoding.columns, encoding.used, strict=True) if used}


def model_columns(model: Any, frame: pd.DataFrame, matches: list[str | None]) -> pd.DataFrame:
    X = pd.DataFrame({j: frame.get(match) for j, match in enumerate(matches)}, index=frame.index)
    return X.set_axis(getattr(model, "feature_names_in_", X.columns), axis=1)


def matched_columns(table: Table, columns: Sequence[InputColumn]) -> list[str | None]:
    """The table's name for each of a model's columns, or None where it has none."""
    usable = [name for name in table.names if name not in table.ignored]
    exact = {column.name for column in columns}
    matches: list[str | None] = []
    for column in columns:
        found = [name for name in matching_columns(column.name, usable) if name == column.name or name not in exact]
        matches.append(found[0] if len(found) == 1 else None)
    needed = [(column.name, match) for column, match in zip(columns, matches, strict=True) if column.terms]
    absent = [name for name, match in needed if match is None]
    if absent and len(absent) == len(needed):
        raise ValueError(f"the table has none of the model's columns, which are {name_list(absent)}")
    if absent:
        table.messages.notes.append(f"Absent, and so treated as missing: {name_list(absent, most=60)}.")
    return matches
