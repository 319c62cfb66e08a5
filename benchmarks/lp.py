"""Netlib's linear programmes beside OR-Tools' PDLP and SciPy's HiGHS, alone and in batches that share a matrix."""

import statistics
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, sparse

import torchpdhg as pdhg
from benchmarks.common import milliseconds, quietly, side_by_side, table, timed
from torchpdhg.functions import Bounded, Box, Linear

ACCURACY, LIMIT, BATCH = 1e-4, 200_000, 256
REASONS = {"OPTIMAL": "optimal", "PRIMAL_INFEASIBLE": "infeasible", "DUAL_INFEASIBLE": "unbounded"}
REASONS["PRIMAL_OR_DUAL_INFEASIBLE"] = "no solution"


class Programme(NamedTuple):
    A: sparse.csc_matrix
    cost: np.ndarray
    bounds: tuple
    row_bounds: tuple

    @staticmethod
    def of(data):
        shape = len(data["row_lower"]), len(data["cost"])
        A = sparse.csc_matrix((data["entries"], (data["rows"], data["columns"])), shape)
        return Programme(A, data["cost"], (data["lower"], data["upper"]), (data["row_lower"], data["row_upper"]))

    def error(self, x, optimum):
        """The larger of the objective's relative error and any row's violation beside 1 plus its terms."""
        image = self.A @ x
        violation = abs(image - image.clip(*self.row_bounds)) / (1 + abs(self.A) @ abs(x))
        return max(abs(self.cost @ x - optimum) / abs(optimum), violation.max())

    def ours(self, limit=LIMIT):
        cost = torch.from_numpy(np.atleast_2d(self.cost))
        terms = Bounded(Linear(cost), *self.bounds), Box(*self.row_bounds), pdhg.operators.Matrix(self.A)
        return quietly(pdhg.solve, *terms, torch.zeros_like(cost), max_iter=limit)

    def highs(self):
        rows = optimize.LinearConstraint(self.A, *self.row_bounds)
        return optimize.milp(self.cost, constraints=rows, bounds=optimize.Bounds(*self.bounds))

    def pdlp(self, eps, presolve):
        from ortools.pdlp import solve_log_pb2, solvers_pb2
        from ortools.pdlp.python import pdlp

        problem, options = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
        problem.constraint_matrix, problem.objective_vector = self.A, self.cost
        problem.variable_lower_bounds, problem.variable_upper_bounds = self.bounds
        problem.constraint_lower_bounds, problem.constraint_upper_bounds = self.row_bounds
        options.presolve_options.use_glop, options.termination_criteria.iteration_limit = presolve, LIMIT
        criteria = options.termination_criteria.simple_optimality_criteria
        criteria.eps_optimal_absolute = criteria.eps_optimal_relative = eps
        result = pdlp.primal_dual_hybrid_gradient(problem, options)
        reason = solve_log_pb2.TerminationReason.Name(result.solve_log.termination_reason)
        return REASONS.get(reason.removeprefix("TERMINATION_REASON_")), result.primal_solution

    def tuned_pdlp(self, status, optimum):
        """The faster of its settings with and without presolve, each at the loosest tolerance that is accurate."""
        found = []
        for presolve in (False, True):
            for eps in 10.0 ** -np.arange(3, 10):
                duration, (answer, x) = timed(partial(self.pdlp, eps, presolve))
                right = answer == status or (answer == "no solution" and status != "optimal")
                if right and (status != "optimal" or self.error(x, optimum) <= ACCURACY):
                    found.append((duration, (eps, presolve)))
                if answer is None or (found and found[-1][1][1] == presolve):
                    break
        return min(found)[1] if found else None


def alone(files):
    rows, ratios = [], ([], [])
    for path in files:
        data = np.load(path)
        problem, status, optimum = Programme.of(data), str(data["status"]).lower(), float(data["optimum"])
        solution, settings = problem.ours(), problem.tuned_pdlp(status, optimum)
        peers = [partial(problem.pdlp, *settings), partial(problem.pdlp, ACCURACY, False)] if settings else []
        calls = [problem.ours, problem.highs, *peers]
        # One run is enough of a programme that takes PDLP many seconds.
        ours, highs, *theirs = [timed(call)[0] for call in calls] if problem.A.nnz > 20_000 else side_by_side(calls, 1)
        error = f"{problem.error(solution.x[0].numpy(), optimum):.0e}" if status == "optimal" else ""
        beside = [milliseconds(each) for each in theirs] or ["unsettled"] * 2
        if theirs and status != "optimal" and peers[1]()[0] is None:
            theirs, beside[1] = theirs[:1], "unsettled"
        for each, duration in zip(ratios, theirs):
            each.append(duration / ours)
        shown = solution.status[0] + " (wrong)" * (solution.status[0] != status), int(solution.iterations), error
        rows.append([f"`{path.stem}`", *shown, milliseconds(ours), *beside, milliseconds(highs)])
    header = ["Programme", "Status", "Iterations", "Error", "Ours", "PDLP, tuned", "PDLP at 1e-4", "HiGHS"]
    table("One programme", header, rows)
    means = [statistics.geometric_mean(each) for each in ratios]
    print("\nGeometric means of PDLP's time over ours: {:.2f} tuned, and {:.2f} at 1e-4.".format(*means))


def batches(files):
    """Each cost is scaled by up to 10%. The peers take one thread, so ours is timed with one too."""
    rows, threads = [], torch.get_num_threads()
    for path in files:
        problem = Programme.of(data := np.load(path))
        costs = problem.cost * np.random.default_rng(0).uniform(0.9, 1.1, (BATCH, len(problem.cost)))
        samples, settings = (
            [problem._replace(cost=cost) for cost in costs],
            problem.tuned_pdlp("optimal", float(data["optimum"])),
        )
        highs, optima = timed(lambda each=samples: [sample.highs().fun for sample in each])
        theirs = timed(lambda each=samples, chosen=settings: [sample.pdlp(*chosen) for sample in each])[0]
        times = []
        for count in (1, threads):
            torch.set_num_threads(count)
            duration, solution = timed(problem._replace(cost=costs).ours)
            times.append(duration)
        error = max(sample.error(x, best) for sample, x, best in zip(samples, solution.x.numpy(), optima, strict=True))
        shown = *(f"{each:.2f} s" for each in (*times, theirs, highs)), f"{theirs / times[0]:.1f}×"
        rows.append([f"`{path.stem}`", f"{error:.0e}", *shown])
    header = ["Matrix", "Worst error", "Ours, one thread", "All threads", "PDLP, tuned", "HiGHS", "Lead over PDLP"]
    table(f"{BATCH} programmes", header, rows)


def run(options):
    files = sorted((options.data / "lp").glob("*.npz"))
    alone(files)
    batches([path for path in files if path.stem in ("afiro", "e226", "israel", "standata")])
