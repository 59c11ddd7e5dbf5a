"""Check a CVXPY declaration, and copy it with other leaves."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustopt.criteria.conic.membership import SUPPORTED
from robustopt.errors import DataError, warn
from robustopt.kernels.jit import Floats

_ALLOWED_ATTRIBUTES = ("nonneg", "nonpos", "bounds")
_SAME_EXPONENT = 1e-14
#: A loss is clipped if it is below 0 by this share of the largest loss, or of 1.
_CLIPPED = 1e-8
#: The way out for each kind of expression that is refused, by the name of its class.
_UNSUPPORTED = {
    "perspective": "write s * f(x / s) with quad_over_lin, rel_entr or kl_div, or as a further "
    "parameter under an ExpCone or PowCone3D constraint",
    "indicator": "pass its constraints as constraints=",
    "SuppFuncAtom": "write the support function out, such as the dual norm for a ball",
    "PartialProblem": "list its variables in parameters, and its constraints in constraints=",
}
_SHIFT = (
    "subtract from each row a constant that is at most its least value: for Poisson's "
    "exp(eta) - y * eta, write cvxpy.pos(cvxpy.exp(eta) - cvxpy.multiply(y, eta) - y + "
    "scipy.special.xlogy(y, y)). Constants that differ by row change which rows are trimmed"
)


def rebuilt(node: Any, variables: Mapping[int, Any]) -> Any:
    """A copy with each Parameter at its value, and variables replaced by their Python id."""
    import cvxpy as cp

    if not isinstance(node, cp.Expression | cp.Constraint):
        return node
    if isinstance(node, cp.Parameter):
        return cp.Constant(_value(node))
    if isinstance(node, cp.Variable | cp.Constant):
        return variables.get(id(node), node)
    if (name := type(node).__name__) in _UNSUPPORTED:
        raise DataError(
            f"CVXPY's {name} is not supported, since it holds variables or constraints of its own "
            f"and cannot be copied onto the model's: {_UNSUPPORTED[name]}"
        )
    args, data = [rebuilt(arg, variables) for arg in node.args], node.get_data() or []
    # An atom keeps some operands beside its arguments, such as Huber's threshold or an exponent.
    varying = [isinstance(item, cp.Expression) and bool(item.parameters()) for item in data]
    if not any(varying):
        return _unrounded(node.copy(args))
    data = [_value(item) if varies else item for item, varies in zip(data, varying, strict=True)]
    return _unrounded(type(node)(*args, *data))


def _unrounded(atom: Any) -> Any:
    """The atom with its exponents as written. CVXPY rounds them to fractions of small numbers."""
    import cvxpy as cp

    if not getattr(atom, "approx_error", 0.0) > _SAME_EXPONENT:
        return atom
    # Older versions have no power cones for atoms, but take longer fractions.
    exact = "approx" in inspect.signature(cp.pnorm).parameters
    options = {"approx": False} if exact else {"max_denom": 2**40}
    name, (x,) = type(atom).__name__.lower(), atom.args
    if name.startswith("power"):
        return cp.power(x, float(atom.p.value), **options)
    if getattr(atom, "axis", None) is not None:
        options |= {"axis": atom.axis, "keepdims": atom.keepdims}
    if name.startswith("pnorm"):
        return cp.pnorm(x, atom.original_p, **options)
    used = getattr(atom, "_keep", np.ones(len(atom.p), bool))
    weights = np.zeros(len(used))
    weights[used] = atom.p
    return cp.geo_mean(x, weights, **options)


def _value(expression: Any) -> Any:
    for parameter in expression.parameters():
        if parameter.value is None:
            raise DataError(f"the CVXPY parameter {parameter.name()} has no value: set one")
    return expression.value if expression.shape else np.asarray(expression.value).item()


def listed_variables(parameters: Any) -> list[Any]:
    import cvxpy as cp

    variables = list(parameters.values()) if isinstance(parameters, Mapping) else parameters
    variables = list(variables) if isinstance(variables, list | tuple) else [variables]
    if not variables or not all(isinstance(variable, cp.Variable) for variable in variables):
        raise TypeError("parameters must be a cvxpy.Variable, or a list or dict of them")
    if len(set(map(id, variables))) < len(variables):
        raise DataError("a variable is listed twice in parameters: list each once")
    for variable in variables:
        for name, value in variable.attributes.items():
            if value is not None and value is not False and name not in _ALLOWED_ATTRIBUTES:
                raise DataError(
                    f"the variable {variable.name()} is declared {name}: parameters must be real "
                    "and continuous, with anything but a sign or bounds stated as a constraint"
                )
    return variables


def check_convex(losses: Any, penalty: Any, constraints: list[Any]) -> None:
    import cvxpy as cp

    if not isinstance(losses, cp.Expression):
        raise TypeError(f"losses must be a CVXPY expression, not a {type(losses).__name__}")
    if losses.ndim != 1:
        raise DataError(f"losses has the shape {losses.shape}: give one entry per row, unsummed")
    if not penalty.is_scalar():
        raise DataError(f"the penalty has the shape {penalty.shape}: sum it to one number")
    for what, expression in (("the loss", losses), ("the penalty", penalty)):
        if not expression.is_convex():
            raise DataError(
                f"{what} is not convex by CVXPY's rules (its curvature is "
                f"{expression.curvature.lower()}), so no fit of it could be proven: restate it "
                "with convex atoms, or subclass robustopt.Model"
            )
    if not losses.is_nonneg():
        raise DataError(
            "CVXPY cannot show that the loss is non-negative, which bounds on subsets need. If it "
            "is never negative, wrap it in cvxpy.pos(...). If it can be, cvxpy.pos alone would "
            f"change it, so first {_SHIFT}"
        )
    for k, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(f"constraint {k} is a {type(constraint).__name__}, not CVXPY's")
        if type(constraint).__name__ not in SUPPORTED:
            raise DataError(
                f"constraint {k} is a {type(constraint).__name__}, which cannot be checked at a "
                "fit: state it with <=, ==, >>, SOC, ExpCone, PowCone3D or PowConeND"
            )
        if not constraint.is_dcp():
            raise DataError(f"constraint {k} is not convex by CVXPY's rules: restate or remove it")


def check_leaves(variables: list[Any], losses: Any, others: list[Any]) -> None:
    listed = set(map(id, variables))
    if not losses.variables():
        raise DataError("the loss depends on no variable: there is nothing to fit")
    for expression in (losses, *others):
        for variable in expression.variables():
            if id(variable) not in listed:
                raise DataError(f"the variable {variable.name()} is used: add it to parameters")
    refuse_entries([losses, *others], np.isnan)


def refuse_entries(expressions: list[Any], is_bad: Any) -> None:
    """Raise for the first constant that has a bad entry."""
    from scipy import sparse

    for leaf in (leaf for expression in expressions for leaf in expression.constants()):
        value = np.atleast_1d(leaf.value.data if sparse.issparse(leaf.value) else leaf.value)
        if len(bad := np.argwhere(is_bad(value))):
            raise DataError(
                f"an array of shape {leaf.shape} in the model holds {value[tuple(bad[0])]} at "
                f"position {bad[0].tolist()}: drop or fill such rows. Only a bound that excludes "
                "nothing may be infinite"
            )


def under_pos(losses: Any) -> Any:
    """The curved loss inside an outermost `cvxpy.pos`, or None. A hinge is meant to clip."""
    import cvxpy as cp

    if not isinstance(losses, cp.maximum) or len(losses.args) != 2:
        return None
    inner, floor = losses.args
    return inner if floor.is_zero() and not inner.is_pwl() else None


def warn_if_clipped(unclipped: Floats) -> None:
    """Warn the caller of a model's constructor of losses that `cvxpy.pos` raises to 0."""
    size = np.abs(unclipped[np.isfinite(unclipped)]).max(initial=1.0)
    if len(rows := np.flatnonzero(unclipped < -_CLIPPED * size)):
        warn(
            f"cvxpy.pos changes the loss of {len(rows)} rows at the fit of all rows: row {rows[0]} "
            f"has {unclipped[rows[0]]:.3g}, which counts as 0. If that is meant, write "
            f"cvxpy.maximum(0, loss). If not, {_SHIFT}",
            UserWarning,
        )
