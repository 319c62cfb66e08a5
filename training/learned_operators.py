"""Training a data module's operator with the model, which holds it so that the optimiser, DDP and files all see it."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn

from torchpdhg.core.scalars import is_number
from torchpdhg.model_files import CHECKPOINT_KEY, CHECKPOINT_PREFIX, LEARNED_OPERATOR, restore_operator
from torchpdhg.operators.custom import find_leaves
from torchpdhg.training.data import TaskData

# The arguments of the library's operators that are kept as numbers, unless they are given as tensors.
LEARNABLE_NUMBERS = {"centre", "centre_row", "centre_slice", "factor"}
LEARNABLE_NUMBERS |= {"pixel", "detector_pixel", "source_distance", "detector_distance"}


def make_parameters(operator: nn.Module, names: Iterable[str]) -> None:
    """Turn the named tensors, masks and numbers of an operator into parameters that train."""
    held = dict(operator.named_buffers()) | dict(operator.named_parameters())
    for path, part in operator.named_modules():
        numbers = {name: value for name, value in vars(part).items() if name in LEARNABLE_NUMBERS and is_number(value)}
        held |= {f"{path}.{name}".lstrip("."): torch.tensor(float(value)) for name, value in numbers.items()}
    for name in [names] if isinstance(names, str) else names:
        if name not in held:
            raise ValueError(f"learn names {name!r}, but what the operator can learn is {list(held)}")
        owner, _, attribute = name.rpartition(".")
        value = held[name].detach().clone()
        value = value if value.is_floating_point() or value.is_complex() else value.float()
        setattr(operator.get_submodule(owner), attribute, nn.Parameter(value))


def require_used(operator: nn.Module, names: Iterable[str], leaves: Sequence[Tensor]) -> None:
    """Refuse a named parameter that is not among the `leaves` on which the operator's output depends."""
    for name in [names] if isinstance(names, str) else names:
        if operator.get_parameter(name) not in set(leaves):
            raise ValueError(f"learn names {name!r}, but the operator's output has no gradient in it")


def require_registered(leaves: Sequence[Tensor], operator: nn.Module, model: nn.Module) -> None:
    """Refuse an operator that gives gradients to `leaves` in a way that training would miss."""
    known = {*operator.parameters(), *model.parameters()}
    if any(leaf not in known for leaf in leaves) or any(buffer.requires_grad for buffer in operator.buffers()):
        raise ValueError(
            "the operator uses a tensor that requires a gradient but is not one of its parameters, so it would never "
            "train; pass the nn.Parameter itself, or a module that holds it and computes from it in forward, or "
            "detach the tensor"
        )


def adopt_operator(model: nn.Module, data: TaskData, fitting: bool) -> None:
    """Make the data's operator the model's `learned_operator`, if it has parameters that train.

    If the model was trained with an operator before, those parameters start from what it learned.
    """
    if (learned := getattr(model, LEARNED_OPERATOR, None)) is not None:
        data.offer_operator(learned)
    operator = data.get_operator()
    trained = {} if operator is None else {name: own for name, own in operator.named_parameters() if own.requires_grad}
    if learned is not None and learned is not operator:
        if trained:
            _copy_parameters(learned.state_dict(), trained)
        elif fitting:
            # The model is about to be trained for another operator.
            delattr(model, LEARNED_OPERATOR)
    if operator is not None and trained:
        setattr(model, LEARNED_OPERATOR, operator.train() if fitting else operator)


def match_checkpoint(model: nn.Module, checkpoint: dict[str, Any], trainer: Any) -> None:
    """Give a model a learned operator just if the checkpoint that it is about to load has one."""
    header, fitting = checkpoint.get(CHECKPOINT_KEY, {}), trainer.state.fn == "fit"
    had = getattr(model, LEARNED_OPERATOR, None) is not None
    if had and LEARNED_OPERATOR not in header:
        delattr(model, LEARNED_OPERATOR)
        if fitting:
            message = "the checkpoint's run did not train its operator, so that stays fixed; to train it, start a new "
            warnings.warn(f"{message}run with the checkpoint as the model", stacklevel=1)
    elif not had and LEARNED_OPERATOR in header:
        restore_operator(model, header, checkpoint["state_dict"], CHECKPOINT_PREFIX)
        if isinstance(data := getattr(trainer, "datamodule", None), TaskData):
            data.offer_operator(getattr(model, LEARNED_OPERATOR).train(fitting))


def _copy_parameters(learned: dict[str, Tensor], parameters: dict[str, nn.Parameter]) -> None:
    for name, parameter in parameters.items():
        if name not in learned or learned[name].shape != parameter.shape:
            raise ValueError(
                f"the model was trained with an operator that has no {name} of shape {tuple(parameter.shape)}; "
                f"give the data one of that kind, or start afresh after `del model.{LEARNED_OPERATOR}`"
            )
    for name, parameter in parameters.items():
        parameter.detach().copy_(learned[name])
    rank_zero_info(f"The data's operator takes the {', '.join(parameters)} that the model has learned")


def require_gradients(model: nn.Module, data: TaskData, losses: Tensor) -> None:
    """Raise an error if the data's operator has parameters to train, and the loss depends on none of them."""
    operator = data.get_operator()
    trained = set() if operator is None else {own for own in operator.parameters() if own.requires_grad}
    if trained and trained.isdisjoint(find_leaves([losses])):
        raise ValueError(
            f"the loss has no gradient in the operator's parameters, since the {type(model).__name__} does not use "
            "them; have it multiply by the mask or apply the operator, or call requires_grad_(False) on that"
        )
