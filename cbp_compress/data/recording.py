"""Saves the calls that a program makes to onnxruntime, for --data. It needs no torch."""

import hashlib
import re
import threading
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, whole_file


def _folder_name(session: Any) -> str:
    """The model file's. One that was loaded from bytes is known by its inputs and outputs."""
    ends = repr([(x.name, x.shape) for x in (*session.get_inputs(), *session.get_outputs())])
    name = Path(session._model_path).stem if session._model_path else hashlib.sha256(ends.encode()).hexdigest()[:8]
    return re.sub(r"^\.+", "", name) or "model"


def _save(path: Path, feed: Mapping[str, Any]) -> None:
    """numpy.savez would take an input named `file` for its own argument."""
    with whole_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, x in feed.items():
            array = x.numpy() if isinstance(x, onnxruntime.OrtValue) else np.asarray(x)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array.astype(str) if array.dtype == object else array)


@contextmanager
def record(folder: StrPath) -> Iterator[None]:
    """Within it, each `InferenceSession.run` is saved as FOLDER/MODEL/NUMBER.npz, after the calls that are there."""
    kind, counts, lock = onnxruntime.InferenceSession, dict[Path, int](), threading.Lock()
    run, own = kind.run, vars(kind).get("run")

    def run_and_save(session: Any, output_names: Any, input_feed: Mapping[str, Any], run_options: Any = None) -> Any:
        outputs, place = run(session, output_names, input_feed, run_options), Path(folder, _folder_name(session))
        with lock:
            if place not in counts:
                counts[place] = max((int(x.stem) for x in place.glob("*.npz") if x.stem.isdecimal()), default=0)
            counts[place] += 1
            _save(place / f"{counts[place]:07}.npz", input_feed)
        return outputs

    kind.run = run_and_save
    try:
        yield
    finally:
        setattr(kind, "run", own) if own else delattr(kind, "run")
    if not counts:
        raise InputError(
            "No call of InferenceSession.run was made in this process, so nothing was recorded. Save each call's "
            "inputs with numpy.savez instead."
        )
