"""Turning a kernel's result into Python objects ("boxing") without running any Python code.

A signal that arrives during a kernel is handled by the next Python code to run. Numba's own boxing runs some: it
unpickles the class of each array, and calls the constructor of each named tuple. It does not check either for an
exception, so Ctrl-C there leaves a null pointer in the result, and ends in a SystemError or a segmentation fault.
Here boxing calls only C, so the handler runs in the kernel's caller. That holds for every signal, and costs nothing.
"""

from functools import partial
from typing import Any

from llvmlite.ir import Value  # type: ignore[import-untyped]
from numba import types
from numba.core.compiler import Compiler
from numba.core.pythonapi import EnvironmentManager, PythonAPI


class SignalSafeCompiler(Compiler):
    """Numba's usual pipeline, with the boxing of this module."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        context = self.state.targetctx
        self.state.targetctx = context.subtarget(get_python_api=partial(_ReturningAPI, context))


class _ReturningAPI(PythonAPI):
    def from_native_return(self, kind: types.Type, value: Value, constants: EnvironmentManager) -> Value:
        return _BoxingAPI(self.context, self.builder, constants).from_native_return(kind, value, constants)


class _BoxingAPI(PythonAPI):
    """Keeps classes among the kernel's constants, which load with its machine code, in place of pickling them."""

    def __init__(self, context: Any, builder: Any, constants: EnvironmentManager) -> None:
        super().__init__(context, builder)
        self._constants = constants

    def serialize_object(self, constant: object) -> Value:
        return self._constants.read_const(self._constants.add_const(constant))

    def unserialize(self, constant: Value) -> Value:
        self.incref(constant)
        return constant

    def from_native_value(self, kind: types.Type, value: Value, constants: EnvironmentManager | None = None) -> Value:
        if not isinstance(kind, types.BaseNamedTuple):
            return super().from_native_value(kind, value, constants)
        # tuple.__new__(cls, fields) is all that a named tuple's constructor does.
        fields = super().from_native_value(types.BaseTuple.from_types(list(kind)), value, constants)
        construct = self.serialize_object(tuple.__new__)
        record = self.call_function_objargs(construct, [self.serialize_object(kind.instance_class), fields])
        self.decref(fields)
        return record
