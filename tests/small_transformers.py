"""Tiny transformers and ConvNeXts as their libraries build them, with weights of every width, in awkward sizes."""

from dataclasses import replace

import numpy as np
import timm
import torch
import transformers
from torch import nn
from torchvision.models.convnext import CNBlockConfig, ConvNeXt

from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.schemes import CODED, NAMED
from cbp_compress.models.hub_tasks import TEXT_CLASSES, TEXT_EMBEDDING, adapt
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.packing.tighten import entropy_coded

NAMES = ("bert", "roberta", "mpnet", "dinov2", "timm", "convnext", "convnext v2", "waves")
SIZES = {"hidden_size": 42, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 160}
INPUTS = ("input_ids", "attention_mask", "token_type_ids")
LEVELS = [NAMED["binary"], NAMED["even16"], *(scheme.levels for scheme in CODED[:-1]), None]


def _texts(length, count):
    ids, mask = torch.randint(5, 50, (2, length)), torch.ones(2, length, dtype=torch.int64)
    mask[1, length // 2 + 1 :] = 0
    return (ids, mask, mask * (ids % 2))[:count]


def _built(name):
    if name == "timm":
        model = timm.models.VisionTransformer(12, 4, embed_dim=42, depth=1, num_heads=2, num_classes=7)
        return model, [(torch.randn(2, 3, 12, 12),)]
    if name == "convnext":
        model = ConvNeXt([CNBlockConfig(10, 18, 1), CNBlockConfig(18, None, 1)], layer_scale=0.5, num_classes=7)
        return model, [(torch.randn(2, 3, 36, 20),)]
    if name == "convnext v2":  # with 1x1 convolutions for its linear layers
        form = {"conv_mlp": True, "use_grn": True, "ls_init_value": None, "stem_type": "overlap", "num_classes": 7}
        return timm.models.ConvNeXt(depths=(1, 0, 0, 0), dims=(10, 18, 9, 12), **form), [(torch.randn(2, 3, 36, 64),)]
    if name == "waves":
        layers = [nn.Conv1d(2, 10, 5, 2), nn.GELU(), nn.Conv1d(10, 20, 3, padding=2, dilation=2, groups=5)]
        layers += [nn.MaxPool1d(3, 2, ceil_mode=True), nn.Conv1d(20, 6, 3), nn.AvgPool1d(3, 1, 1), nn.LayerNorm(9)]
        return nn.Sequential(*layers), [(torch.randn(2, 2, 48),)]
    if name == "dinov2":  # which resizes its positions
        config = transformers.Dinov2Config(image_size=24, patch_size=4, **SIZES)
        return transformers.AutoModel.from_config(config, attn_implementation="eager"), [(torch.randn(2, 3, 16, 12),)]
    config = transformers.AutoConfig.for_model(name, vocab_size=50, max_position_embeddings=40, **SIZES)
    auto = transformers.AutoModelForSequenceClassification if name == "roberta" else transformers.AutoModel
    count, steps = 2 + (name == "bert"), [{"kind": "Pooling", "pooling_mode": "mean"}, {"kind": "Normalize"}]
    about = {"task": TEXT_CLASSES if name == "roberta" else TEXT_EMBEDDING, "inputs": INPUTS[:count], "steps": steps}
    model = adapt(auto.from_config(config, attn_implementation="eager"), about, {})
    return model, [_texts(length, count) for length in (1, 9, 16, 37)[name != "bert" :]]


def small_transformer(name):
    """The packed model, and batches for it."""
    torch.manual_seed(0)
    model, batches = _built(name)
    for parameter in model.parameters():
        parameter.detach().add_(0.15 * torch.randn_like(parameter))
    example = batches[len(batches) // 2]
    keys = [layer.key for layer in plan_layers(model.eval(), example, "binary", [], {}, True)]
    free = [(number, 1) for number, x in enumerate(example) if not x.is_floating_point()]
    packed = try_export(model, example, keys, free)
    tensors = dict(packed.tensors)
    for number, key in enumerate(packed.metadata.layers, NAMES.index(name)):
        if levels := LEVELS[number % len(LEVELS)]:
            codes = np.abs(tensors[key].stored()[..., None] / 127 - levels).argmin(-1).astype(np.uint8)
            scales = tensors[key].scales() * (127 if len(levels) > 2 else 50)
            tensors[key] = PackedTensor.from_codes(codes, levels, scales, dense=True)
    packed = replace(packed, tensors=tensors)
    return entropy_coded(packed) if name in ("bert", "timm") else packed, [[x.numpy() for x in xs] for xs in batches]
