"""A speech or language model of transformers', in the two forms that a run needs.

It is fitted as a network that gives the logits after all its tokens at once. It is exported as one that takes a cache
of keys and values too, so that it can write token by token. Both forms have the same weights under the same keys.
"""

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.models.hub_families import CTC, LANGUAGE_MODEL, SPEECH
from cbp_compress.models.hub_folder import library
from cbp_compress.models.layouts import State
from cbp_compress.models.token_tables import take_tables_apart
from cbp_compress.packing.capture import Exported
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.plain_module import bake_weights, with_forward, with_linear_layers
from cbp_compress.packing.to_onnx import parts

IN_PARTS = "is_several_blocks"  # an attribute of a module that gives several tensors, and so can be no block itself
_TIMESCALE, _STORED_ROUNDING = 10000, 1e-3  # of Whisper's positions, which some checkpoints hold in 16 bits
_PAST = 3  # tokens in the example's cache


class _Sinusoids(nn.Module):
    """Whisper's positions, which as a table would take a fortieth of its file."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.num_embeddings = count
        self.frequencies = nn.Buffer(torch.linspace(0, -math.log(_TIMESCALE), width // 2).exp())

    @property
    def weight(self) -> Tensor:
        angles = torch.arange(self.num_embeddings, device=self.frequencies.device)[:, None] * self.frequencies
        return torch.cat([angles.sin(), angles.cos()], 1)

    def forward(self, places: Tensor) -> Tensor:
        return self.weight


def untie_head(model: Any, state: State) -> None:
    """Where the checkpoint has a head of its own, though the library would tie it to the table."""
    if (head := model.get_output_embeddings()) is not None:
        stored = [
            state[k] for k, x in model.named_parameters(remove_duplicate=False) if x is head.weight and k in state
        ]
        if not all(torch.equal(stored[0], other) for other in stored[1:]):
            head.weight = nn.Parameter(head.weight.detach().clone())


def _cache(pasts: Sequence[Tensor], layers: int) -> Any:
    utilities = library("transformers.cache_utils")

    class Layer(utilities.DynamicLayer):  # type: ignore[misc,name-defined]
        """The library's own begins with a tensor of no shape, which the exporter cannot join to others."""

        def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
            if self.is_initialized:  # type: ignore[has-type]
                keys, values = torch.cat([self.keys, keys], 2), torch.cat([self.values, values], 2)  # type: ignore[has-type]
            self.keys, self.values, self.is_initialized = keys, values, True
            return keys, values

    cache = utilities.DynamicCache()
    cache.layers = [Layer() for _ in range(layers)]
    for layer, keys, values in zip(cache.layers, pasts[::2], pasts[1::2], strict=False):
        layer.update(keys, values)
    return cache


def _tensors(*caches: Any) -> list[Tensor]:
    return [x for cache in caches for layer in cache.layers for x in (layer.keys, layer.values)]


def _cache_name(model: Any) -> str:
    """The library has renamed that argument, and warns of its old name."""
    return "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"


def _forward_for(task: str, names: Sequence[str], keyword: str) -> Callable[..., Any]:
    """`names` are those of the encoder's inputs. Any inputs beyond the network's own are those of the exported form."""

    def continuing(self: nn.Module, inner: Callable[..., Any], tokens: Tensor, *more: Tensor) -> Any:
        if not more:
            return inner(tokens, attention_mask=torch.ones_like(tokens), use_cache=False).logits
        (mask, positions, *pasts), layers = more, len(more) // 2 - 1
        cache = _cache(pasts, layers)
        output = inner(tokens, attention_mask=mask, position_ids=positions, use_cache=True, **{keyword: cache})
        return output.logits, *_tensors(cache)

    def decoding(self: nn.Module, inner: Callable[..., Any], *inputs: Tensor) -> Any:
        given, pasts = dict(zip([*names, parts.DECODER_TOKENS], inputs, strict=False)), inputs[len(names) + 1 :]
        if not pasts:
            return inner(**given, use_cache=False).logits
        own, cross = _cache(pasts, len(pasts) // 2), _cache((), len(pasts) // 2)
        output = inner(**given, **{keyword: library("transformers").EncoderDecoderCache(own, cross)}, use_cache=True)
        return output.logits, *_tensors(own, cross), output.encoder_last_hidden_state

    def framewise(self: nn.Module, inner: Callable[..., Any], samples: Tensor) -> Any:
        return inner(samples).logits

    return continuing if task == LANGUAGE_MODEL else framewise if task == CTC else decoding


@torch.no_grad()
def _exported(model: Any, task: str, names: Sequence[str], example: Inputs, free_axes: Any) -> Exported:
    model.config._attn_implementation = "eager"  # the fused kind is exported with checks that slow it down
    if task == CTC:
        return Exported(model, example, free_axes)
    tokens, has_encoder = example[-1], task != LANGUAGE_MODEL
    given = dict(zip([*names, parts.DECODER_TOKENS if has_encoder else parts.TOKENS], example, strict=True))
    library_form: Any = super(model.__class__, model)
    filled = library_form.forward(**given, use_cache=True)[_cache_name(library_form)]
    pasts = [x[:, :, :_PAST].clone() for x in _tensors(filled.self_attention_cache if has_encoder else filled)]
    layers, side = len(pasts) // 2, "decoder." * has_encoder
    outputs = ["logits", *parts.cache_names(parts.PRESENT, layers, side)]
    if has_encoder:
        outputs += [*parts.cache_names(parts.PRESENT, layers, "encoder."), parts.ENCODED]
    else:
        mask = tokens.new_ones(len(tokens), _PAST + tokens.shape[1])
        given |= {parts.MASK: mask, parts.POSITIONS: mask.cumsum(1)[:, _PAST:] - 1}
    free = [*free_axes, *((n, 1) for n in range(len(example), len(given)))]
    free += [(len(given) + n, 2) for n in range(len(pasts))]
    inputs = (*given, *parts.cache_names(parts.PAST, layers, side))
    return Exported(copy.copy(model), (*given.values(), *pasts), tuple(free), inputs, tuple(outputs))


def reshaped(model: Any, task: str, names: Sequence[str], state: State | None = None) -> nn.Module:
    """In place. It computes what it did. With a `state` of this form, the model is yet to be filled with that."""
    with_linear_layers(bake_weights(model.eval()))
    if task != CTC:
        take_tables_apart(model)
    if task == SPEECH:
        table = (encoder := model.get_encoder()).embed_positions.weight
        computed, is_stored = _Sinusoids(*table.shape), state is None or not any("frequencies" in key for key in state)
        if not is_stored or (state is None and torch.allclose(computed.weight, table, rtol=0, atol=_STORED_ROUNDING)):
            encoder.embed_positions = computed
    if task in (SPEECH, CTC):  # a recording has so many frames that attention's scores would take most of the memory
        model.config._attn_implementation = "sdpa"
    for module in (module for module in model.modules() if type(module).__name__.endswith("T5Block")):
        setattr(module, IN_PARTS, True)

    def exported(self: Any, example: Inputs, free_axes: Any) -> Exported:
        return _exported(self, task, names, example, free_axes)

    return with_forward(model, _forward_for(task, names, _cache_name(model)), exported=exported)
