"""HiGHS on arrays, with a clock, Ctrl-C and a number of threads."""

import math
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.formulations.interfaces.logs import Log
from robustopt.kernels.jit import Floats, Mask

#: Solvers treat a coefficient of this size as zero (HiGHS's `small_matrix_value`).
NEGLIGIBLE = 1e-9
#: Feasibility and integrality. HiGHS's maintainers advise against 1e-9 for integer programs.
_TOLERANCE = 1e-7
#: Seconds between the waiting thread's chances to run a signal handler.
_POLL = 0.05


class Clock(Protocol):
    def stopped(self) -> bool: ...

    def remaining(self) -> float: ...


class Unlimited:
    def stopped(self) -> bool:
        return False

    def remaining(self) -> float:
        return math.inf


class Result(NamedTuple):
    """How a solver ended. Unless `value` is None, it has left a point with that value."""

    status: Literal["solved", "infeasible", "stopped", "failed"]
    value: float | None = None
    bound: float = -math.inf
    nodes: int | None = 0
    detail: str = ""


#: Is told the best value, the bound and the node count, and returns True to end the solve.
Watcher = Callable[[float, float, int], bool]


class Engine:
    """One HiGHS model, which can be extended and solved again."""

    def __init__(self, low: Floats, high: Floats, cost: Floats, integer: Mask) -> None:
        import highspy

        self._highspy, self._highs = highspy, highspy.Highs()
        self.configure(output_flag=False, threads=1)
        self.configure(mip_feasibility_tolerance=_TOLERANCE, mip_abs_gap=0.0)
        self._low, self._high = np.array(low, float), np.array(high, float)
        self._highs.addVars(len(low), self._low, self._high)
        self.set_cost(cost)
        self._integers = np.flatnonzero(integer).astype(np.int32)
        count = len(self._integers)
        self._highs.changeColsIntegrality(count, self._integers, np.ones(count, np.uint8))
        self.solves = 0
        #: The longest that one solve may take.
        self.seconds = math.inf

    def configure(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) != self._highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS does not accept the option {name}={value!r}")

    def log_to(self, log: Log) -> None:
        if log:
            self.configure(output_flag=True, log_to_console=False)
            self._highs.cbLogging.subscribe(lambda event: log.write(event.message))

    def set_cost(self, cost: Floats) -> None:
        columns = np.arange(len(cost), dtype=np.int32)
        self._highs.changeColsCost(len(cost), columns, np.array(cost, float))

    def add_rows(self, matrix: Any, low: Floats, high: Floats) -> None:
        """Add low <= matrix @ x <= high, or a relaxation of it that has no negligible entry.

        The sides take in all that such an entry can add, so an unbounded variable frees them.
        """
        from scipy import sparse

        matrix, low, high = sparse.csr_array(matrix, copy=True), np.array(low), np.array(high)
        matrix.eliminate_zeros()
        if (small := np.flatnonzero(np.abs(matrix.data) <= NEGLIGIBLE)).size:
            rows, columns = (
                np.searchsorted(matrix.indptr, small, "right") - 1,
                matrix.indices[small],
            )
            ends = matrix.data[small] * [self._low[columns], self._high[columns]]
            np.subtract.at(low, rows, ends.max(axis=0))
            np.subtract.at(high, rows, ends.min(axis=0))
            matrix.data[small] = 0.0
            matrix.eliminate_zeros()
        layout = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        status = self._highs.addRows(len(low), low, high, matrix.nnz, *layout)
        if status == self._highspy.HighsStatus.kError:
            sizes = np.abs(np.concatenate([matrix.data, low, high]))
            raise UnsupportedError(
                f"HiGHS rejects a program with numbers as large as {max(sizes[sizes < np.inf]):.3g}"
                ": drop or shrink the most extreme rows, or use another backend"
            )

    @property
    def point(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    @property
    def duals(self) -> Floats:
        """For each row of an LP, the change of the optimum with its sides."""
        return np.array(self._highs.getSolution().row_dual)

    def solve(self, clock: Clock, gap: float = 0.0, watcher: Watcher | None = None) -> Result:
        highs, integer = self._highs, len(self._integers) > 0
        errors: list[BaseException] = []

        def interrupt(event: Any) -> None:
            seen, enough = event.data_out, False
            try:
                if watcher is not None and integer:
                    value, bound = seen.mip_primal_bound, seen.mip_dual_bound
                    enough = watcher(value, bound, seen.mip_node_count)
                enough = clock.stopped() or enough
            except BaseException as error:  # HiGHS would swallow it
                errors.append(error)
            event.interrupt(enough or bool(errors))

        # An LP's time limit counts all the runs of one HiGHS model: its callback keeps the time.
        seconds = min(self.seconds, clock.remaining() if integer else math.inf)
        self.configure(mip_rel_gap=gap, time_limit=seconds)
        events = (
            [highs.cbMipInterrupt] if integer else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        )
        for event in events:
            event.subscribe(interrupt)
        self.solves += 1
        _run_apart(highs, errors)
        for event in events:
            event.unsubscribe(interrupt)
        if errors:
            raise errors[0]
        return self._result(integer)

    def _result(self, integer: bool) -> Result:
        kinds, ending = self._highspy.HighsModelStatus, self._highs.getModelStatus()
        if ending == kinds.kInfeasible:
            return Result("infeasible")
        limits = kinds.kTimeLimit, kinds.kInterrupt, kinds.kSolutionLimit, kinds.kIterationLimit
        if ending != kinds.kOptimal and ending not in limits:
            return Result("failed", detail=self._highs.modelStatusToString(ending))
        info, solved, value = self._highs.getInfo(), ending == kinds.kOptimal, None
        if solved or info.primal_solution_status == self._highspy.kSolutionStatusFeasible:
            value = info.objective_function_value
        if integer:
            bound, nodes = info.mip_dual_bound, max(info.mip_node_count, 0)
        else:
            bound, nodes = info.objective_function_value if solved else -math.inf, 0
        return Result("solved" if solved else "stopped", value, bound, nodes)


def _run_apart(highs: Any, errors: list[BaseException]) -> None:
    """Run HiGHS on a new thread, and wait. What a signal handler raises goes to `errors`.

    HiGHS keeps one pool of workers for each calling thread. A new thread's pool has the size that
    is asked for, whatever other models use, and is not one that a fork has left without workers.
    """
    done = threading.Event()

    def work() -> None:
        try:
            highs.run()
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    threading.Thread(target=work, name="robustopt-highs").start()
    while True:
        try:
            if done.wait(_POLL):
                return
        except BaseException as error:
            if errors:  # asked twice: do not wait for HiGHS to notice
                raise
            errors.append(error)
