"""The records that the ready-made problems hand to the solver, and get back from it."""

import inspect
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import randn
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.solvers.arguments import SOLVER_KEYWORDS, SolverOptions
from torchpdhg.solvers.solution import Status, WarmStart
from torchpdhg.solvers.solve import solve_with


def test_the_options_are_the_keywords_of_solve_in_their_order():
    parameters = inspect.signature(pdhg.solve).parameters
    defaults = {name: each.default for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
    assert tuple(defaults) == SOLVER_KEYWORDS
    assert SolverOptions(**defaults).changed == {"use_gap"}
    assert SolverOptions(**defaults).goal == SolverOptions().goal


def test_a_changed_record_is_checked_again():
    assert SolverOptions(tol=0, tau=torch.ones(2)).changed == {"tol", "tau"}
    with pytest.raises(ValueError, match="max_iter"):
        replace(SolverOptions(), max_iter=0)


def test_a_record_and_a_bare_start_solve_as_keywords_and_a_solution_do():
    terms = L1(0.5), SquaredL2(randn(2, 6)), randn(6, 9), torch.zeros(2, 9).double()
    rough = pdhg.solve(*terms, tol=0, max_iter=5)
    expected = pdhg.solve(*terms, tol=0, max_iter=5, init=rough)
    solution = solve_with(*terms, SolverOptions(tol=0, max_iter=5, init=WarmStart(rough.x, rough.y)))
    assert_close(solution.x, expected.x, rtol=0, atol=0)
    assert not torch.equal(solution.x, rough.x)


def test_a_solution_is_read_from_its_codes_and_notes():
    solution = pdhg.solve(SquaredL2(randn(2, 6)), L1(0.5), None, torch.zeros(2, 6).double())
    codes = torch.tensor([Status.OPTIMAL, Status.INFEASIBLE])
    changed = replace(solution, status_code=codes, method_note="one ran", backend_note="in torch")
    assert (changed.status, changed.converged.tolist()) == (("optimal", "infeasible"), [True, False])
    assert changed.explain() == "One ran; in torch."
    assert replace(changed, backend_note="").explain() == "One ran."
