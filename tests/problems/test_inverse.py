"""A problem is a class that is built once, and a named regularizer is one entry of a table."""

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from torchpdhg.functions import L21
from torchpdhg.imaging.deblurring import DeblurringProblem
from torchpdhg.operators import Gradient
from torchpdhg.problems.keywords import build_settings
from torchpdhg.problems.regularizers import REGULARIZERS, align_with_bands
from torchpdhg.problems.restoration import DenoisingProblem, restore

Y = torch.rand(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))


def test_a_problem_can_be_solved_again():
    kernel = torch.ones(3, 3) / 9
    problem = DeblurringProblem(Y, kernel, build_settings({"tol": 1e-2}), padding="free")
    for weight in (None, 0.05, None):
        alone = pdhg.deblur(Y, kernel, weight, padding="free", tol=1e-2)
        assert torch.equal(restore(problem, weight).x, alone.x)
    assert_close(problem.choose_weight(), (alone.weight, alone.noise), rtol=0, atol=0)


@pytest.mark.parametrize(("given", "level"), [(None, 0.25), (0.125, 0.125)])
def test_a_subclass_states_its_noise_and_weight(given, level):
    class Own(DenoisingProblem):
        def noise(self):
            return torch.tensor([0.25])

        def weight(self, noise):
            return noise / 2

    solution = restore(Own(Y, build_settings({"noise": given})))
    assert (float(solution.noise), float(solution.weight)) == (level, level / 2)
    assert_close(solution.x, pdhg.denoise(Y, level / 2).x)


def test_the_steps_of_a_network_start_from_each_other():
    class Unstarted(DeblurringProblem):
        def start(self):
            raise AssertionError("a step went back to the problem's first guess")

    prior = pdhg.PlugAndPlay(lambda x, sigma: x, steps=2)
    settings = build_settings({"regularizer": prior, "fidelity": "kl", "tol": 1e-2, "backend": "torch"})
    assert restore(Unstarted(20 * Y + 5, torch.ones(3, 3) / 9, settings)).status == ("completed",)


def test_a_default_of_the_problem_gives_way_to_the_caller():
    assert build_settings({}).with_defaults(tol=0.5).solver.tol == 0.5
    # The solver's own default, but the caller asked for it.
    assert build_settings({"tol": 1e-4}).with_defaults(tol=0.5).solver.tol == 1e-4
    assert build_settings({}).with_solver(tol=0).with_defaults(tol=0.5).solver.tol == 0


def test_a_new_entry_is_a_whole_regularizer(monkeypatch):
    def build(images, weight, settings):
        return L21(align_with_bands(images, 2 * weight), (1, 2)), Gradient(settings.ndim)

    monkeypatch.setitem(REGULARIZERS, "double", REGULARIZERS["tv"]._replace(build=build, weight=0.5))
    ours, tv = pdhg.denoise(Y, regularizer="double"), pdhg.denoise(Y)
    assert_close(2 * ours.weight, tv.weight)
    assert_close(ours.x, tv.x)
