"""cbp.js against onnxruntime-web in Node, on one thread. It takes the models that runtime.py has made.

npm install --prefix runs/runtime onnxruntime-web
python benchmarks/web.py runs/runtime
"""

import argparse
import subprocess
from pathlib import Path

from cbp_compress.exporters import load_cbp, save_web

SCRIPT = """
import { readFileSync } from "node:fs";
import * as ort from "onnxruntime-web";
import { load } from "./web/cbp.js";

ort.env.wasm.numThreads = 1;
const image = new Float32Array(new Uint8Array(readFileSync("image.f32")).buffer), runs = {};
for (const form of ["float", "QOperator", "QDQ"]) {
  const session = await ort.InferenceSession.create(readFileSync(`resnet18-${form}.onnx`));
  runs[`onnxruntime-web ${form}`] = () => session.run({ input: new ort.Tensor(image, [1, 3, 224, 224]) });
}
for (const name of ["binary int8", "ternary int8", "shift2 int8", "binary float32"]) {
  const [scheme, activations] = name.split(" "), model = await load(`resnet18-${scheme}.cbp`, { activations });
  runs[`cbp.js ${name}`] = () => model.run(image);
}
const times = Object.fromEntries(Object.keys(runs).map((name) => [name, []]));
for (let turn = 0; turn < 11; turn++)
  for (const [name, run] of Object.entries(runs)) {
    const began = performance.now();
    await run();
    times[name].push(performance.now() - began);
  }
for (const [name, each] of Object.entries(times)) console.log(name, each.sort((a, b) => a - b)[5].toFixed(1), "ms");
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    save_web(load_cbp(folder / "resnet18-binary.cbp"), folder / "web")
    print({name: (folder / "web" / name).stat().st_size for name in ("cbp.wasm", "cbp.js")}, flush=True)
    subprocess.run(["node", "--input-type=module", "-e", SCRIPT], cwd=folder, check=True)


if __name__ == "__main__":
    main()
