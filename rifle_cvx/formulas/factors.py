"""One factor of a formula, such as np.log(x): the columns that it reads, and how it is computed from them."""

import ast
import builtins
import unicodedata
from collections.abc import Hashable, Mapping
from types import ModuleType

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from rifle_cvx._compat.patsy import is_stateful_transform
from rifle_cvx._utils.checks import name_list

_DEFAULT_NAMES: dict[str, object] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "sqrt")},
    "np": np,
    "factor": patsy.builtins.C,
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
# A product of truth values is the same number whichever type they have, so it is not here.
_ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub)


class FormulaError(patsy.PatsyError, ValueError):
    """A formula that cannot be used. Callers may catch it as a PatsyError or as a ValueError."""


class Factor(patsy.EvalFactor):
    """A patsy factor that is named as it was typed, but whose code has an alias in place of each column.

    A column may then have any name, even that of a function in the same factor.

    Attributes
    ----------
    tree : ast.expr
        The expression, with the aliases.
    aliases : dict
        The column behind each alias.
    names : dict
        Everything else that the expression names.
    uses_floats : bool
        Whether integer columns are converted to floats first.
    levels : tuple or None
        The levels of a categorical factor, if they are not to be taken from the rows.
    """

    def __init__(self, label: str, columns: Mapping[Hashable, Hashable], scope: Mapping[str, object]) -> None:
        resolver = _Resolver(label, columns, scope)
        self.label = label
        self.tree: ast.expr = resolver.visit(ast.parse(label, mode="eval").body)
        self.aliases = resolver.aliases
        self.names = resolver.names | {"_as_number": _as_number, "_as_condition": _as_condition}
        self.uses_floats = False
        self.levels: tuple[object, ...] | None = None
        # The coercions work in place, so they get a freshly parsed copy of the tree.
        code = ast.unparse(_Coercions(self.names).visit(ast.parse(ast.unparse(self.tree))))
        super().__init__(code)

    def name(self) -> str:
        """Return the factor as it was typed."""
        return self.label

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self.label == other.label

    def __hash__(self) -> int:
        return hash(self.label)

    def memorize_passes_needed(self, state: dict[str, object], eval_env: patsy.EvalEnvironment) -> int:
        """Tell patsy how many passes its stateful transforms need, using this factor's own names."""
        return int(super().memorize_passes_needed(state, patsy.EvalEnvironment([self.names])))

    def memorize_chunk(self, state: dict[str, object], which_pass: int, data: Mapping[Hashable, pd.Series]) -> None:
        """Let patsy's stateful transforms, such as center(), learn from these rows."""
        super().memorize_chunk(state, which_pass, self._inputs(data))

    def eval(self, memorize_state: dict[str, object], data: Mapping[Hashable, pd.Series]) -> object:
        """Compute the factor's values on these rows."""
        values = super().eval(memorize_state, self._inputs(data))
        return values if self.levels is None else patsy.builtins.C(values, levels=self.levels)

    def info(self, data: Mapping[Hashable, pd.Series]) -> patsy.FactorInfo:
        """Return the factor's type, and the knots, centre or levels that these rows give it."""
        with np.errstate(all="ignore"):
            designs = patsy.design_matrix_builders([[patsy.Term([self])]], lambda: iter([data]), 0)
        return designs[0].factor_infos[self]

    @property
    def columns(self) -> list[Hashable]:
        """The labels of the columns that it reads."""
        return list(self.aliases.values())

    @property
    def is_column(self) -> bool:
        """Whether it is a bare column, with no transformation."""
        return self.column_at(self.tree) is not None

    @property
    def is_declared_categorical(self) -> bool:
        """Whether it is a call of C() or factor()."""
        return _callee(self.tree, self.names) is patsy.builtins.C

    @property
    def is_categorical_column(self) -> bool:
        """Whether it is C() of a bare column, with any contrasts."""
        arguments = getattr(self.tree, "args", [])
        return self.is_declared_categorical and bool(arguments) and self.column_at(arguments[0]) is not None

    @property
    def can_overflow(self) -> bool:
        """Whether integers could overflow in it: it has a product, a power, or a function that may hold one."""
        harmless = (patsy.builtins.I, patsy.builtins.C)
        return any(
            isinstance(node, ast.Mult | ast.Pow)
            or (isinstance(node, ast.Call) and _callee(node, self.names) not in harmless)
            for node in ast.walk(self.tree)
        )

    def column_at(self, node: ast.AST) -> Hashable | None:
        """Return the column that a node of the expression stands for, or None if it is anything else."""
        return self.aliases.get(node.id) if isinstance(node, ast.Name) else None

    def _inputs(self, data: Mapping[Hashable, pd.Series]) -> dict[str, pd.Series]:
        """Return the factor's columns under their aliases."""
        inputs = {alias: data[column] for alias, column in self.aliases.items()}
        if not self.uses_floats:
            return inputs
        return {
            alias: values.astype(np.float64) if _dtype_kind(values) == "i" else values
            for alias, values in inputs.items()
        }


