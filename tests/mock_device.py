"""A second device on a machine that has none. Its tensors compute on the CPU, and refuse what a GPU would.

They report the device `meta`, as torch's autograd needs a device type that it was built with.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, dict(kwargs or {}))


def _run(function, args, kwargs):
    # A GPU takes single numbers, indices and the source of a copy from the CPU, and nothing else.
    operands = args[:1] if function in (aten.copy_.default, aten.index.Tensor) else (args, kwargs)
    tensors = [leaf for leaf in tree_leaves(operands) if isinstance(leaf, torch.Tensor)]
    remote = any(isinstance(tensor, OnDevice) for tensor in tensors)
    if remote and any(not isinstance(tensor, OnDevice) and tensor.ndim for tensor in tensors):
        raise RuntimeError(f"{function} got tensors on two devices.")
    if kwargs.get("device") is not None:
        remote, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
    plain_args, plain_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
    result = function(*plain_args, **plain_kwargs)
    if tensors and plain_args and result is plain_args[0]:
        return args[0]
    return tree_map_only(torch.Tensor, OnDevice, result) if remote else result


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, dict(kwargs or {}))


class _Constructors(TorchFunctionMode):
    """These would drop their data on seeing `meta`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def mock_device():
    # As on a GPU, moving a module must keep its parameters the objects that an optimizer holds.
    swapping = torch.__future__.get_swap_module_params_on_conversion()
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        with _Constructors(), _Operations():
            yield DEVICE
    finally:
        torch.__future__.set_swap_module_params_on_conversion(swapping)
