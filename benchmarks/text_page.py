"""MiniLM's web export beside transformers.js and onnxruntime-web, with the int8 model that is published for them.

npm install --prefix runs/runtime onnxruntime-web @huggingface/transformers
python benchmarks/text_page.py RUN/web runs/runtime
"""

import argparse
import gzip
import os
import queue
import shutil
import subprocess
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median

from huggingface_hub import hf_hub_download

THEIR_FILES = ("onnx/model_quantized.onnx", "tokenizer.json", "tokenizer_config.json", "config.json")
PAGES = {
    "cbp.js": """import { load } from "./web/cbp.js";
await (await load("web/model.cbp")).embed("a sentence");""",
    # With the smallest of onnxruntime's builds.
    "transformers.js": """
import { env, pipeline } from "./node_modules/@huggingface/transformers/dist/transformers.min.js";
Object.assign(env, { allowRemoteModels: false, allowLocalModels: true, localModelPath: "/", useBrowserCache: false });
const base = location.origin + "/node_modules/onnxruntime-web/dist/ort-wasm-simd-threaded";
env.backends.onnx.wasm.wasmPaths = { mjs: base + ".mjs", wasm: base + ".wasm" };
await (await pipeline("feature-extraction", "theirs", { dtype: "q8" }))("a sentence", { pooling: "mean" });""",
}
IN_NODE = """
import { readFileSync } from "node:fs";
import * as ort from "onnxruntime-web";
import { load } from "./web/cbp.js";

ort.env.wasm.numThreads = 1;
const ours = await load("web/model.cbp");
const theirs = await ort.InferenceSession.create(readFileSync("theirs/onnx/model_quantized.onnx"));
for (const length of [16, 128]) {
  const all = (value) => Array.from({ length }, (_, i) => value(i));
  const tokens = { input_ids: all((i) => 1000 + 97 * i), attention_mask: all(() => 1), token_type_ids: all(() => 0) };
  const tensor = (values) => new ort.Tensor(BigInt64Array.from(values, BigInt), [1, length]);
  const feeds = Object.fromEntries(Object.entries(tokens).map(([name, values]) => [name, tensor(values)]));
  const runs = [() => ours.run(tokens), () => theirs.run(feeds)], times = [[], []];
  for (let turn = 0; turn < 31; turn++)
    for (const [n, run] of runs.entries()) {
      const began = performance.now();
      await run();
      times[n].push(performance.now() - began);
    }
  const [a, b] = times.map((each) => each.sort((x, y) => x - y)[15].toFixed(1));
  console.log(`Node, ${length} tokens: cbp.js ${a} ms, onnxruntime-web ${b} ms`);
}
"""


def first_result(folder: Path, script: str) -> tuple[float, set[str]]:
    """Milliseconds from the request in a fresh browser, and the files that it took."""
    done = 'fetch("done", { method: "POST", body: performance.now() });'
    (folder / "page.html").write_text(f'<script type="module">{script}\n{done}</script>')
    answers, paths = queue.Queue(), set()

    class Handler(SimpleHTTPRequestHandler):
        def do_POST(self) -> None:
            answers.put(float(self.rfile.read(int(self.headers["Content-Length"]))))

        def log_message(self, *_: object) -> None:
            paths.add(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
            words = ["chromium", "--headless", "--no-first-run", f"--user-data-dir={profile}"]
            words += [f"--disable-{x}" for x in ("gpu", "background-networking", "component-update", "sync")]
            words += ["--no-sandbox"] * (os.geteuid() == 0) + [f"http://127.0.0.1:{server.server_port}/page.html"]
            with subprocess.Popen(words, stderr=subprocess.DEVNULL) as browser:
                try:
                    return answers.get(timeout=30), paths
                finally:
                    browser.terminate(), server.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("web", type=Path)
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    shutil.copytree(given.web, given.folder / "web", dirs_exist_ok=True)
    for name in THEIR_FILES:
        hf_hub_download("Xenova/all-MiniLM-L6-v2", name, local_dir=given.folder / "theirs")
    subprocess.run(["node", "--input-type=module", "-e", IN_NODE], cwd=given.folder, check=True)
    turns = [{name: first_result(given.folder, script) for name, script in PAGES.items()} for _ in range(5)]
    for name in PAGES:
        files = (given.folder / path.lstrip("/") for path in turns[0][name][1])
        size = sum(len(gzip.compress(path.read_bytes(), 6)) for path in files if path.is_file())
        print(f"{name}: {size:,} bytes gzipped, first result after {median(x[name][0] for x in turns):.0f} ms")


if __name__ == "__main__":
    main()
