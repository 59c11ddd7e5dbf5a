"""A trimmed estimator declared in CVXPY."""

from collections.abc import Sequence
from typing import Any, ClassVar

from robustopt.criteria.conic import declaration
from robustopt.criteria.conic.declared import Declared
from robustopt.data.rows import choose_h
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.lineage import built_in, computing
from robustopt.models.standard import WithDistances, attach


@built_in("_weighted")
class ConvexModel(WithDistances):
    """Minimise the sum of the h smallest of n convex losses, plus a convex penalty.

    Args:
        parameters: A CVXPY variable, or a list or dict of them. `Solution.params` has their
            values in the same form. The variables themselves are never written to.
        losses: A CVXPY expression with one convex, non-negative entry for each row. Wrap it in
            `cvxpy.pos` only if it is never negative, since that changes it wherever it is.
        h: The rows to keep. The default is (n + p + 1) // 2, for p scalar parameters.
        coverage: h as a fraction of n.
        constraints: Convex CVXPY constraints on the parameters.
        penalty: A convex scalar expression of the parameters.
    """

    #: Moving weight towards the rows of least loss never raises `relaxed`, which is concave.
    gravitational: ClassVar[bool] = True

    def __init__(
        self,
        parameters: Any,
        losses: Any,
        h: int | None = None,
        *,
        coverage: float | None = None,
        constraints: Sequence[Any] = (),
        penalty: Any = 0.0,
    ) -> None:
        import cvxpy as cp

        penalty = penalty if isinstance(penalty, cp.Expression) else cp.Constant(penalty)
        constraints = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
        variables = declaration.listed_variables(parameters)
        constraints += [bound for variable in variables for bound in variable.domain]
        losses, penalty, *constraints = (
            declaration.rebuilt(part, {}) for part in (losses, penalty, *constraints)
        )
        declaration.check_convex(losses, penalty, constraints)
        declaration.check_leaves(variables, losses, [penalty, *constraints])
        n, p = losses.size, sum(variable.size for variable in variables)
        h = choose_h(n, h, coverage, default=min((n + p + 1) // 2, n), least=1, what="a fit")
        attach(self, Declared(parameters, (variables, losses, penalty, constraints), h))

    def subset_bound(self, rows: Ints) -> float:
        """The dual bound of these rows' fit. Further rows only add losses, none negative."""
        return computing(self).subset_bound(rows)

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The least weighted loss plus penalty, and its gradient: the losses at the minimiser."""
        return computing(self).relaxed(weights)
