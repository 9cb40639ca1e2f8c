"""Building the user's own network from `file.py:factory` or `package.module:factory`."""

import importlib
import importlib.util
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from torch import nn

from cbp_compress.errors import InputError, first_line, suggest
from cbp_compress.files import read_bytes
from cbp_compress.models.layouts import State
from cbp_compress.models.weights import plain_keys


def _import(source: str) -> ModuleType:
    is_file = source.endswith(".py")
    # As when Python runs a script or a module, its neighbours can be imported.
    folder = str(Path(source).resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    if not is_file:
        return importlib.import_module(source)
    read_bytes(Path(source), 0)
    spec = importlib.util.spec_from_file_location(f"_cbp_arch_{Path(source).stem}", source)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build_from_factory(arch: str, state: State) -> nn.Module:
    source, _, name = arch.rpartition(":")
    try:
        module = _import(source)
        if not hasattr(module, name):
            raise InputError(f"{source} has no '{name}'.{suggest(name, dir(module))} Check --arch.")
        factory = getattr(module, name)
        model = factory()
    except InputError:
        raise
    except Exception as error:  # the user's code can raise anything
        raise InputError(
            f"--arch {arch} failed ({first_line(error)}). It must name a function or class "
            "that builds the network when it is called without arguments."
        ) from error
    if not isinstance(model, nn.Module):
        raise InputError(f"--arch {arch} returned a {type(model).__name__}. It must return a torch.nn.Module.")

    own = model.state_dict()
    pairs = [(own[key], state[plain]) for key, plain in plain_keys(own).items() if plain in state]
    counts = {len(given) for built, given in pairs if given.ndim and built.shape != given.shape}
    if len(counts) == 1:
        # timm's and torchvision's builders take a class count. If this one does not, the shapes get reported.
        with suppress(TypeError):
            model = factory(num_classes=counts.pop())
    assert isinstance(model, nn.Module)
    return model
