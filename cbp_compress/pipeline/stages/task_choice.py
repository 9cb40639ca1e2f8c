"""The load stage's choice of a task, by what the model gives."""

from typing import Any

from torch import nn

from cbp_compress.data.outputs import CLASS_KINDS, class_count
from cbp_compress.data.sources.calls import CallSource
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.errors import InputError
from cbp_compress.models.hub_tasks import IMAGE_CLASSES, TEXT_CLASSES
from cbp_compress.models.loading import FloatModel
from cbp_compress.models.output import find_output, take_output
from cbp_compress.packing.evaluation import output_names, tensors_in, try_model
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.idle_flags import OWN_GRAPH
from cbp_compress.pipeline.torch_models import example_for
from cbp_compress.progress import silent
from cbp_compress.tasks.kinds import detect, task_for
from cbp_compress.tasks.task import Signs, Task

_EVERY_OUTPUT = "all"  # of --output


def _may_be_a_classifier(context: Context, loaded: FloatModel, output: Any) -> bool:
    """A checkpoint for images is taken for one unless it gives maps. Any other model's one vector needs evidence."""
    config, given, outputs = context.config, context.caller.given, tensors_in(output)
    if loaded.task not in (IMAGE_CLASSES, TEXT_CLASSES) or loaded.text:
        return loaded.task == TEXT_CLASSES
    if isinstance(context.source, CallSource):
        return False
    if config.output:
        return config.output != _EVERY_OUTPUT
    if not loaded.own_names and isinstance(context.source, ImageSource):
        return not (config.data and all(x.shape[2:].numel() > 1 for x in outputs))
    if len(outputs) > 1 or outputs[0].ndim != 2 or not outputs[0].is_floating_point():
        return False
    width, names = outputs[0].shape[1], loaded.own_names.outputs if loaded.own_names else output_names(output)
    is_labelled = config.classes or len(loaded.classes) == width or context.data().has_labels
    if is_labelled or (names == ("logits",) and width > 1) or (given and (given.classes or given.preprocessing)):
        return True
    return find_output(loaded.module, example_for(context.source), None, silent)[1] == "probabilities"


def task_of_model(context: Context, loaded: FloatModel) -> tuple[nn.Module, str | None, Task, int]:
    """The model that gives only what counts, the name of that output, the task, and its `label_count`."""
    config, model, example = context.config, loaded.module, example_for(context.source)
    name, class_kind, width, output = None, None, 0, try_model(model, example)
    if _may_be_a_classifier(context, loaded, output):
        if loaded.own_names and len(tensors_in(output)) > 1:
            raise InputError("Every output of an ONNX file is kept, so --output has none to choose. Leave it out.")
        name, class_kind, width = find_output(model, example, None if loaded.text else config.output, context.report)
        if class_kind == "logits" and width > 1 and loaded.is_multi_label:
            class_kind = loaded.class_kind
            context.report("The model is multi-label, so each logit gets a sigmoid of its own.")
        model = model if loaded.own_names else take_output(model, name)
    shapes, values = [tuple(x.shape[1:]) for x in tensors_in(output)], [x.numpy() for x in tensors_in(output)]
    image = example[0].shape[2:] if example[0].ndim == 4 and not context.source.free_axes else ()
    is_a_stream = isinstance(context.source, CallSource) and bool(context.source.form.states)
    kind, words = detect(
        Signs(loaded.task, shapes, class_kind, [] if config.output else values, tuple(image), is_a_stream)
    )
    if words:
        context.report(f"Output: {words}")
    if config.recipe == "paper" and loaded.arch == OWN_GRAPH:
        raise InputError("onnxruntime alone runs this model, and gives no gradients. Leave --recipe out.")
    if config.recipe == "paper" and not (kind in CLASS_KINDS and isinstance(context.source, ImageSource)):
        raise InputError("The paper's recipe is for image classifiers. Leave --recipe out.")
    if not (class_kind or loaded.text or config.data):
        raise InputError("This model has no classifier to steer synthetic images. Give some images with --data.")
    task = task_for(kind)
    return model, name, task, class_count(width) if task.label_count is None else task.label_count
