"""Reading a penalty such as ``Group(4, l1=0.01)`` from a config or a flag. No code is run."""

import ast
import inspect

from torch import nn

from deepadmm.layers.z_update import SHRINKAGES
from deepadmm.penalties import BUILT_IN
from deepadmm.utils.checks import one_of


def read_shrinkage(text: str) -> str | nn.Module:
    """Return the name of a shrinkage, or build a built-in penalty from literal arguments."""
    name, bracket, rest = (part.strip() for part in text.partition("("))
    one_of("shrinkage", name, BUILT_IN if bracket else [*SHRINKAGES, *BUILT_IN])
    if name in SHRINKAGES:
        return name
    kind = BUILT_IN[name]
    try:
        call = ast.parse(f"{name}({rest if bracket else ')'}", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise TypeError
        keywords = {str(each.arg): _literal(each.value) for each in call.keywords}
        bound = inspect.signature(kind).bind(*map(_literal, call.args), **keywords)
    except (SyntaxError, TypeError, ValueError, RecursionError):
        parameters = inspect.signature(kind).parameters.values()
        usage = ", ".join(
            p.name + ("" if p.default is p.empty else f"={p.default}") for p in parameters
        )
        raise ValueError(
            f"shrinkage {text!r} is not of the form '{name}({usage})', with plain numbers. "
            "In YAML's brackets and in a shell, it needs its quotes."
        ) from None
    penalty: nn.Module = kind(*bound.args, **bound.kwargs)
    return penalty


def _literal(node: ast.expr) -> float:
    """Read a number, or a truth value as Python or YAML spells it."""
    if isinstance(node, ast.Name) and node.id in ("true", "false"):
        return node.id == "true"
    value = ast.literal_eval(node)
    if not isinstance(value, (int, float)):
        raise TypeError
    return value
