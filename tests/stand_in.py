"""A stand-in for a GPU. Its tensors hold their values on the CPU, but obey a GPU's rules."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
_MAY_MIX = ("__getitem__", "__setitem__", "copy_", "__set__", "_has_compatible_shallow_copy_type")


class Generator(torch.Generator):
    device = DEVICE


def is_there(value):
    return getattr(value, "on_stand_in", False)


def marked(value, there=True):
    if isinstance(value, torch.Tensor):
        value.on_stand_in = there
    return value


def _names_it(value):
    return isinstance(value, torch.device) and value == DEVICE


class StandIn(TorchFunctionMode):
    """With `doubles` false it has no float64, as Apple's GPU has none."""

    def __init__(self, doubles=True):
        super().__init__()
        self.doubles = doubles

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = options or {}, getattr(function, "__name__", "")
        leaves = tree_leaves((arguments, options))
        tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
        there = any(map(is_there, tensors))
        if function == torch.Tensor.device.__get__:
            return DEVICE if there else torch.device("cpu")
        if name in ("numpy", "__array__") and there:
            raise TypeError("A tensor on the device cannot become an array.")
        named = [each for each in leaves if isinstance(each, torch.device)]
        if name in ("to", "cpu") or named:
            there = any(map(_names_it, named)) if named else is_there(tensors[-1]) and name != "cpu"
        elif there and name not in _MAY_MIX and any(x.ndim and not is_there(x) for x in tensors):
            raise RuntimeError(f"{name} mixes the CPU and the device.")
        elif name == "__getitem__" and there and not is_there(arguments[0]):
            raise RuntimeError("An index on the device is used on the CPU.")
        generator = options.get("generator")
        if generator is not None and isinstance(generator, Generator) != there:
            raise RuntimeError(f"{name} has a generator of another device.")
        arguments, options = tree_map(
            lambda x: torch.device("cpu") if _names_it(x) else x, (arguments, options)
        )
        result = function(*arguments, **options)
        if tensors and result is tensors[0] and is_there(result) != there and name not in _MAY_MIX:
            result = result.view_as(result)
        for each in result if isinstance(result, tuple | list) else [result]:
            if marked(each, there) is not None and there and not self.doubles:
                assert getattr(each, "dtype", None) != torch.float64, f"{name} needs float64."
        return result


def moved(network):
    for tensor in (*network.parameters(), *network.buffers()):
        marked(tensor)
    return network
