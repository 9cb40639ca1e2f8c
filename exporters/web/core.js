// Runs a .cbp model in a page, a worker or Node. cbp.d.ts has the types.

async function bytesOf(source, read = (response) => response.arrayBuffer()) {
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  if (source instanceof ArrayBuffer) return new Uint8Array(source);
  if (typeof source !== "string" && !(source instanceof URL)) throw new TypeError("Give the file's bytes, or its URL.");
  if (globalThis.process?.versions?.node && !/^(https?|data|blob):/.test(source)) {
    // A name that no bundler can work out, or it would look for the module in a browser's build too.
    const { readFile } = await import(/* webpackIgnore: true */ /* @vite-ignore */ ["node", "fs/promises"].join(":"));
    return readFile(/^file:/.test(source) ? new URL(source) : source);
  }
  const response = await fetch(source);
  if (!response.ok) throw new Error(`${source} could not be fetched: status ${response.status}.`);
  return new Uint8Array(await read(response));
}

function probabilities(outputs, kind) {
  if (outputs.length === 1) {
    const second = kind === "logits" ? 1 / (1 + Math.exp(-outputs[0])) : outputs[0];
    return [1 - second, second];
  }
  if (kind !== "logits") return [...outputs];
  const most = outputs.reduce((a, b) => Math.max(a, b));
  const odds = Array.from(outputs, (x) => Math.exp(x - most)), total = odds.reduce((a, b) => a + b);
  return odds.map((x) => x / total);
}

const ranked = (outputs, about, top) =>
  probabilities(outputs, about.output ?? "logits")
    .map((probability, index) => ({ index, name: about.classes[index] ?? String(index), probability }))
    .sort((a, b) => b.probability - a.probability)
    .slice(0, top);

function textAt(c, at) {
  const text = new Uint8Array(c.memory.buffer, at);
  return new TextDecoder().decode(text.subarray(0, text.indexOf(0)));
}

function held(pointer) {
  if (!pointer) throw new Error("There is not enough memory for the model.");
  return pointer >>> 0;
}

// The runtime's functions, the model in it, and the file's metadata.
async function opened(source, { activations, wasm = new URL("cbp.wasm", import.meta.url) }, read) {
  const mode = [undefined, "float32", "int8"].indexOf(activations);
  if (mode < 0) throw new TypeError('activations can be "float32" or "int8".');
  // The runtime gives up by throwing, so each model has an instance of its own, which goes when the model does.
  const fail = (at) => {
    throw new Error(`The model cannot be opened: ${textAt(c, at)}.`);
  };
  const started = bytesOf(wasm).then((code) => WebAssembly.instantiate(code, { cbp: { fail } }));
  const [file, { instance }] = await Promise.all([bytesOf(source, read), started]);
  const c = instance.exports;
  c._initialize?.();
  const copy = held(c.malloc(file.length + 1));
  new Uint8Array(c.memory.buffer).set(file, copy);
  const model = held(c.cbp_web_open(copy, file.length, mode));
  c.free(copy);

  const header = new DataView(file.buffer, file.byteOffset), start = 32 + header.getUint32(24, true);
  try {
    return [c, model, JSON.parse(new TextDecoder().decode(file.subarray(start, start + header.getUint32(28, true))))];
  } catch (cause) {
    throw new Error("The model cannot be opened: its metadata is damaged; copy or export it again.", { cause });
  }
}
