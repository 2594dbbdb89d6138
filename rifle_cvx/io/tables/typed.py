"""One file of a table whose columns have types of their own, and perhaps labelled codes."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.files import Part, Passes
from rifle_cvx.io.tables.formats.base import ROW_NAMES, Batches, Columns, joined
from rifle_cvx.io.tables.formats.description import Code, code_text
from rifle_cvx.io.tables.guesses import code_values
from rifle_cvx.io.tables.options import Remarks, TableError
from rifle_cvx.preprocessing.series import has_long_integers, with_nulls

_MEANS_MISSING = re.compile(
    r"(?i)(not |in)applicable|n/a|refus(ed|al)|(don.?t|do not) know|missing|no (answer|response)"
)


class TypedFile:
    """`declared` has the codes of the cells that the file declares missing, and that no flag has made plain gaps."""

    def __init__(self, name: str, columns: Columns, remarks: Remarks) -> None:
        self.name, self._remarks = name, remarks
        self._frame, self._opaque = columns.frame.copy(deep=False), columns.opaque
        self.description, self.original, self.index = columns.description, columns.original, columns.index
        self.declared, self.levels = dict(columns.declared), columns.levels
        self.row_names = ROW_NAMES in self.index
        self.names = [name for name in self._frame.columns if name != ROW_NAMES or not self.row_names]
        self.n_rows = len(self._frame)
        self._as_levels: set[str] = set()

    def study(self, codes: Mapping[str, list[str]]) -> None:
        for name in self.names:
            if codes[name] and name not in self._opaque:
                if (gaps := self._matches(name, self._frame[name], codes[name])).any():
                    self._frame[name] = with_nulls(self._frame[name], gaps.to_numpy())
                if name in self.declared:
                    self.declared[name] = self.declared[name][~self._matches(name, self.declared[name], codes[name])]
        self.declared = {name: found for name, found in self.declared.items() if len(found)}
        if self.declared:
            shown = [f"{name!r} ({self._spelled(name, found.unique())})" for name, found in self.declared.items()]
            more = f" and {len(shown) - 10} more columns" * (len(shown) > 10)
            self._remarks.notes.append(
                f"{self.name} has declared missing values, read as gaps: {', '.join(shown[:10])}{more}."
            )

    def _matches(self, name: str, column: pd.Series, given: list[str]) -> pd.Series:
        """A flag may name a code by its value, its text or its label."""
        texts, numbers = {text.lower() for text in given}, set(code_values(given))
        labelled = {code for code, label in self.description[name].labels if label.strip().lower() in texts - {""}}

        def is_given(value: object) -> bool:
            if isinstance(value, str):
                return value.strip().lower() in texts or value in labelled
            is_number = self.description[name].decimal or np.issubdtype(type(value), np.number)
            return value in labelled or str(value).lower() in texts or bool(is_number and float(str(value)) in numbers)

        return column.isin([value for value in column.dropna().unique() if is_given(value)]).astype(bool)

    def _spelled(self, name: str, codes: Collection[Code]) -> str:
        labels = dict(self.description[name].labels)
        return ", ".join(f"{code_text(code)} {labels.get(code, '')}".strip() for code in list(codes)[:4])

    def partly_labelled(self) -> list[str]:
        """Labels on only some values, such as 99 = "refused", do not make a measurement categorical."""
        labelled = {name: dict(self.description[name].labels) for name in self.names}
        return [
            name for name, codes in labelled.items() if codes and not self._frame[name].dropna().isin(list(codes)).all()
        ]

    def decide(self, unlabelled: Collection[str], numeric: Collection[str]) -> None:
        """Labelled columns become levels in the order of their codes, but for those in `unlabelled`."""
        partly = self.partly_labelled()
        for name in self.names:
            column, variable = self._frame[name], self.description[name]
            levels = variable.levels()
            seen = set(column.dropna().unique()) if levels else set()
            present = {code: level for code, level in levels.items() if code in seen}
            if present and name not in unlabelled and name not in partly:
                kind = pd.CategoricalDtype(list(present.values()), ordered=variable.measure == "ordinal")
                self._frame[name] = column.map(present).astype(kind)
                self._as_levels.add(name)
                continue
            if name in numeric and column.dtype.kind not in "iuf" and not variable.decimal:
                self._frame[name] = self._numbers(name, column)
            if suspect := [code for code, level in present.items() if _MEANS_MISSING.search(level)]:
                self._remarks.warnings.append(
                    f"Column {name!r} holds {self._spelled(name, suspect)}, which is not declared missing. "
                    f"It was kept as a value; --na '{name}={code_text(suspect[0])}' makes it a gap."
                )

    def _numbers(self, name: str, column: pd.Series) -> pd.Series:
        try:
            return column.astype(object).map(float, na_action="ignore").astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TableError(f"--numeric names {name!r}, which holds other things than numbers: {error}") from None

    def carried(self, chosen: Collection[str]) -> list[str]:
        """Columns that stay out of a model unless they are `chosen`: the index, long identifiers, lists and bytes."""
        long = [name for name in self.names if has_long_integers(self._frame[name]) and name not in chosen]
        if long:
            self._remarks.notes.append(
                f"Taken for identifiers, as they have over 15 digits: {name_list(long)}; see --numeric."
            )
        if self._opaque:
            self._remarks.notes.append(f"Passed over, because they hold lists or bytes: {name_list(self._opaque)}.")
        return [*(name for name in self.index if name not in chosen), *long, *self._opaque]

    def categories(self) -> dict[str, pd.CategoricalDtype]:
        return dict(self._frame.select_dtypes("category").dtypes)

    def parts(self) -> Iterator[Part]:
        yield Part(self._frame, {}, np.arange(self.n_rows))

    def position(self, name: str) -> int:
        return int(self._frame.columns.get_loc(name))

    def as_stored(self, name: str, values: pd.Series) -> pd.Series:
        """Levels as their codes. A number that the file would take for missing gives way to the nearest it has."""
        if values.dtype.kind == "f" and self._frame[name].dtype.kind == "f" and self._frame[name].notna().any():
            for low, high in self.description[name].missing:
                present = self._frame[name].dropna().unique()
                nearest = {
                    value: present[np.abs(present - value).argmin()] for value in values[values.between(low, high)]
                }
                values = values.replace(nearest)
        codes = {level: code for code, level in self.description[name].levels().items()}
        if name in self._as_levels and (strange := set(values) - set(codes)):
            raise TableError(f"column {name!r} of {self.name} has no code for the fill {min(map(str, strange))!r}")
        is_coded = name in self._as_levels or self._frame[name].isna().all()
        return values.astype(object).map(lambda value: codes.get(value, value)) if codes and is_coded else values


class BatchedFile(TypedFile):
    """Too large to hold. Its frame has only the rows that decide each column's type, which every batch takes."""

    def __init__(self, name: str, batches: Batches, remarks: Remarks) -> None:
        self._batches, self._passes, self._first = batches, Passes(name), next(batches.read())
        self._codes: Mapping[str, list[str]] = {}
        super().__init__(name, self._first, remarks)
        self.n_rows = batches.n_rows

    def study(self, codes: Mapping[str, list[str]]) -> None:
        self._codes = codes
        samples = [_telling_rows(batch._frame) for batch in self._studied()]
        types = pd.DataFrame([each.dtypes for each in samples])
        self._frame = joined(samples).astype(types.iloc[0][types.nunique() == 1].to_dict())
        self._types = self._frame.dtypes.to_dict()

    def decide(self, unlabelled: Collection[str], numeric: Collection[str]) -> None:
        self._decision = unlabelled, numeric
        super().decide(*self._decision)

    def parts(self) -> Iterator[Part]:
        start = 0
        for batch in self._studied():
            batch._frame = batch._frame.astype(self._types)
            batch.decide(*self._decision)
            yield Part(batch._frame, {}, start + np.arange(batch.n_rows))
            start += batch.n_rows

    def _studied(self) -> Iterator[TypedFile]:
        for frame in self._passes.over((each.frame for each in self._batches.read()), self.n_rows):
            batch = TypedFile(self.name, replace(self._first, frame=frame), Remarks())
            batch.study(self._codes)
            yield batch


def _telling_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """A row with a value and a row with a gap for each column that has them, and the extremes of its integers."""
    gaps, integers = frame.isna().to_numpy(), frame.select_dtypes("integer").dropna(axis=1, how="all")
    return frame.take(np.unique([*gaps.argmin(axis=0), *gaps.argmax(axis=0), *integers.idxmin(), *integers.idxmax()]))
