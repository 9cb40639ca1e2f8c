"""The graph of a model that generates, under the names that transformers.js expects.

A decoder takes the keys and values of the tokens so far, and gives them back with those of the new ones. A model with
an encoder is one graph here, and is cut in two for its files, so that the encoder runs only once.
"""

from collections.abc import Iterable, Sequence

import onnx
from onnx import TensorProto, helper

from cbp_compress.packing.protos import attributes_of, copy_of, cut_down_to, put_in_order, refill, rename

MODEL, ENCODER, DECODER = (f"onnx/{name}.onnx" for name in ("model", "encoder_model", "decoder_model_merged"))
PAST, PRESENT, ENCODED = "past_key_values.", "present.", "last_hidden_state"
TOKENS, DECODER_TOKENS, USES_CACHE = "input_ids", "decoder_input_ids", "use_cache_branch"
ENCODER_STATES, ENCODER_MASK, MASK, POSITIONS = (
    "encoder_hidden_states",
    "encoder_attention_mask",
    "attention_mask",
    "position_ids",
)
BATCH = "batch_size"  # transformers.js makes the first, empty cache from this name


def cache_names(prefix: str, layers: int, side: str = "") -> list[str]:
    return [f"{prefix}{layer}.{side}{part}" for layer in range(layers) for part in ("key", "value")]


def is_of_the_encoder(output: str) -> bool:
    """Then it is computed once, and not for each token."""
    return output == ENCODED or ".encoder." in output


def network_inputs(names: Sequence[str]) -> Sequence[str]:
    """Those that the model was fitted with: the encoder's, and the tokens."""
    return names[: names.index(DECODER_TOKENS) + 1] if DECODER_TOKENS in names else names[:1]


def _floats(name: str, shape: Sequence[int | str | None] | None = None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


def _sources(graph: onnx.GraphProto, wanted: Iterable[str], given: Iterable[str] = ()) -> set[int]:
    """The places of the nodes that the wanted values come from, short of the given ones."""
    names, known, found = set(wanted), set(given), set()
    for place, node in reversed(list(enumerate(graph.node))):
        if names.intersection(node.output) - known:
            names.update(node.input)
            found.add(place)
    return found


def _keep_what_the_encoder_gave(graph: onnx.GraphProto) -> None:
    """The keys and values of cross-attention are computed for the first token, and are then taken from the cache."""
    makers = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "Identity"}
    kept = {makers[x.name]: x.name.replace(PRESENT, PAST) for x in graph.output if is_of_the_encoder(x.name)}
    once = _sources(graph, kept) - _sources(graph, (x.name for x in graph.output), kept)
    fresh = {name: f"{name}#fresh" for name in kept}
    first = helper.make_graph([graph.node[n] for n in sorted(once)], "first", [], list(map(_floats, fresh.values())))
    rename(first, fresh)
    copies = [helper.make_node("Identity", [past], [f"{name}#kept"]) for name, past in kept.items()]
    later = helper.make_graph(copies, "later", [], [_floats(node.output[0]) for node in copies])
    choice = helper.make_node("If", [USES_CACHE], list(kept), then_branch=later, else_branch=first)
    refill(graph.node, [*(node for place, node in enumerate(graph.node) if place not in once), choice])
    _, heads, _, width = next(x for x in graph.input if x.name.startswith(PAST)).type.tensor_type.shape.dim
    graph.input.extend(_floats(name, [BATCH, heads.dim_value, "encoded", width.dim_value]) for name in kept.values())
    graph.input.append(helper.make_tensor_value_info(USES_CACHE, TensorProto.BOOL, [1]))
    put_in_order(graph)


def _encoder(whole: onnx.ModelProto) -> onnx.ModelProto:
    graph = (model := copy_of(whole)).graph
    given = [x.name for x in graph.input]
    for node in (node for node in graph.node if node.op_type == "Shape" and node.input[0] in given):
        if attributes_of(node).get("end") == 1:  # the exporter takes the batch's size from any input
            node.input[0] = given[0]
    cut_down_to(graph, [ENCODED])
    return model


def _decoder(whole: onnx.ModelProto) -> onnx.ModelProto:
    graph = (model := copy_of(whole)).graph
    heard, encoded = graph.input[0], next(node.input[0] for node in graph.node if node.output[0] == ENCODED)
    for node in (node for node in graph.node if node.op_type == "Shape" and node.input[0] == heard.name):
        node.input[0] = encoded  # which has the same batch, and for a text the same length
        if "end" not in attributes_of(node):
            node.attribute.append(helper.make_attribute("end", len(heard.type.tensor_type.shape.dim)))
    graph.input.append(_floats(encoded, [BATCH, None, None]))
    cut_down_to(graph, [x.name for x in graph.output if x.name != ENCODED])
    rename(graph, names := {encoded: ENCODER_STATES, DECODER_TOKENS: TOKENS, MASK: ENCODER_MASK})
    for given in graph.input:
        given.name = names.get(given.name, given.name)
    _keep_what_the_encoder_gave(graph)
    return model


def parts_of(whole: onnx.ModelProto) -> dict[str, onnx.ModelProto]:
    """By their files' names."""
    if all(x.name != DECODER_TOKENS for x in whole.graph.input):
        return {MODEL: whole}
    parts = {ENCODER: _encoder(whole), DECODER: _decoder(whole)}
    for part in parts.values():
        del part.metadata_props[:]  # they describe the whole
    return parts
