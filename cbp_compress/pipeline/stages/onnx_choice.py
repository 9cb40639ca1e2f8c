"""The load stage's way with an ONNX file. It is translated to torch where that gives onnxruntime's very results, since
the passes with gradients need that. Any other file is its own graph, and onnxruntime alone runs it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cbp_compress.data.folders.array_files import LABELS, ArrayData
from cbp_compress.data.folders.call_files import CallData
from cbp_compress.data.folders.splits import Splits
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.sources.calls import EXAMPLE_CALLS, CallSource
from cbp_compress.data.sources.source import Source
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.models.from_onnx.convert import Untranslatable, convert
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.from_onnx.own_graph import as_own_graph, form_of, session_of, states_in
from cbp_compress.models.from_onnx.reading import OnnxFile, read_onnx_file
from cbp_compress.models.from_onnx.stated import stated_by, stated_rate
from cbp_compress.models.loading import FloatModel
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.packing.to_onnx.file import cbp_bytes
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.idle_flags import ONNX, OWN_GRAPH
from cbp_compress.pipeline.stages.source_choice import source_for_onnx, takes_pixels
from cbp_compress.pipeline.torch_models import example_for, single_items
from cbp_compress.progress import silent
from cbp_compress.quantize.tapped.weighing import needing_float

_LARGEST_CALL = 64 << 20  # bytes: a larger file that is made of items is not tried as one call
_ITEMS_FOR_BRANCHES, _ITEMS_FOR_INT8 = 256, 4


def _call_source(file: OnnxFile, data: CallData) -> CallSource:
    """Raises InputError unless the model runs on the files as they are."""
    session, calls = session_of(file), data.train or data.rest
    source = CallSource(form := form_of(file, first := calls[0].read()))
    if data.no_items_because and set(LABELS) & first.keys() - form.inputs.keys():  # they are meant as items
        raise InputError(data.no_items_because)
    session(next(form.calls_in(source.item([data.of(form).first()]))))
    each = (next(form.calls_in(source.item([stored]))) for stored in calls)
    return CallSource(replace(form, states=states_in(session, each))) if data.are_enough else source


def _calls_among_items(file: OnnxFile, data: ArrayData) -> CallSource | None:
    """Files whose arrays share their first axis may be either."""
    first = (data.calls.train or data.calls.rest)[0].source
    has_labels = data.has_labels and set(LABELS).isdisjoint(file.inputs)
    with suppress(InputError):
        if not has_labels and not (isinstance(first, Path) and first.stat().st_size > _LARGEST_CALL):
            return _call_source(file, data.calls)
    return None


def _translated(context: Context, file: OnnxFile, source: Source, channels_last: bool) -> OnnxNetwork:
    try:
        network = convert(file, example_for(source), context.report, channels_last)
    except Untranslatable:
        raise
    except Exception as error:  # torch, onnx and onnxruntime share no base class
        raise Untranslatable(first_line(error)) from error
    context.store.write("network.bin", cbp_bytes(network))
    return OnnxNetwork(network)


def _own_graph(
    context: Context, file: OnnxFile, source: Source, channels_last: bool
) -> tuple[OwnGraph, Source, list[str]]:
    """With notes on what is not fitted."""
    if context.has_ranks or context.config.device not in ("auto", "cpu"):
        raise InputError(
            "onnxruntime alone runs this model, in one process on the CPU. Leave torchrun and --device out."
        )
    items = source.taken(context.data()).for_training(0, (), context.config.seed, silent).train
    if isinstance(source, CallSource):
        source = replace(source, sample=source.item(items.items[len(items) // 2][:EXAMPLE_CALLS]))
        context.store.write_arrays("example.npz", {f"input{n}": x for n, x in enumerate(source.sample)})
        form, shape = source.form, ()
        for name, output in form.states.items():
            context.report(f"'{name}' is '{output}' of the call before, so the model is judged on its own state.")
    else:
        form = replace(form_of(file), batch=file.batch or 1, channels_last=channels_last)
        shape = source.example()[0].shape[1:]
    some_items = ([x.numpy() for x in item] for item in single_items(source, items, _ITEMS_FOR_BRANCHES))
    network, left = as_own_graph(file, form, shape, some_items, context.report)
    notes, model = [], OwnGraph(network)
    for why in sorted({why for _, why in left.values()}):
        counts = {name: count for name, (count, own) in left.items() if own == why}
        names = some(sorted(counts, key=lambda name: -counts[name]))
        notes.append(f"{sum(counts.values()):,} numbers stay float, since they are {why}: {names}.")
    if unreached := model.form.unreached:
        notes.append(
            f"No call took the branch with {some(map(layer_name, unreached))}. Those layers keep 8 bits a weight, and "
            "the verdict does not cover them. Add such calls if your program makes any."
        )
    return model, source, notes


def onnx_model_and_source(context: Context, path: Path) -> tuple[FloatModel, Source]:
    stated = stated_by(file := read_onnx_file(path), context.report)
    session_of(file)
    if not context.config.data:
        raise InputError(
            f"{path} does not say what its inputs are like. Give some with --data: a folder of images, or .npz files "
            f"with arrays named {some(file.inputs, 6)}."
        )
    data, channels_last, notes = context.data(), False, list[str]()
    calls = _calls_among_items(file, data) if isinstance(data, ArrayData) else None
    source: Source | None = _call_source(file, data) if isinstance(data, CallData) else calls
    module: OnnxNetwork | OwnGraph
    try:
        if isinstance(source, CallSource) and (source.form.states or not calls or not file.takes_batches):
            raise Untranslatable("it carries a state" if source.form.states else "its inputs are no batches of items")
        try:
            source, channels_last = source_for_onnx(context, file, stated)
        except InputError as error:
            raise Untranslatable("its inputs are no batches of items") if calls else error from None
        module, arch = _translated(context, file, source, channels_last), ONNX
        context.report(f"Architecture: {ONNX}. Torch gives onnxruntime's results, so the fit has gradients.")
    except Untranslatable as reason:
        context.report(f"Architecture: {OWN_GRAPH}. The fit has no gradients, since {reason}.")
        source = calls if calls and isinstance(data, ArrayData) and data.calls.are_enough else source
        assert source
        (module, source, notes), arch = _own_graph(context, file, source, channels_last), OWN_GRAPH
    for note in notes:
        context.report(note)
    loaded = FloatModel(module.eval(), arch, Preprocessing(), stated.view is None, stated.classes, notes=tuple(notes))
    loaded = replace(loaded, is_multi_label=stated.is_multi_label, rate=stated_rate(file))
    return replace(loaded, knows_scaling=takes_pixels(file), own_names=module.metadata), source


def with_what_stays_float(context: Context, model: OwnGraph, splits: Splits) -> tuple[OwnGraph, list[str]]:
    items = list(single_items(context.source, splits.train, _ITEMS_FOR_INT8))
    keys = needing_float(model, items, context.task.loss())
    if not keys or len(keys) == len(model.metadata.layers):
        return model, []
    count = sum(model.get_parameter(key).numel() for key in keys)
    context.report(
        note := f"{count:,} weights stay float, since even 8 bits would harm them: {some(map(layer_name, keys))}."
    )
    return model.keeping_float(keys), [note]
