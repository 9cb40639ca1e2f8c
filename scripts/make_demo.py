"""Make the demo's checkpoint and its sample of Fashion-MNIST.

apt-get install dataset-fashion-mnist
python scripts/make_demo.py /usr/share/datasets/fashion-mnist
"""

import gzip
import struct
import sys
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import save_file

from cbp_compress.data.batches import Batches
from cbp_compress.data.folders.splits import Data
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.demo import FOLDER
from cbp_compress.hardware import find_hardware
from cbp_compress.models.catalogue import DEMO_INPUT
from cbp_compress.models.networks import DemoNet
from cbp_compress.pipeline.torch_models import example_for
from cbp_compress.progress import silent

EPOCHS, BATCH_SIZE = 4, 128


def write_idx(name: str, values: NDArray[np.uint8]) -> None:
    header = struct.pack(f">{values.ndim + 1}I", 0x800 + values.ndim, *values.shape)
    (FOLDER / f"{name}-idx{values.ndim}-ubyte.gz").write_bytes(gzip.compress(header + values.tobytes(), mtime=0))


def main(source: Path) -> None:
    splits = Data.find(source, None, silent, training=True).for_training(10, (), 0, silent)
    for name, images, count in (("train", splits.train, 4000), ("t10k", splits.val, 2000)):
        write_idx(f"{name}-images", images.items[:count, :, :, 0])
        write_idx(f"{name}-labels", images.labels[:count].astype(np.uint8))

    torch.manual_seed(0)
    hardware, steps = find_hardware("cpu"), EPOCHS * len(splits.train) // BATCH_SIZE
    model = hardware.place(DemoNet(), example_for(ImageSource(DEMO_INPUT)))
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, steps)
    batches, _ = Batches(splits.train, DEMO_INPUT, BATCH_SIZE, augment=False).cached(silent)
    for batch in batches.stream(range(steps)):
        with hardware.autocast():
            loss = torch.nn.functional.cross_entropy(model(batch.inputs), batch.labels)
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    save_file({key: t.contiguous() for key, t in model.state_dict().items()}, FOLDER / "demo_net.safetensors")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
