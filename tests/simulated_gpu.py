"""A device without a GPU behind it. It refuses what CUDA or MPS would, and counts how often the host would wait for it.

torch's spare device type gets every kernel of the CPU's, and its tensors lie in the host's memory under another label.
It cannot be taken out again, so it needs a process of its own. It tells nothing of speed, autocast or real kernels.
"""

import ctypes
import traceback
from collections import Counter
from functools import cache, partial

import torch
from torch import Tensor, UntypedStorage
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from cbp_compress import hardware

NAME = "gpu"
VIEWS = {"view", "as_strided", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_", "is_set_to"}
CHOSEN_BY_DEVICE = ("copy_", "convolution", "convolution_backward", "_linalg_check_errors")
# Their results, or their sizes, must be known to the host.
BLOCKING = {"_local_scalar_dense", "nonzero", "equal", "bincount", "masked_select", "_unique2", "_linalg_eigh"}
NOT_ON_MPS = {"_linalg_eigh", "linalg_qr", "_linalg_svd", "_linalg_slogdet"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot", "convolution"}
DLPACK_SPARE, DLPACK_DEVICE_OFFSET = 12, 8


class Device:
    """What the tests set, and what they read. The counts are by the product's line."""

    like, free_memory, most_bytes = "cuda", 8 << 30, None  # beyond `most_bytes` in one result, the memory runs out
    waits, uploads = Counter(), Counter()
    libraries = ()


def is_there(x):
    return isinstance(x, Tensor) and x.device.type == NAME


def leaves_of(values):
    return [x for each in values for x in (each if type(each) in (list, tuple) else [each])]


def mapped(function, x):
    if isinstance(x, Tensor):
        return function(x)
    return type(x)([mapped(function, each) for each in x]) if isinstance(x, list | tuple) else x


def labelled(x):
    capsule, pointer = torch._C._to_dlpack(x), ctypes.pythonapi.PyCapsule_GetPointer
    pointer.restype, pointer.argtypes = ctypes.c_void_p, [ctypes.py_object, ctypes.c_char_p]
    ctypes.c_int32.from_address(pointer(capsule, b"dltensor") + DLPACK_DEVICE_OFFSET).value = DLPACK_SPARE
    return torch._C._from_dlpack(capsule)


def bytes_of(storage):
    on_host = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), torch.device("cpu"), storage.nbytes())
    return torch.empty(0, dtype=torch.uint8).set_(on_host)


def unlabelled(x):
    if not is_there(x):
        return x
    if not x.numel():
        return torch.empty(x.shape, dtype=x.dtype)
    storage = bytes_of(x.untyped_storage()).untyped_storage()
    return torch.empty(0, dtype=x.dtype).set_(storage, x.storage_offset(), x.shape, x.stride())


def product_line():
    lines = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
    return next((f"{name.rpartition('cbp_compress/')[2]}:{n}" for name, n in lines if "cbp_compress/" in name), "")


def count(name, args):
    is_upload = name == "copy_" and not is_there(args[1])
    if is_upload:
        Device.uploads[product_line()] += 1
    has_host_indices = name.startswith("index") and any(
        isinstance(x, Tensor) and x.ndim and (x.is_cpu or x.dtype == torch.bool) for x in leaves_of(args[1:2])
    )
    is_download = name == "copy_" and not is_there(args[0])
    if name in BLOCKING or is_download or has_host_indices or (is_upload and not any(args[2:])):
        Device.waits[product_line()] += 1


def refuse(name, args, kwargs):
    leaves = leaves_of([*(args[:1] + args[2:] if name in ("index", "_index_put_impl_") else args), *kwargs.values()])
    tensors = [x for x in leaves if isinstance(x, Tensor)]
    may_be_a_number = name != "cat" and not (name.endswith("_") and not is_there(tensors[0]) if tensors else False)
    if name != "copy_" and any(not is_there(x) and (x.ndim or not may_be_a_number) for x in tensors):
        raise RuntimeError(f"{name} has tensors on the device and on the host")
    if any(isinstance(x, torch.Generator) for x in leaves):
        raise RuntimeError(f"{name} has the host's generator")
    if name in PRODUCTS and not tensors[0].is_floating_point():
        raise NotImplementedError(f"{name} has no kernel for integers")
    if Device.like == "mps" and (name in NOT_ON_MPS or kwargs.get("dtype") == torch.float64):
        raise NotImplementedError(f"MPS has neither float64 nor the solvers, and {name} needs one")


@cache
def tensors_of(operator):
    return [str(argument.type) == "Tensor" for argument in operator._schema.arguments]


def kernel(operator, *args, **kwargs):
    if (name := operator._opname) in VIEWS:
        return operator.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
    if name == "resize_":
        return args[0].set_(args[0].new_empty(args[1]))
    refuse(name, args, kwargs)
    count(name, args)
    owners = {}

    def lent(x):
        host = unlabelled(x)
        owners[id(host)] = x, host
        return host

    def returned(host):
        if id(host) in owners and operator._schema.is_mutable:
            own = owners[id(host)][0]
            return own if own.shape == host.shape else own.set_(labelled(host))
        if Device.most_bytes and name in PRODUCTS and host.nbytes > Device.most_bytes:
            raise torch.OutOfMemoryError("The simulated device is out of memory.")
        return labelled(host.clone() if id(host) in owners else host)

    args, kwargs = mapped(lent, args), {key: mapped(lent, x) for key, x in kwargs.items()}
    kwargs |= {"device": "cpu"} if "device" in kwargs else {}
    # A number in a tensor's place has come unwrapped, and belongs to another overload.
    has_a_number = any(
        wanted and not isinstance(x, Tensor) for wanted, x in zip(tensors_of(operator), args, strict=False)
    )
    with torch._C._AutoDispatchBelowADInplaceOrView():
        result = (operator.overloadpacket if has_a_number else operator)(*args, **kwargs)
    return mapped(returned, result)


class Backend(_DummyBackendModule):
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))


def install():
    """`--device gpu` then names it."""
    _setup_privateuseone_for_python_backend(NAME, Backend())
    torch.autograd.set_multithreading_enabled(False)
    Device.libraries = library, rest = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    rest.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, name = full_name.partition("::")
        if space == "aten" and (
            name in CHOSEN_BY_DEVICE or torch._C._dispatch_has_kernel_for_dispatch_key(full_name, "CPU")
        ):
            packet, _, overload = name.partition(".")
            operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
            library.impl(operator, partial(kernel, operator), "PrivateUse1")

    # It has no allocator, which deepcopy, save and load would use.
    def through_the_host(method, then):
        return lambda x: then(bytes_of(x).clone()).untyped_storage() if x.device.type == NAME else method(x)

    def restored(storage, place):
        if place.startswith(NAME):
            return labelled(torch.empty(0, dtype=torch.uint8).set_(storage)).untyped_storage()

    UntypedStorage.clone = through_the_host(UntypedStorage.clone, labelled)
    UntypedStorage.cpu = through_the_host(UntypedStorage.cpu, Tensor.cpu)
    torch.serialization.register_package(0, lambda storage: None, restored)
    Tensor.pin_memory = Tensor.clone
    Tensor.is_mps = property(lambda x: Device.like == "mps" and is_there(x))

    real_device, real_memory = hardware._device, hardware.Hardware.free_memory.fget
    hardware._device = lambda name: torch.device(NAME, 0) if name == NAME else real_device(name)
    hardware.Hardware.free_memory = property(
        lambda x: int(x.memory_share * Device.free_memory) if x.device.type == NAME else real_memory(x)
    )
