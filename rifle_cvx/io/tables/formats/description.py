"""What a file says about its columns besides their values. It travels with them from reading to writing."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

# A stored value. The lettered missing values of Stata and SAS are written as they are there: ".a".
Code = float | str


@dataclass(frozen=True)
class Variable:
    """`labels` pairs codes with their labels, in order. `missing` has ranges of codes that are declared missing.

    `decimal` is the precision and scale of a column of exact decimals.
    """

    label: str = ""
    labels: Sequence[tuple[Code, str]] = ()
    missing: Sequence[tuple[Code, Code]] = ()
    measure: str = ""
    decimal: tuple[int, int] | None = None

    def levels(self) -> dict[Code, str]:
        """A distinct name for each labelled code: its label, after the code if that is blank or shared."""
        counts = Counter(label for _, label in self.labels)
        spelled = {code: f"{code_text(code)} {label}".strip() for code, label in self.labels}
        names = {code: label if label.strip() and counts[label] == 1 else spelled[code] for code, label in self.labels}
        return names if len(set(names.values())) == len(names) else spelled


@dataclass(frozen=True)
class Description:
    label: str = ""
    variables: dict[str, Variable] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Variable:
        return self.variables.get(name, Variable())

    @property
    def has_labels(self) -> bool:
        return bool(self.label) or any(each.label or each.labels for each in self.variables.values())

    def to_text(self) -> str:
        """For a frame's `attrs`, which pandas copies at every step and saves as JSON."""
        return json.dumps(asdict(self))

    @classmethod
    def from_text(cls, text: object) -> "Description":
        try:
            fields = json.loads(str(text))
            return cls(fields["label"], {name: Variable(**each) for name, each in fields["variables"].items()})
        except (ValueError, TypeError, KeyError):
            return cls()


def stacked(descriptions: Sequence[Description]) -> Description:
    """The first file that describes a column speaks for it."""
    variables = {name: variable for each in reversed(descriptions) for name, variable in each.variables.items()}
    return Description(descriptions[0].label if descriptions else "", variables)


def code_text(code: Code) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"
