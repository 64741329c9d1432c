"""Arithmetic in text to SymPy. It is translated node by node, and never run as Python."""

import ast
import operator
import re
from collections.abc import Mapping
from typing import Any

from bridgemodels._common.messages import optional_module, suggestion

_FUNCTIONS = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh",
                               "atan", "asin", "acos", "sign", "Abs", "Min", "Max")},
    **{"abs": "Abs", "min": "Min", "max": "Max", "minimum": "Min", "maximum": "Max", "ln": "log",
       "arctan": "atan", "arcsin": "asin", "arccos": "acos"},
}  # fmt: skip
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NAME = re.compile(r"(?<![\w.])(?:(?:np|numpy|math)\.)?([^\W\d]\w*)(\s*\()?")


def sympy() -> Any:
    return optional_module("sympy", "equations")


def names_in(text: str) -> list[str]:
    """The names that are not called, in order."""
    return [name for name, called in _NAME.findall(text) if not called]


def parse(text: str, symbols: Mapping[str, Any]) -> Any:
    # Numbered stand-ins let a name be a Python keyword, such as lambda.
    found: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        found.append(match[1])
        return f"_{len(found) - 1}{match[2] or ''}"

    def build(node: ast.AST) -> Any:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return sympy().sympify(node.value)
        if isinstance(node, ast.Name):
            return symbols[found[int(node.id[1:])]]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](build(node.left), build(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](build(node.operand))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            return _function(found[int(node.func.id[1:])], text)(*map(build, node.args))
        raise SyntaxError("only numbers, names, + - * / ** and functions are allowed")

    try:
        source = _NAME.sub(stand_in, text).replace("^", "**").strip()
        return build(ast.parse(source, mode="eval").body)
    except (SyntaxError, TypeError) as error:
        cause = getattr(error, "msg", error)
        raise ValueError(f"Cannot parse {text!r}: {cause}. Write products with '*'.") from None


def _function(name: str, text: str) -> Any:
    if name not in _FUNCTIONS:
        raise ValueError(
            f"{text!r} calls {name}(), which is no known function. For a product, write "
            f"{name}*(...). {suggestion(name, _FUNCTIONS)}"
        )
    return getattr(sympy(), _FUNCTIONS[name])
