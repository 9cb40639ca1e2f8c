"""A step for each column of a layer's weights, beside the one that each row has:

    y = W' (s x),    W' = W / s,    s = the geometric mean of all d / d

where d is an input channel's deviation. An error in a weight costs in proportion to d², so loud channels should get
finer steps than faint ones. A transformer's channels differ much, and lie behind GELUs and norms whose outputs are
also added to the stream, so that s can be folded into no other weight.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.packed_model import INPUT_GAIN

# They deflate to some three bits each. A wider range gains no more, and its loud columns would need more levels.
_GAINS = 0.5, 0.75, 1.0, 1.5, 2.0
_FAINTEST = 1e-3  # of the median variance, so that channels that were silent do not move the mean
_FEWEST_OUTPUTS = 64  # in a smaller layer, the gains would take more bytes than they save


def _amplify(layer: nn.Module, inputs: Inputs) -> Tensor:
    return inputs[0] * layer.get_buffer(INPUT_GAIN)


def add_input_gains(model: nn.Module) -> None:
    """In place. They are all 1 until the fit has measured the inputs."""
    for layer in model.modules():
        if isinstance(layer, nn.Linear | nn.Conv1d) and getattr(layer, "groups", 1) == 1:
            outputs, channels, *taps = layer.weight.shape
            if outputs >= _FEWEST_OUTPUTS and channels > 1:
                layer.register_buffer(INPUT_GAIN, layer.weight.new_ones(channels, *[1] * len(taps)))
                layer.register_forward_pre_hook(_amplify)


def gain_key(key: str) -> str:
    """Beside that weight's."""
    return key.removesuffix("weight") + INPUT_GAIN


def gains_for(variances: Tensor) -> Tensor:
    logarithms = -(variances.clamp_min(0) + _FAINTEST * variances.median().abs() + 1e-30).log() / 2
    choices = variances.new_tensor(_GAINS)
    return choices[((logarithms - logarithms.mean())[:, None] - choices.log()).abs().argmin(1)]


@torch.no_grad()
def with_gains(model: nn.Module, gains: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors that change, for the gains of the weights with those keys. The model's own gains are 1."""
    changed = {}
    for key, gain in gains.items():
        changed[gain_key(key)] = shaped = gain.view_as(model.get_buffer(gain_key(key)))
        changed[key] = model.get_parameter(key) / shaped
    return changed
