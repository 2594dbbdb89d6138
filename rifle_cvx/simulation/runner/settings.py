"""The factorial grid of a study's settings, and users' functions that take its factors by name."""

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
METHOD_ARGUMENTS = ("rng", "random_state", "seed", "complete", "replication")
RESERVED_NAMES = ("n", "rate", "design", "missing", *METHOD_ARGUMENTS)
# A function may well use these words for something else, so they are passed only to parameters without a default.
_ONLY_IF_REQUIRED = ("n", "rate", "complete", "replication")


@dataclass(frozen=True, eq=False)
class GridSetting:
    """One cell of the grid. Tables show its `labels`, functions get its `values`, and `key` seeds its data."""

    labels: dict[str, Label]
    values: dict[str, object]
    key: int

    def __str__(self) -> str:
        return describe_setting(self.labels)


def describe_setting(labels: Mapping[str, object]) -> str:
    """Write a setting as name=label pairs."""
    return ", ".join(f"{name}={label!r}" for name, label in labels.items())


def as_list(name: str, values: Value | Iterable[Value]) -> list[Value]:
    """Turn an argument that is one value, or several, into a list that is not empty."""
    # Strings and pipelines can be iterated over, but each is one value.
    is_single = isinstance(values, str) or not np.iterable(values) or hasattr(values, "fit")
    items = [values] if is_single else list(cast(Iterable[Value], values))
    if not items:
        raise ValueError(f"{name} needs at least one value")
    return cast(list[Value], items)


def factorial_grid(factors: Mapping[str, object]) -> list[GridSetting]:
    """Return every combination of the factors' levels."""
    levels = {name: _levels(name, values) for name, values in factors.items()}
    settings = []
    for combination in itertools.product(*levels.values()):
        labels = dict(zip(factors, combination, strict=True))
        values = {name: levels[name][label] for name, label in labels.items()}
        settings.append(GridSetting(labels, values, _seed_key(labels)))
    return settings


def _seed_key(labels: dict[str, Label]) -> int:
    """Hash a setting's labels, so that the rest of the grid does not change its data. 1 and 1.0 hash alike."""
    canonical = {name: float(label) if type(label) is int else label for name, label in sorted(labels.items())}
    digest = hashlib.sha256(json.dumps(canonical).encode()).digest()
    return int.from_bytes(digest[:8])


def _levels(name: str, values: object) -> dict[Label, object]:
    """Map each label of a factor to the value that functions receive."""
    given: list[object] = as_list(name, values)
    levels = {_label(name, level): values[level] if isinstance(values, Mapping) else level for level in given}
    if len(levels) < len(given):
        raise ValueError(f"{name} repeats a value; give each once, or name them as in {{'label': value}}")
    return levels


def _label(name: str, value: object) -> Label:
    """Return what stands for a factor's value in tables and in the store's JSON."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return f"({', '.join(str(_label(name, item)) for item in value)})"
    if getattr(value, "__name__", "<lambda>") == "<lambda>":
        raise TypeError(f"a {type(value).__name__} in {name} needs a label for the table, as in {{'label': value}}")
    return str(getattr(value, "__name__"))  # noqa: B009


@dataclass(frozen=True)
class UserFunction:
    """A user's function, with the `names` that it takes after its leading arguments."""

    function: Callable[..., object]
    names: tuple[str, ...]

    @classmethod
    def of(cls, what: str, function: object, leading: tuple[str, ...], offered: Collection[str]) -> "UserFunction":
        """Check that a function takes the `leading` arguments, and find which `offered` names it takes.

        `what` names the function in messages. A function with **kwargs gets all the user's own factors.
        """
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
                names += [
                    factor for factor in offered if factor not in {*RESERVED_NAMES, *taken, *signature.parameters}
                ]
            if name in taken or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            is_required = parameter.default is parameter.empty
            if name in offered and (is_required or name not in _ONLY_IF_REQUIRED):
                names.append(name)
            elif is_required:
                raise TypeError(f"{what} needs an argument {name!r}; a study can give it {name_list(list(offered))}")
        return cls(function, tuple(names))

    def __call__(self, offered: Mapping[str, object], *leading: object) -> object:
        """Call the function with the leading arguments, and the offered values that it takes."""
        return self.function(*leading, **{name: offered[name] for name in self.names})
