"""From a problem to its formulation, and from a solver's name to the solvers that will run."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from itertools import chain

from rifle_cvx._utils.checks import check_choice
from rifle_cvx.core.formulation import Formulation
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.registry import PACKAGES, solver_names, solver_paths

_DEFAULT_SETTINGS = Settings()
# Every solver heeds max_iter.
_OPTIONAL_SETTINGS = tuple(name for name in Settings._fields if name != "max_iter")


def formulation_of(problem: object) -> Formulation:
    """Return the formulation of a problem, or raise `TypeError` if it is not a problem."""
    problem_class: type = type(problem)
    return _load_formulation(_package_of(problem_class))


def check_problem(problem: object) -> None:
    """Raise `TypeError` unless this is a problem of a registered formulation."""
    formulation_of(problem)


def check_solver_name(name: object, problem_class: type, argument: str = "solver") -> None:
    """Refuse a name that no solver of this class of problems has."""
    check_choice(argument, name, list(_paths_for(problem_class)))


def check_settings_apply(solver: object, settings: Settings) -> None:
    """Refuse an option that would have no effect on this solver."""
    for option in _OPTIONAL_SETTINGS:
        is_given = getattr(settings, option) != getattr(_DEFAULT_SETTINGS, option)
        if is_given and not _heeds(solver, option):
            names = " or ".join(repr(name) for name in solver_names() if _heeds(name, option))
            spelling = "psd=False" if option == "psd" else option
            raise ValueError(f"{spelling} applies only to the solver {names}")


def choose_solvers(name: str, problem: Problem) -> Iterator[Solver]:
    """Return the solvers of that name that handle the problem. A later one is loaded only if it is asked for."""
    check_solver_name(name, type(problem))
    solvers = _able_solvers(name, problem)
    first = next(solvers, None)
    if first is not None:
        return chain([first], solvers)
    first_path = _paths_for(type(problem))[name][0]
    feature = _load_solver(first_path).unsupported_feature(problem)
    others = " or ".join(map(repr, solvers_for(problem)))
    raise ValueError(f"the solver {name!r} does not handle {feature}; use {others}")


def solvers_for(problem: Problem) -> dict[str, Solver]:
    """Return, for each name that has one, the first solver that handles the problem."""
    solvers = {}
    for name in _paths_for(type(problem)):
        solver = next(_able_solvers(name, problem), None)
        if solver is not None:
            solvers[name] = solver
    return solvers


def references_for(problem: Problem) -> list[str]:
    """Return one name for each of the problem's CVXPY references, in reverse order of `SOLVERS`: preferred first."""
    names: dict[Solver, str] = {}
    for name, solver in solvers_for(problem).items():
        if solver.is_reference and name != "auto":
            names.setdefault(solver, name)
    return list(reversed(names.values()))


@cache
def _package_of(problem_class: type) -> str:
    for package in PACKAGES:
        if issubclass(problem_class, _load_formulation(package).problem_class):
            return package
    names = [_load_formulation(package).problem_class.__name__ for package in PACKAGES]
    raise TypeError(f"problem must be a {', a '.join(names[:-1])} or a {names[-1]}; got {problem_class.__name__}")


@cache
def _load_formulation(package: str) -> Formulation:
    return import_module(f"{__package__}.{package}.formulation").FORMULATION


@cache
def _load_solver(path: str) -> Solver:
    module, _, class_name = path.rpartition(".")
    solver_class = getattr(import_module(module), class_name)
    return solver_class()


def _paths_for(problem_class: type) -> Mapping[str, Sequence[str]]:
    return solver_paths(_package_of(problem_class))


def _able_solvers(name: str, problem: Problem) -> Iterator[Solver]:
    for path in _paths_for(type(problem))[name]:
        solver = _load_solver(path)
        if solver.unsupported_feature(problem) is None:
            yield solver


def _heeds(name: object, option: str) -> bool:
    """Return whether every solver of that name heeds the option. A user's callable heeds none."""
    if not isinstance(name, str):
        return False
    paths = (path for package in PACKAGES for path in solver_paths(package).get(name, ()))
    return all(option in _load_solver(path).options for path in paths)
