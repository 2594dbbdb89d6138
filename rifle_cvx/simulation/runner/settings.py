"""The grid of a study, and users' functions that take its factors by name."""

import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

import numpy as np

from rifle_cvx._utils.checks import name_list

Value = TypeVar("Value")
Label = str | int | float | bool | None
# What a method may take by name, beside the factors.
EXTRAS = ("rng", "random_state", "seed", "complete", "replication")
RESERVED = ("n", "rate", "design", "missing", *EXTRAS)
# A function may well use these words for something else, so one that gives them a default keeps it.
_ONLY_IF_REQUIRED = ("n", "rate", "complete", "replication")


@dataclass(frozen=True, eq=False)
class Setting:
    """One cell of the grid. Tables show its `labels`, functions get its `values`, and `key` seeds its data."""

    labels: dict[str, Label]
    values: dict[str, object]
    key: int

    def __str__(self) -> str:
        return described(self.labels)


def described(labels: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={label!r}" for name, label in labels.items())


def listed(name: str, values: Value | Iterable[Value]) -> list[Value]:
    # A pipeline can be iterated over, and so can a name.
    is_one = isinstance(values, str) or not np.iterable(values) or hasattr(values, "fit")
    if not (found := [values] if is_one else list(cast(Iterable[Value], values))):
        raise ValueError(f"{name} needs at least one value")
    return cast(list[Value], found)


def crossed(factors: Mapping[str, object]) -> list[Setting]:
    """Every combination. A setting's seed comes from its labels, so the rest of the grid does not change its data."""
    settings = []
    for levels in itertools.product(*(_levels(name, values).items() for name, values in factors.items())):
        labels, values = (dict(zip(factors, part, strict=True)) for part in zip(*levels, strict=True))
        text = json.dumps({name: float(each) if type(each) is int else each for name, each in sorted(labels.items())})
        settings.append(Setting(labels, values, int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])))
    return settings


def _levels(name: str, values: object) -> dict[Label, object]:
    given: list[object] = listed(name, values)
    levels = {_label(name, each): values[each] if isinstance(values, Mapping) else each for each in given}
    if len(levels) < len(given):
        raise ValueError(f"{name} repeats a value; give each once, or name them as in {{'label': value}}")
    return levels


def _label(name: str, value: object) -> Label:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return f"({', '.join(str(_label(name, each)) for each in value)})"
    if getattr(value, "__name__", "<lambda>") == "<lambda>":
        raise TypeError(f"a {type(value).__name__} in {name} needs a label for the table, as in {{'label': value}}")
    return str(getattr(value, "__name__"))  # noqa: B009


@dataclass(frozen=True)
class Call:
    """A user's function, with the `names` that it takes after its leading arguments."""

    function: Callable[..., object]
    names: tuple[str, ...]

    @classmethod
    def of(cls, what: str, function: object, leading: tuple[str, ...], offered: Collection[str]) -> "Call":
        shape = f"a function of ({', '.join(leading) or 'the factors, by name'})"
        if not callable(function):
            raise TypeError(f"{what} must be {shape}; got a {type(function).__name__}")
        try:
            signature = inspect.signature(function)
        except ValueError:  # Some compiled functions have none.
            return cls(function, ())
        try:
            taken = {*signature.bind_partial(*leading).arguments}
        except TypeError:
            raise TypeError(f"{what} must be {shape}; it takes {signature}") from None
        taken |= set(function.keywords) if isinstance(function, partial) else set()
        names = []
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                names += [each for each in offered if each not in {*RESERVED, *taken, *signature.parameters}]
            if name in taken or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            is_required = parameter.default is parameter.empty
            if name in offered and (is_required or name not in _ONLY_IF_REQUIRED):
                names.append(name)
            elif is_required:
                raise TypeError(f"{what} needs an argument {name!r}; a study can give it {name_list(list(offered))}")
        return cls(function, tuple(names))

    def __call__(self, offered: Mapping[str, object], *leading: object) -> object:
        return self.function(*leading, **{name: offered[name] for name in self.names})
