"""What a file says about its columns besides their values. It travels with them from reading to writing."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

# A stored value. The lettered missing values of Stata and SAS are written as they are there: ".a".
Code = float | str


@dataclass(frozen=True)
class ColumnMetadata:
    """The metadata of one column.

    `label` describes the column, and `labels` pairs its codes with their value labels, in order. `missing` has the
    ranges of codes that are declared missing. `measure` is SPSS's level of measurement, such as "ordinal". `decimal`
    is the precision and scale of a column of exact decimals.
    """

    label: str = ""
    labels: Sequence[tuple[Code, str]] = ()
    missing: Sequence[tuple[Code, Code]] = ()
    measure: str = ""
    decimal: tuple[int, int] | None = None

    def levels(self) -> dict[Code, str]:
        """Return a distinct name for each labelled code: its label, after the code if the label is blank or shared."""
        counts = Counter(label for _, label in self.labels)
        with_codes = {code: f"{code_text(code)} {label}".strip() for code, label in self.labels}
        names = {
            code: label if label.strip() and counts[label] == 1 else with_codes[code] for code, label in self.labels
        }
        return names if len(set(names.values())) == len(names) else with_codes


@dataclass(frozen=True)
class TableMetadata:
    """The metadata of a table: the file's label, and each column's metadata by name."""

    label: str = ""
    variables: dict[str, ColumnMetadata] = field(default_factory=dict)

    def __getitem__(self, name: str) -> ColumnMetadata:
        return self.variables.get(name, ColumnMetadata())

    @property
    def has_labels(self) -> bool:
        """Whether the file, a column or a value has a label."""
        return bool(self.label) or any(variable.label or variable.labels for variable in self.variables.values())

    def to_text(self) -> str:
        """Serialise as JSON for a frame's `attrs`, which pandas copies at every step and saves as JSON."""
        return json.dumps(asdict(self))

    @classmethod
    def from_text(cls, text: object) -> "TableMetadata":
        """Parse the result of `to_text`. Anything else gives an empty description."""
        try:
            fields = json.loads(str(text))
            return cls(fields["label"], {name: ColumnMetadata(**saved) for name, saved in fields["variables"].items()})
        except (ValueError, TypeError, KeyError):
            return cls()


def merge_metadata(descriptions: Sequence[TableMetadata]) -> TableMetadata:
    """Merge the descriptions of several files. A column takes its metadata from the first file that describes it."""
    variables: dict[str, ColumnMetadata] = {}
    for description in reversed(descriptions):
        variables.update(description.variables)
    return TableMetadata(descriptions[0].label if descriptions else "", variables)


def code_text(code: Code) -> str:
    """Format a code as text, with no decimal point if it is a whole number."""
    return code if isinstance(code, str) else f"{code:.15g}"
