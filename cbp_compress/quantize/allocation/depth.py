"""What the fit does to each layer's predicted loss: it is multiplied by

    T ^ (p - ½)

where p is the share of the weights that run before the layer, and T the factor by which the positions have fallen at
the middle weight, up to a limit. Layers with many positions have rows enough to make up for the errors before them,
and the last ones have neither those rows nor any layer after them. A transformer keeps its positions, and has T = 1.
"""

from collections.abc import Sequence

import numpy as np

from cbp_compress.graph.trace import Site

# In ResNet-50, at 0.9 and 1.6 bits a weight, gradients overstate the first layers against the last some 5 to 10 times.
_MOST_TILT = 6.0


def depth_factors(sites: Sequence[Site]) -> dict[str, float]:
    """The sites are in running order."""
    if not sites:
        return {}
    positions, counts = [site.positions for site in sites], np.array([site.weight.numel() for site in sites])
    shares = (counts.cumsum() - counts / 2) / counts.sum()
    tilt = np.clip(positions[0] / positions[np.abs(shares - 0.5).argmin()], 1, _MOST_TILT)
    return {site.key: float(tilt ** (share - 0.5)) for site, share in zip(sites, shares, strict=True)}
