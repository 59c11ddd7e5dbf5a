"""Keep a solver's tolerances from deciding the answer to a user's program."""

import math
from collections.abc import Iterable
from typing import Any

from robustopt.errors import UnsupportedError
from robustopt.formulations.interfaces.engine import NEGLIGIBLE, Clock
from robustopt.formulations.interfaces.highs import Session, linear_part
from robustopt.formulations.program import environ, interval


def badly_scaled(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"the formulation is too badly scaled for a solver's tolerances: {cause}. Centre and "
        "divide the data in `build`, and set the program's `unit`"
    )


def bound_variables(m: Any, variables: Iterable[Any], clock: Clock) -> None:
    """Give unbounded variables the bounds that the program's linear constraints imply, if any."""
    session = None
    for variable in {id(v): v for v in variables if not v.fixed}.values():
        for sign, end in zip((1, -1), interval(variable), strict=True):
            if math.isinf(end):
                session = session or Session(m, relaxed=True)
                session.minimise(sign * variable)
                if (result := session.solve(clock)).status == "solved":
                    generous = sign * (result.bound - abs(result.bound) - 1)
                    (variable.setlb if sign == 1 else variable.setub)(generous)


def vet(m: Any, largest: float, clock: Clock) -> None:
    """Refuse numbers above `largest`. Those that a solver would drop widen their rows instead."""
    affected = []
    for constraint in m.component_data_objects(environ().Constraint, active=True):
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        form = linear_part(body)
        sides = [side - form.constant for side in (low, high) if side is not None]
        if (size := max(map(abs, [*form.linear_coefs, *sides]), default=0)) > largest:
            raise badly_scaled(f"it holds the number {size:.2g}")
        terms = list(zip(form.linear_coefs, form.linear_vars, strict=True))
        if small := [(a, v) for a, v in terms if 0 < abs(a) <= NEGLIGIBLE]:
            rest = sum(a * v for a, v in terms if abs(a) > NEGLIGIBLE) + form.constant
            rest += 0 if form.nonlinear_expr is None else form.nonlinear_expr
            affected.append((constraint, low, rest, high, small))
    bound_variables(m, (v for *_, small in affected for _, v in small), clock)
    for constraint, low, rest, high, small in affected:
        for entry, variable in small:
            least, most = sorted(entry * end for end in interval(variable))
            low, high = None if low is None else low - most, None if high is None else high - least
            if (low == -math.inf or high == math.inf) and not clock.stopped():
                raise badly_scaled(
                    f"{constraint.name} gives the unbounded {variable.name} the coefficient "
                    f"{entry:.2g}, which a solver takes for 0"
                )
        if isinstance(rest, int | float) or low == -math.inf or high == math.inf:
            constraint.deactivate()
        else:
            constraint.set_value((low, rest, high))
