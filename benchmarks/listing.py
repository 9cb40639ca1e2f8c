"""Start-up time and memory on 1.3 million file names: links to one image, in 1000 class folders.

python benchmarks/listing.py runs/names
"""

import os
import re
import sys
import time
from pathlib import Path

from PIL import Image

from cbp_compress import Preprocessing
from cbp_compress.data.batches import Batches
from cbp_compress.data.classes import imagenet_ids
from cbp_compress.data.folders.splits import Data
from cbp_compress.progress import silent


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def main(root: Path) -> None:
    for name in imagenet_ids():
        if not (folder := root / name).exists():
            folder.mkdir(parents=True)
            Image.new("RGB", (64, 64)).save(first := folder / f"{name}_0.JPEG")
            for number in range(1, 1300):
                os.link(first, folder / f"{name}_{number}.JPEG")

    before, began = megabytes("VmRSS"), time.perf_counter()
    data = Data.find(root, None, silent, training=True)
    data.fingerprint()
    splits = data.for_training(1000, (), 0, silent)
    Batches(splits.train, Preprocessing(), 2).cached(silent)[0][0]
    seconds, added = time.perf_counter() - began, megabytes("VmHWM") - before
    print(
        f"{len(splits.train) + len(splits.val)} names: {seconds:.1f} s to the first batch, {added:.0f} MB at the peak"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
