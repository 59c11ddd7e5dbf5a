"""A program as an LP or MPS file that other solvers read. Pyomo writes it, and this mends it."""

import os
import re
from pathlib import Path
from typing import Any

from robustopt import _files
from robustopt.formulations.interfaces.highs import linear_part
from robustopt.formulations.program import environ

#: How a comment starts in each kind of file.
_COMMENTS = {".lp": "\\", ".mps": "*"}
_ESTIMATES = ("coef", "intercept", "location")
#: GLPK reads no longer line of an MPS file.
_TERMS_IN_A_LINE = 4


def check_suffix(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix not in _COMMENTS:
        raise ValueError(f"{os.fspath(path)!r} must end in .lp or .mps")


def _label(component: Any) -> str:
    from pyomo.core.base.label import TextLabeler

    return str(TextLabeler()(component))


def _estimate_as_variables(m: Any) -> list[str]:
    """Turn each expression of the estimate into a variable of its name. Returns their formulas."""
    pyo, formulas = environ(), []
    for name in _ESTIMATES:
        if not isinstance(old := m.component(name), pyo.Expression):
            continue
        forms = {index: linear_part(part.expr) for index, part in old.items()}
        if not all(form.is_linear() or form.is_constant() for form in forms.values()):
            continue
        m.del_component(old)
        m.add_component(name, new := pyo.Var(list(forms)) if old.is_indexed() else pyo.Var())
        m.add_component(f"{name}_is", rows := pyo.Constraint(pyo.Any))
        for index, form in forms.items():
            rows[index or 0] = new[index] == form.to_expression()
            pairs = zip(form.linear_coefs, form.linear_vars, strict=True)
            terms = [f"{'-' if a < 0 else '+'} {abs(float(a))!r} * {_label(v)}" for a, v in pairs]
            formulas.append(f"{_label(new[index])} = {float(form.constant)!r}")
            steps = range(0, len(terms), _TERMS_IN_A_LINE)
            formulas += ["    " + " ".join(terms[k : k + _TERMS_IN_A_LINE]) for k in steps]
    return formulas


def _mended_lp(text: str) -> str:
    """SCIP reads a square as `x^2`, and CBC a set on one line."""
    text = re.sub(r" \^ 2", "^2", text)
    head, mark, sets = text.partition("\nSOS\n")
    return head + mark + re.sub(r"\n[ \t]+", " ", sets)


def _mended_mps(text: str) -> str:
    """One section for all sets, before any squares."""
    parts = re.split(r"^(?=SOS$|QUADOBJ|QCMATRIX|ENDATA)", text, flags=re.M)
    sets = [part.removeprefix("SOS\n") for part in parts[1:] if part.startswith("SOS")]
    others = [part for part in parts[1:] if not part.startswith("SOS")]
    head = re.sub(r"^NAME\b.*", "NAME robustopt FREE", parts[0], count=1, flags=re.M)
    return "".join([head, "SOS\n" * bool(sets), *sets, *others])


def write(m: Any, path: Path, title: str) -> None:
    """The model `m` is changed."""
    value = environ().value
    lines = [
        f"{title[:150]}: at this program's value v, its objective is unit * v ** power",
        f"unit = {float(value(m.unit))!r}",
        f"power = {value(m.power):g}",
        "keep(i) is 1 if row i, from 0, is kept",
        *_estimate_as_variables(m),
    ]
    options: dict[str, Any] = {"symbolic_solver_labels": True}
    is_mps = path.suffix == ".mps"
    options |= {"skip_objective_sense": True} if is_mps else {}
    with _files.replacing(path) as draft:
        m.write(os.fspath(draft), format=path.suffix[1:], io_options=options)
        text = (_mended_mps if is_mps else _mended_lp)(draft.read_text(encoding="utf-8"))
        header = "".join(f"{_COMMENTS[path.suffix]} {line}\n" for line in lines)
        draft.write_text(header + text, encoding="utf-8")
