"""A pretend GPU, which computes on the CPU but is as strict as CUDA, and counts what it costs.

It refuses tensors and random generators of the wrong device. Its CUDA graphs refuse a wait, an
upload or a draw, and replay on the very storage that they captured. It knows nothing of time or of
memory. Importing this changes torch for good, so it needs a process of its own.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
torch._C._set_only_lift_cpu_tensors(True)  # a literal then shows as the upload that it is
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE, HOST, HostGenerator = torch.device("pretend", 0), torch.device("cpu"), torch.Generator

SIZED_BY_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
CHECKED_ON_THE_HOST = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_matrix_exp"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FILLING = {"fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}


class Remote(torch.Tensor):
    """A tensor on the device. Its numbers are in `local`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = local.shape, local.stride(), local.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=local.dtype, device=DEVICE)
        tensor.local = local
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError("the pretend GPU is switched off")

    def numpy(self):
        raise TypeError("a tensor on a GPU must be copied to the host first")

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, form):
        return format(self.detach().cpu(), form)

    def __repr__(self):
        return f"Remote({self.local!r})"

    def __deepcopy__(self, memo):
        other = self.detach().clone().requires_grad_(self.requires_grad)
        vars(other).update(vars(self), local=other.local)
        return other


class RemoteGenerator(HostGenerator):
    device, streams = DEVICE, {}

    def __new__(cls, device="cpu"):
        return super().__new__(cls) if torch.device(device).type != "cpu" else HostGenerator()

    def __init__(self, device):
        self.streams[self._cdata] = self


class Graph:
    def __init__(self):
        self.kernels = []

    def replay(self):
        Card.current.counts["launches"] += 1
        with torch._C._DisableTorchDispatch():
            for op, args, kwargs, results in self.kernels:
                for old, new in zip(results, tensors_in(op(*args, **kwargs)), strict=True):
                    old.copy_(new)


class Card(TorchDispatchMode):
    """Within `with Card() as card`, `card.counts` has the launches, the waits and the uploads."""

    current = None
    _should_skip_dynamo = classmethod(lambda cls: False)

    def __enter__(self):
        Card.current, self.counts, self._graph, self._sync_mode = self, Counter(), None, 0
        stream = SimpleNamespace(wait_stream=lambda other: None)
        self._patches = ExitStack()
        self._patches.enter_context(patch("torch.Generator", RemoteGenerator))
        cuda = patch.multiple(
            torch.cuda,
            CUDAGraph=Graph,
            graph=self._capturing,
            Stream=lambda: stream,
            current_stream=lambda: stream,
            stream=nullcontext,
            device=nullcontext,
            get_sync_debug_mode=lambda: self._sync_mode,
            set_sync_debug_mode=lambda mode: setattr(self, "_sync_mode", mode),
        )
        self._patches.enter_context(cuda)
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    @contextmanager
    def _capturing(self, graph, stream, capture_error_mode):
        self._graph = graph
        try:
            yield
        finally:
            self._graph = None
        with torch._C._DisableTorchDispatch():  # a real capture computes nothing
            for *_, results in graph.kernels:
                for result in results:
                    result.zero_()

    def wait(self, kind="waits"):
        if self._graph or self._sync_mode:
            raise RuntimeError(f"{kind} are not permitted here")
        self.counts[kind] += 1

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs, remote, near = op.overloadpacket.__name__, kwargs or {}, [], []
        plain = localised(args, remote, near)
        options = dict(zip(kwargs, localised(kwargs.values(), remote, near), strict=True))
        asked, generator = options.get("device"), options.get("generator")
        there = asked.type != "cpu" if asked else bool(remote)
        if generator and (generator._cdata in RemoteGenerator.streams) != there:
            raise RuntimeError(f"{name}: the generator is on another device")
        if not (there or remote):
            return op(*args, **kwargs)
        if generator and self._graph:
            raise RuntimeError("a graph would repeat these random numbers")

        if name in ("_to_copy", "copy_") and (near or not there):
            there = isinstance(args[0], Remote) if name == "copy_" else there
            self.wait("uploads" if there else "waits")
        else:
            self._check(op, name, args, near if remote else [])
        options |= {"device": HOST} if asked else {}
        result = op(*plain, **options)

        if not (op.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in op.tags):
            self.counts["launches"] += "empty" not in name and not self._graph
            self.counts["float64"] += any(x.dtype == torch.float64 for x in remote)
            if self._graph:
                self._graph.kernels.append((op, plain, options, tensors_in(result)))
        if op._schema.is_mutable:
            written = {id(x.local): reshaped(x) for x in remote}
            return tree_map_only(torch.Tensor, lambda x: written.get(id(x), x), result)
        if not there:
            return result
        if isinstance(result, torch.Tensor):
            return Remote(result)
        return tree_map_only(torch.Tensor, Remote, result)

    def _check(self, op, name, args, strays):
        if name in INDEXING and isinstance(args[0], Remote):
            indices = tensors_in(args[1])
            if not all(isinstance(x, Remote) for x in indices):
                self.wait("uploads")
            if any(x.dtype == torch.bool for x in indices):
                self.wait()
            strays = [x for x in strays if x.ndim and not any(x is each for each in indices)]
        elif name in CHECKED_ON_THE_HOST or SIZED_BY_VALUES.intersection(op.tags):
            self.wait()
        # Only arithmetic takes a host's tensor, and only a single number.
        if name in FILLING or (torch.Tag.pointwise in op.tags and "clamp" not in name):
            strays = [x for x in strays if x.ndim or (op._schema.is_mutable and x is args[0])]
        if strays:
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")


def localised(values, remote, near):
    """With their numbers in place of the device's tensors. It lists those, and the host's."""
    found = []
    for value in values:
        if isinstance(value, Remote):
            remote.append(value)
            value = value.local
        elif isinstance(value, torch.Tensor):
            near.append(value)
        elif type(value) in (list, tuple):
            value = localised(value, remote, near)
        found.append(value)
    return found


def tensors_in(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


def reshaped(tensor):
    """After an operation such as `unsqueeze_`."""
    if (tensor.shape, tensor.stride()) != (tensor.local.shape, tensor.local.stride()):
        with torch._C._DisableTorchDispatch():
            tensor.data = Remote(tensor.local)
    return tensor


def _read(tensor):
    """`torch.tensor([x, y])` reads x and y by a way that no mode sees."""
    Card.current.wait()
    return tensor.local.item()


_library = torch.library.Library("aten", "IMPL")
_library.impl("_local_scalar_dense", _read, "PrivateUse1")