class _Resolver(ast.NodeTransformer):
    """Decides what each name stands for, and replaces the columns by aliases.

    `columns` leads from each way of naming a column to its label in the table.
    """

    def __init__(self, code: str, columns: Mapping[Hashable, Hashable], scope: Mapping[str, object]) -> None:
        self.code = code
        self.columns = columns
        self.scope = scope
        self.aliases: dict[str, Hashable] = {}
        self.names: dict[str, object] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        # Python's parser normalises names, so that the micro sign becomes mu. The source has what was typed.
        typed = ast.get_source_segment(self.code, node)
        if typed in self.columns:
            return self._alias(typed)
        similar = [name for name in self.columns if unicodedata.normalize("NFKC", str(name)) == node.id]
        if similar:
            return self._alias(node.id if node.id in similar else similar[0])
        if not self._bind(node.id):
            raise self._no_column(typed)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if not isinstance(node.value, ast.Name):
            return self.generic_visit(node)
        owner = self.scope.get(node.value.id, _DEFAULT_NAMES.get(node.value.id))
        if isinstance(owner, ModuleType) and hasattr(owner, node.attr):
            self._bind(node.value.id)
            return node
        try:
            return self.generic_visit(node)
        except FormulaError:
            # A misspelt Solar.R is reported whole.
            raise self._no_column(ast.get_source_segment(self.code, node)) from None

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif not self._bind(node.func.id, is_called=True):
            raise FormulaError(f"the formula calls {node.func.id!r}, which is not a function that it knows")
        function = _callee(node, self.names)
        if function is patsy.builtins.Q and len(node.args) == 1:
            return self._quoted(node)
        node.args = [
            self._contrast(argument) if function is patsy.builtins.C and position == 1 else self.visit(argument)
            for position, argument in enumerate(node.args)
        ]
        for option in node.keywords:
            option.value = self._contrast(option.value) if option.arg == "contrast" else self.visit(option.value)
        return node

    def _quoted(self, call: ast.Call) -> ast.expr:
        """Resolve patsy's Q("name") to a column, or else to a variable of the caller's."""
        environment = patsy.EvalEnvironment([self.scope])
        try:
            name = environment.eval(ast.unparse(call.args[0]))
        except NameError:
            raise FormulaError(f"Q() needs a name in quotes; got {ast.unparse(call)}") from None
        if name in self.columns:
            return self._alias(name)
        if name not in self.scope:
            raise self._no_column(name)
        variable = f"_variable_{len(self.names)}"
        self.names[variable] = self.scope[name]
        return ast.Name(variable)

    def _contrast(self, node: ast.expr) -> ast.expr:
        """Resolve a contrast. In C(k, Sum), Sum is the contrast even if a column has that name."""
        if isinstance(node, ast.Name) and self._bind(node.id):
            return node
        resolved: ast.expr = self.visit(node)
        return resolved

    def _bind(self, name: str, *, is_called: bool = False) -> bool:
        """Look a name up outside the table, and say whether it was found. A call skips what cannot be called."""
        for namespace in (self.scope, _DEFAULT_NAMES, vars(builtins)):
            if name in namespace and (callable(namespace[name]) or not is_called):
                self.names[name] = namespace[name]
                return True
        return False

    def _alias(self, name: Hashable) -> ast.Name:
        """Record that a column is read, and return the name that stands for it."""
        column = self.columns[name]
        alias = f"_column_{list(self.columns.values()).index(column)}"
        self.aliases[alias] = column
        return ast.Name(alias)

    def _no_column(self, name: object) -> FormulaError:
        columns = name_list(list(dict.fromkeys(self.columns.values())), most=30)
        return FormulaError(f"the formula names {name!r}, which is not a column. The columns are {columns}")


class _Coercions(ast.NodeTransformer):
    """Makes truth values count as 0 and 1 in arithmetic, and the reverse in logic.

    NumPy would take True + True for True, and compute exp(True) with 16 bits.
    """

    def __init__(self, names: Mapping[str, object]) -> None:
        self.names = names

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._operand(node.left, node.op), node.op, self._operand(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._operand(node.operand, node.op))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = _callee(node, self.names)
        self.generic_visit(node)
        # In a ufunc's signatures, "?" is the boolean type.
        is_numeric_ufunc = isinstance(function, np.ufunc) and not any(types[0] == "?" for types in function.types)
        if is_numeric_ufunc or is_stateful_transform(function):
            node.args = [_wrapped("_as_number", argument) for argument in node.args]
        return node

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        operand: ast.expr = self.visit(node)
        if isinstance(operator, _ARITHMETIC):
            return _wrapped("_as_number", operand)
        return _wrapped("_as_condition", operand) if isinstance(operator, _BITWISE) else operand


def _wrapped(function: str, argument: ast.expr) -> ast.expr:
    """Return the expression function(argument). A starred argument is left as it is."""
    return argument if isinstance(argument, ast.Starred) else ast.Call(ast.Name(function), [argument], [])


def _callee(node: ast.AST, names: Mapping[str, object]) -> object:
    """Return the function that a node calls, if it is a call of f or of module.f."""
    if not isinstance(node, ast.Call):
        return None
    if isinstance(node.func, ast.Attribute) and isinstance(node.func.value, ast.Name):
        return getattr(names.get(node.func.value.id), node.func.attr, None)
    return names.get(node.func.id) if isinstance(node.func, ast.Name) else None


def _dtype_kind(values: object) -> str:
    return str(getattr(getattr(values, "dtype", None), "kind", ""))


def _as_number(values: pd.Series) -> pd.Series:
    """Convert truth values to integers, and leave other values as they are."""
    return values.astype(np.int64) if _dtype_kind(values) == "b" else values


def _as_condition(values: pd.Series) -> pd.Series:
    """Convert floats that are all 0 or 1 to truth values. A boolean column with missing values is stored as floats."""
    return values == 1 if _dtype_kind(values) == "f" and np.isin(values, (0, 1)).all() else values
