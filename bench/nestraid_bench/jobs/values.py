"""Numbers as fio reads them, which is not as nestraid does: for fio, `1kb` is 1,024 bytes and `1kib` is 1,000."""

import ast
import operator
import re
from collections.abc import Callable

from nestraid.errors import UsageError

_NUMBER = re.compile(r"(?:0x([0-9a-f]{1,16})|(\d{1,20}))(?: *([kmgtp])(ib|i|b)?|b)?", re.IGNORECASE)
_SECONDS = {"us": 1e-6, "usec": 1e-6, "ms": 1e-3, "msec": 1e-3, "": 1, "s": 1, "sec": 1, "m": 60, "h": 3600}
_SECONDS |= {"min": 60, "d": 86400}
_OPERATORS: dict[type[ast.operator], Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_LONGEST_SUM = 100


def whole_number(text: str, kb_base: int = 1024) -> int:
    """Return the value of `4096`, `0x1000`, `4k` or `(2*2k)`."""

    def plain(match: re.Match[str]) -> int:
        number = int(match[1], 16) if match[1] else int(match[2])
        base = {1024: 1000, 1000: 1024}[kb_base] if (match[4] or "").lower() == "ib" else kb_base
        return int(number * base ** ("kmgtp".index(match[3].lower()) + 1 if match[3] else 0))

    if match := _NUMBER.fullmatch(text):
        return plain(match)
    if text.startswith("("):
        return calculate(_NUMBER.sub(lambda match: str(plain(match)), text))
    raise UsageError(f"{text!r} is not a number that fio takes; write it like 4096, 4k or 1536m, with no fraction")


def calculate(expression: str) -> int:
    """Return the whole part of a sum with + - * / % ^ and parentheses."""

    def value(node: ast.expr) -> float:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        raise ValueError

    try:
        if len(expression) <= _LONGEST_SUM and re.fullmatch(r"[-+*/%^(). \d]+", expression):
            result = int(value(ast.parse(expression.replace("^", "**"), mode="eval").body))
            if result >= 0:
                return result
    except (SyntaxError, ValueError, TypeError, ArithmeticError):
        pass
    raise UsageError(f"{expression!r} does not work out to a number from 0 up")


def seconds(text: str) -> float:
    """Return a time such as `runtime` takes. For fio, `5m` is five minutes."""
    if text.startswith("("):
        return whole_number(text) / 1e6  # fio takes a sum to be in microseconds.
    match = re.fullmatch(r"(\d{1,20}) *([a-z]*)", text.lower())
    if not match or match[2] not in _SECONDS:
        raise UsageError(f"{text!r} is not a time that fio takes; write it like 30, 500ms or 5m, with no fraction")
    return int(match[1]) * _SECONDS[match[2]]
