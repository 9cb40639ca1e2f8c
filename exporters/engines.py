"""An exported file, reopened from disk to predict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, NDArray

from cbp_compress.cpus import compute_threads
from cbp_compress.data.calls import CallForm
from cbp_compress.data.outputs import as_logits
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.texts import TOKENIZER
from cbp_compress.errors import InputError, first_line
from cbp_compress.exporters.c.engine import CEngine
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.cbp_file import is_cbp, load_cbp
from cbp_compress.exporters.onnx_file import read_onnx
from cbp_compress.files import StrPath
from cbp_compress.packing.generator import Generator
from cbp_compress.packing.own_graph.runner import Runner, Session
from cbp_compress.packing.packed_model import FREE, Input, PackedModel, PackedTensor
from cbp_compress.packing.to_onnx.graph import open_session, to_onnx
from cbp_compress.packing.to_onnx.parts import network_inputs

ENGINES = ("onnxruntime", "c")


def _onnxruntime(model: bytes, path: Path, names: Sequence[str] = ()) -> Callable[..., list[Any]]:
    try:
        session = open_session(model)
    except Exception as error:  # its errors share no base class
        raise InputError(f"onnxruntime cannot load {path} ({first_line(error)}). Export it again.") from error

    names = names or [value.name for value in session.get_inputs()]

    def run(*inputs: NDArray[Any]) -> list[Any]:
        try:
            return list(session.run(None, dict(zip(names, inputs, strict=True))))
        except Exception as error:
            raise InputError(
                f"{path} does not run on these inputs ({first_line(error)}). Check their sizes and values."
            ) from error

    return run


def unpacked(model: PackedModel) -> PackedModel:
    return replace(model, tensors={name: PackedTensor.plain(t.values()) for name, t in model.tensors.items()})


def _checked(given: Any, wanted: Input) -> NDArray[Any]:
    batch = np.asarray(given)
    sizes = zip(batch.shape[1:], wanted.shape, strict=True)
    if batch.ndim != 1 + len(wanted.shape) or not batch.size or any(size not in (got, FREE) for got, size in sizes):
        raise InputError(
            f"The model takes a batch of inputs of shape {wanted.shape}, and got {batch.shape}."
            + " 0 stands for any size." * (FREE in wanted.shape)
        )
    if batch.dtype.kind == "f" and wanted.dtype != "float32":
        raise InputError(f"The model takes {wanted}, and got {batch.dtype}. Convert it with astype.")
    return np.ascontiguousarray(batch, wanted.dtype)


class Predictor:
    """Runs a .cbp file or one of our ONNX files: `Predictor(path)(inputs)`.

    `engine` is "onnxruntime", or "c" for a .cbp file where there is a compiler. That computes in 8 bits if the
    file has calibrated ranges or holds a transformer, unless `activations` is "float32".
    """

    def __init__(self, path: StrPath, engine: str = "onnxruntime", *, activations: str = "file") -> None:
        path = Path(path)
        if engine not in ENGINES:
            raise InputError(f"'{engine}' is no engine. Use {' or '.join(ENGINES)}.")
        if activations not in ("file", "float32", "int8") or (activations == "int8" and engine != "c"):
            raise InputError("activations can be 'file', 'float32', or with the C engine 'int8'.")
        self._run: Callable[..., Sequence[Any]]
        self.generator: Generator | None = None  # of a model that writes token by token
        if is_cbp(path):
            model = load_cbp(path)
            metadata, self._inputs = model.metadata, model.inputs
        elif engine == "c":
            raise InputError(f"The C engine runs .cbp files, and {path} is none. Give the run's model.cbp.")
        else:
            contents = read_onnx(path)
            metadata, self._inputs = contents.metadata, contents.inputs
        # Of a translated model, a .cbp file runs as its network, and an ONNX file as the graph that it came as.
        self._form = metadata.calls if not is_cbp(path) or model.is_own_graph else None
        if engine == "c":
            check_supported(model)
            self._run = CEngine(path, compute_threads(), activations)
        elif form := metadata.generation:
            whole = None if is_cbp(path) else onnx.load_from_string(contents.network)
            self._run = self.generator = (
                Generator.of_onnx(whole, form) if whole else Generator.of_packed(unpacked(model))
            )
            metadata = replace(metadata, inputs=tuple(network_inputs(metadata.inputs)))
            self._inputs = dict(islice(self._inputs.items(), len(metadata.inputs)))
        else:
            # A .cbp file is unpacked by numpy, so that this path checks the ONNX file's own unpacking.
            network = to_onnx(unpacked(model)).SerializeToString() if is_cbp(path) else contents.network
            self._run = self._opened(network, self._form, path)
        self.preprocessing = metadata.preprocessing
        self.classes = metadata.classes
        self.output = metadata.output
        self.metadata = metadata
        held = model.files.get(TOKENIZER) if is_cbp(path) else None
        self.tokenizer = b"".join(x for x in held if isinstance(x, bytes)).decode(errors="replace") if held else None

    @property
    def outputs(self) -> Callable[..., Sequence[NDArray[Any]]]:
        """As a task takes a model."""
        return self.generator or partial(all_outputs, self)

    def _opened(self, network: bytes, form: CallForm | None, path: Path) -> Callable[..., Sequence[Any]]:
        if form and form.batch:
            return Runner(onnx.load_from_string(network), form)
        return _onnxruntime(network, path, list(form.inputs) if form else ())

    def logits(self, inputs: ArrayLike | Mapping[str, ArrayLike], *more: ArrayLike) -> Floats:
        """One for each class, also where the model gives probabilities, or one number for two classes."""
        outputs = self(inputs, *more)
        return as_logits(outputs[0] if isinstance(outputs, tuple) else outputs, self.output)

    def __call__(self, inputs: ArrayLike | Mapping[str, ArrayLike], *more: ArrayLike) -> Any:
        """A batch of each of the model's inputs to its output, or to a tuple if it has several. Inputs that have
        names may come as one dict."""
        names = tuple(form.inputs) if (form := self._form) else self.metadata.inputs
        if isinstance(inputs, Mapping) and names:
            if lacking := [name for name in names if name not in inputs]:
                raise InputError(f"The model takes {', '.join(names)}. Give {', '.join(lacking)} too.")
            return self(*(inputs[name] for name in names))
        if 1 + len(more) != len(wanted := names if form else self._inputs.values()):
            raise InputError(f"The model takes {' and '.join(map(str, wanted))}. Give one argument each.")
        given = (inputs, *more)
        outputs = self._run(*(map(np.asarray, given) if form else map(_checked, given, self._inputs.values())))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


class Judged(Predictor):
    """Runs a model that is its own graph as the pipeline does: on runs of calls, with the float model's `steps`."""

    def __init__(self, path: Path, steps: Session | None) -> None:
        self._steps = steps
        super().__init__(path)

    def _opened(self, network: bytes, form: CallForm | None, path: Path) -> Callable[..., Sequence[Any]]:
        assert form
        return Runner(onnx.load_from_string(network), form, self._steps)

    def __call__(self, inputs: Any, *more: Any) -> Any:
        return self._run(inputs, *more)


def all_outputs(predictor: Predictor, *inputs: ArrayLike) -> list[NDArray[Any]]:
    outputs = predictor(*inputs)
    return list(outputs) if isinstance(outputs, tuple) else [outputs]
