"""Telling an architecture from its keys and shapes."""

import math
import re

from cbp_compress.errors import InputError
from cbp_compress.models import catalogue
from cbp_compress.models.draft import draft_factory
from cbp_compress.models.layouts import State, from_mmpretrain, with_plain_weights
from cbp_compress.models.weights import describe, faults

# Keys that give a family away, so that only its members need to be built.
_FAMILIES = {
    r"layer\d\.\d+\.conv1\.weight": "resne|wide_resnet|cifar_resnet",
    r"^0\.4\.0\.conv1\.weight(?s:.*)^1\.8\.weight": "fastai_",
    r"features\.denseblock": "densenet",
    r"inception\d": "googlenet$",
    r"Mixed_\d": "inception_v3$",
    r"trunk_output\.": "regnet",
    r"stage\d\.\d+\.branch": "shufflenet",
    r"features\.\d+\.squeeze\.": "squeezenet",
    r"features\.\d\.\d+\.layer_scale": "convnext",
    r"encoder\.layers\.encoder_layer": "vit",
    r"features\.\d\.\d+\.attn\.": "swin",
    r"layers\.\d+\.\d+\.layers\.": "mnasnet",
    r"blocks\.\d\.layers\.\d+\.layers\.MBconv": "maxvit",
    r"features\.\d+\.conv\.": "mobilenet_v2",
    r"features\.\d+\.block\.": "mobilenet_v3",
    r"features\.\d\.\d+\.block\.": "efficientnet",
    r"features\.\d+\.weight": "alexnet|vgg",
    r"features\.\d\.0\.weight": "demo_net",
}
_AUXILIARY = ("aux1.", "aux2.", "AuxLogits.")
_OTHER_NETWORK = (
    "If only part of it is the network, pick that with --key PREFIX. "
    "For a network of your own, give --arch file.py:factory or --arch package.module:factory. "
    "Or export it to ONNX, and give that file."
)


class NeedsFactory(InputError):
    """Carries the text of a factory file for the user to check."""

    def __init__(self, message: str, draft: str) -> None:
        super().__init__(message)
        self.draft = draft


def without_auxiliary_heads(state: State) -> State:
    return {key: tensor for key, tensor in state.items() if not key.startswith(_AUXILIARY)}


def _published_size(name: str) -> int:
    weights = catalogue.published(name)
    return int(weights[0].meta["num_params"]) if weights else 0


def _candidates(state: State) -> list[str]:
    """The members of the families that the keys point to, the nearest in size first."""
    keys = "\n".join(state)
    families = [family for marker, family in _FAMILIES.items() if re.search(rf"(^|\.){marker}", keys, re.M)]
    size = sum(tensor.numel() for tensor in state.values())
    members = [name for name in catalogue.names() if any(re.match(family, name) for family in families)]
    # Ours have no published size. They are quick to build, so they stand among the near ones.
    return sorted(members, key=lambda name: abs(math.log((_published_size(name) or 1.1 * size) / size)))


def recognise(state: State) -> str:
    state = with_plain_weights(state)
    state = without_auxiliary_heads(from_mmpretrain(state) or state)
    fits: list[str] = []
    misses = {}
    for name in _candidates(state):
        # Two architectures with the same keys and shapes have the same size.
        if fits and _published_size(name) != _published_size(fits[0]):
            continue
        own = catalogue.respelled(name, state)[0]
        if found := faults(catalogue.build(name, own)[0], own):
            misses[name] = found
        else:
            fits.append(name)
    if len(fits) > 1:
        raise InputError(f"The checkpoint fits {' and '.join(fits)} alike. Say which with --arch.")
    if fits:
        return fits[0]
    if drafted := draft_factory(state, _candidates):
        raise NeedsFactory(
            f"The checkpoint is a {drafted[0]} under a head of its own, whose activations a state dict does not show.",
            drafted[1],
        )

    counts = {name: sum(map(len, found.values())) for name, found in misses.items()}
    if counts and min(counts.values()) < len(state):
        nearest = min(counts, key=counts.__getitem__)
        raise InputError(
            f"The checkpoint is nearest to {nearest}, but has {describe(misses[nearest])}. {_OTHER_NETWORK}"
        )
    raise InputError(
        f"The checkpoint fits no known architecture (its first key is '{next(iter(state))}'). {_OTHER_NETWORK}"
    )
