"""Recording the tensor operations of one call, and running them again in torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


@dataclass(eq=False)
class Node:
    """One tensor of a recorded call: an input, or the result of an operation on earlier nodes."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    operation: Any = None
    # The arguments as they were passed, and all of them in the order of the operation's schema.
    call: Any = ()
    arguments: list[Any] = field(default_factory=list)
    # The dtype in which a comparison is made.
    common: Any = None
    strides: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return "input" if self.operation is None else self.operation.overloadpacket.__name__

    @property
    def sources(self) -> list["Node"]:
        return [each for each in tree_leaves(self.arguments) if isinstance(each, Node)]


class Tape(TorchDispatchMode):
    """A context in which torch runs as usual, and each operation is noted as a `Node`."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.inputs = [Node(tuple(each.shape), each.dtype, strides=each.stride()) for each in inputs]
        self.steps: list[Node] = []
        self.nodes: Any = WeakIdKeyDictionary(dict(zip(inputs, self.inputs, strict=True)))
        # False once the call has read a value, changed a tensor, or used one that is no input.
        self.is_pure = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch imports its compiler, which takes a second.
        return False

    def find(self, tensor: Tensor) -> Node | None:
        self.is_pure &= tensor in self.nodes
        return self.nodes.get(tensor)

    def __torch_dispatch__(self, operation: Any, types: Any, given: Any = (), named: Any = None) -> Any:
        named = named or {}
        if operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            # In inference mode such operations arrive whole.
            with self:
                return operation.decompose(*given, **named)
        result = operation(*given, **named)
        if operation._schema.is_mutable or not isinstance(result, Tensor):
            self.is_pure = False
            return result
        call = tree_map_only(Tensor, self.find, (given, named))
        rest = [call[1].get(each.name, each.default_value) for each in operation._schema.arguments[len(given) :]]
        node = self.nodes[result] = Node(tuple(result.shape), result.dtype, operation, call, [*call[0], *rest])
        node.common = torch.result_type(*given) if node.name in COMPARISONS else None
        self.steps.append(node)
        return result

    def replay(self, inputs: Sequence[Tensor], outputs: Sequence[Node]) -> list[Tensor]:
        """Run the recorded operations in torch on other inputs, and return the values of the nodes `outputs`."""
        values = dict(zip(self.inputs, inputs, strict=True))
        last_user = {source: node for node in self.steps for source in node.sources}
        for node in self.steps:
            given, named = tree_map_only(Node, values.__getitem__, node.call)
            values[node] = node.operation(*given, **named)
            for source in set(node.sources):
                if last_user[source] is node and source not in outputs:
                    del values[source]
        return [values[node] for node in outputs]
