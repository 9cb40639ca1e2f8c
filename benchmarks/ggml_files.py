"""Models of transformers' as the float files that llama.cpp and whisper.cpp quantize, and the weights that those make
of them."""

import json
import struct
from functools import reduce
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from transformers.convert_slow_tokenizer import bytes_to_unicode

_WHISPER_MAGIC = 0x67676D6C
_WHISPER_SIZES = (
    "vocab_size max_source_positions d_model encoder_attention_heads encoder_layers "
    "max_target_positions d_model decoder_attention_heads decoder_layers num_mel_bins"
)
# From transformers' names to those of OpenAI's checkpoints, in this order.
_WHISPER_NAMES = {
    "layers": "blocks",
    "self_attn_layer_norm": "attn_ln",
    "encoder_attn_layer_norm": "cross_attn_ln",
    "final_layer_norm": "mlp_ln",
    "encoder.layer_norm": "encoder.ln_post",
    "decoder.layer_norm": "decoder.ln",
    "self_attn": "attn",
    "encoder_attn": "cross_attn",
    "embed_positions.weight": "positional_embedding",
    "embed_tokens": "token_embedding",
    **{"q_proj": "query", "k_proj": "key", "v_proj": "value", "out_proj": "out", "fc1": "mlp.0", "fc2": "mlp.2"},
}


def _whisper_name(key: str) -> str:
    return reduce(lambda text, pair: text.replace(*pair), _WHISPER_NAMES.items(), key)


def write_whisper(model: Any, processor: Any, path: Path) -> int:
    """Returns where its tensors begin."""
    filters, signs = processor.feature_extractor.mel_filters.T, {y: x for x, y in bytes_to_unicode().items()}
    tokens = processor.tokenizer.convert_ids_to_tokens(range(model.config.eos_token_id))
    with path.open("wb") as file:
        sizes = (getattr(model.config, name) for name in _WHISPER_SIZES.split())
        file.write(struct.pack("<14i", _WHISPER_MAGIC, *sizes, 1, *filters.shape) + filters.astype("<f4").tobytes())
        file.write(struct.pack("<i", len(tokens)))
        file.writelines(struct.pack("<i", len(token)) + bytes(map(signs.get, token)) for token in tokens)
        start = file.tell()
        for key, tensor in model.model.state_dict().items():
            name = _whisper_name(key)
            x, is_half = tensor.numpy(), tensor.ndim > 1 and "positional" not in name
            x = x[:, None] if "conv" in name and not is_half else x
            file.write(struct.pack(f"<{3 + x.ndim}i", x.ndim, len(name), is_half, *x.shape[::-1]) + name.encode())
            file.write(x.astype("<f2" if is_half else "<f4").tobytes())
    return start


def read_whisper(model: Any, path: Path, start: int) -> None:
    """Gives the model the file's weights."""
    tensors = {_whisper_name(key): x for key, x in model.model.state_dict().items()}
    with path.open("rb") as file:
        file.seek(start)
        while head := file.read(12):
            axes, length, kind = struct.unpack("<3i", head)
            x, kind = tensors[file.read(4 * axes + length)[4 * axes :].decode()], gguf.GGMLQuantizationType(kind)
            block, size = gguf.GGML_QUANT_SIZES[kind]
            stored = np.frombuffer(file.read(x.numel() // block * size), np.uint8)
            x.copy_(torch.tensor(gguf.dequantize(stored, kind)).view_as(x))


def _llama_tensors(model: Any) -> dict[str, tuple[torch.Tensor, torch.Tensor]]:
    """Under llama.cpp's names, each with the order of its rows there: a head's two halves are interleaved."""
    names, found = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, model.config.num_hidden_layers), {}
    for key, x in model.named_parameters():
        order = torch.arange(len(x))
        if "q_proj" in key or "k_proj" in key:
            order = order.view(-1, 2, model.config.head_dim // 2).transpose(1, 2).flatten()
        found[names.get_name(key, try_suffixes=(".weight",))] = x.detach(), order
    return found


def write_llama(model: Any, tokenizer: Any, path: Path) -> None:
    config, writer = model.config, gguf.GGUFWriter(path, "llama")
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokenizer.convert_ids_to_tokens(range(config.vocab_size)))
    writer.add_token_merges(list(map(" ".join, json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"])))
    writer.add_add_bos_token(False)
    for name, (x, order) in _llama_tensors(model).items():
        writer.add_tensor(name, x[order].numpy().astype(np.float16 if x.ndim > 1 else np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def read_llama(model: Any, path: Path) -> None:
    """Gives the model the file's weights."""
    tensors = _llama_tensors(model)
    for stored in gguf.GGUFReader(path).tensors:
        x, order = tensors[stored.name]
        x[order] = torch.tensor(gguf.dequantize(stored.data, stored.tensor_type)).view_as(x)
