"""A reader of the MATLAB assignments in a MATPOWER case file. The file is parsed, and never run.

Besides literal matrices, it evaluates plain arithmetic on their columns, since many feeders convert their ohms and
kilowatts that way.
"""

import ast
import operator
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridcore.errors import CaseError

_COLUMN_NAMES = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
)
#: The position, from 0, of each of MATPOWER's named columns in its bus, generator or branch matrix.
COLUMNS = {name: position for names in _COLUMN_NAMES for position, name in enumerate(names.split())}
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_OPERATORS |= {ast.Pow: operator.pow}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos}
#: Matches a part of a matrix, such as `mpc.bus(:, [PD, QD])`. The groups are its field, rows and columns.
_PICK = r"\w+\.(\w+)\(\s*(:|\d+)\s*,\s*\[?([\w\s,]+)\]?\s*\)"


def read_fields(name: str, text: str) -> dict[str, Any]:
    """Return the fields of the case's struct: matrices and numbers, and None for text and cell arrays."""
    fields: dict[str, Any] = {}
    variables: dict[str, Any] = {"pi": np.pi, "Inf": np.inf}
    for line, statement in _statements(text):
        target, _, expression = (part.strip() for part in statement.partition("="))
        if re.match(r"function\b|define_constants$|end$|return$", statement) or re.fullmatch(r"idx_\w+", expression):
            continue
        try:
            with np.errstate(all="ignore"):
                if member := re.fullmatch(r"\w+\.([\w.]+)", target):
                    fields[member[1]] = None if expression[0] in "{'\"" else _value(expression, fields, variables)
                elif pick := re.fullmatch(_PICK, target):
                    fields[pick[1]][_cells(pick)] = _value(expression, fields, variables)
                elif target.isidentifier():
                    variables[target] = _value(expression, fields, variables)
                else:
                    raise ValueError
        except (ValueError, KeyError, IndexError, TypeError, SyntaxError, RecursionError, MemoryError) as error:
            reason = error.args[0] if isinstance(error, _MatrixError) else "this is code, which is not run"
            raise CaseError(
                f'{name}, line {line}: cannot read "{statement.splitlines()[0][:60]}": {reason}; '
                "write the case out with MATPOWER's savecase"
            ) from None
    return fields


class _MatrixError(ValueError):
    """A malformed matrix. Its message is shown to the user."""

    pass


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield the first line number and the text of each statement, with comments removed and strings emptied."""
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda block: "\n" * block[0].count("\n"), text)
    pending, first, depth = list[str](), 0, 0
    for number, line in enumerate(text.split("\n"), 1):
        if "'" in line or '"' in line:
            line = re.sub(r"'[^'\n]*'|\"[^\"\n]*\"", "''", line)
        code = re.split("[%#]", line)[0]
        code, continues, _ = code.partition("...")
        for piece in (*re.split(r"([;\[\]{}])", code), " " if continues else "\n"):
            depth += (piece in ("[", "{")) - (piece in ("]", "}"))
            if piece in (";", "\n") and depth <= 0:
                if statement := "".join(pending).strip():
                    yield first, statement
                pending = []
            else:
                first = first if pending else number
                pending.append(piece)
    if statement := "".join(pending).strip():
        yield first, statement


def _cells(pick: re.Match[str]) -> tuple[Any, list[int]]:
    """Return the NumPy index of the rows and columns that a match of `_PICK` selects."""
    columns = [int(word) - 1 if word.isdecimal() else COLUMNS[word] for word in re.findall(r"\w+", pick[3])]
    return slice(None) if pick[2] == ":" else slice(int(pick[2]) - 1, int(pick[2])), columns


def _value(expression: str, fields: dict[str, Any], variables: dict[str, Any]) -> Any:
    if expression.startswith("["):
        if not expression.endswith("]"):
            raise _MatrixError("the matrix does not end with ]")
        rows = [cells for row in re.split("[;\n]", expression[1:-1]) if (cells := row.replace(",", " ").split())]
        if len(set(map(len, rows))) > 1:
            raise _MatrixError("its rows differ in length")
        return np.array([[_entry(cell, fields, variables) for cell in row] for row in rows], dtype=float)
    known = dict(variables)

    def named(value: Any) -> str:
        known[key := f"_{len(known)}"] = value
        return key

    text = re.sub(_PICK, lambda pick: named(fields[pick[1]][_cells(pick)]), expression[:1000])
    text = re.sub(r"[A-Za-z]\w*\.([A-Za-z]\w*)", lambda member: named(fields[member[1]]), text)
    text = re.sub(r"\.(?=[*/^])", "", text).replace("^", "**")
    return _evaluated(ast.parse(text, mode="eval").body, known)


def _entry(cell: str, fields: dict[str, Any], variables: dict[str, Any]) -> float:
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_value(cell, fields, variables))
        except (ValueError, KeyError, SyntaxError):
            raise _MatrixError(f'"{cell[:30]}" is not a number') from None


def _evaluated(node: ast.expr, known: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(str(number))
        case ast.Name(id=name):
            return known[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_evaluated(operand, known)
        case ast.BinOp(left=left, op=operation, right=right):
            return _OPERATORS[type(operation)](_evaluated(left, known), _evaluated(right, known))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_evaluated(argument, known))
    raise ValueError
