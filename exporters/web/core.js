// Runs a .cbp model in a page, a worker or Node. cbp.d.ts has the types.

const STALL_SECONDS = 30;

async function bytesOf(source, onPart) {
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  if (source instanceof ArrayBuffer) return new Uint8Array(source);
  if (typeof source !== "string" && !(source instanceof URL)) throw new TypeError("Give the file's bytes, or its URL.");
  if (globalThis.process?.versions?.node && !/^(https?|data|blob):/.test(source)) {
    // A name that no bundler can work out, or it would look for the module in a browser's build too.
    const { readFile } = await import(/* webpackIgnore: true */ /* @vite-ignore */ ["node", "fs/promises"].join(":"));
    return readFile(/^file:/.test(source) ? new URL(source) : source);
  }
  // A download that stalls would otherwise never end.
  const stalled = new AbortController();
  let timer;
  const wait = () => {
    clearTimeout(timer);
    timer = setTimeout(() => stalled.abort(new Error(`nothing came for ${STALL_SECONDS} s`)), 1000 * STALL_SECONDS);
  };
  try {
    wait();
    const response = await fetch(source, { signal: stalled.signal }), parts = [];
    if (!response.ok) throw new Error(`status ${response.status}`);
    for (let reader = response.body.getReader(), part; !(part = await reader.read()).done; wait()) {
      parts.push(part.value);
      await onPart?.(parts);
    }
    return new Uint8Array(await new Blob(parts).arrayBuffer());
  } catch (cause) {
    throw new Error(`${source} could not be fetched: ${(stalled.signal.reason ?? cause).message}.`, { cause });
  } finally {
    clearTimeout(timer);
  }
}

// A server may answer with a page of its own for a file that it lacks.
async function parsed(source, parse) {
  const bytes = await bytesOf(source);
  try {
    return await parse(bytes);
  } catch (cause) {
    throw new Error(`${nameOf(source)} cannot be read (${cause.message}). Copy it again.`, { cause });
  }
}

const nameOf = (source) => (typeof source === "string" || source instanceof URL ? String(source).slice(0, 200) : "The file");

function probabilities(outputs, { output: kind = "logits", multi_label }) {
  if (multi_label) return Array.from(outputs, (x) => 1 / (1 + Math.exp(-x)));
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
  probabilities(outputs, about)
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

// Of a file that the runtime has checked. From version 4 on, it is the third section of the deflated head.
async function metadataOf(file) {
  const number = (bytes, at) => new DataView(bytes.buffer, bytes.byteOffset).getUint32(at, true), end = 32 + number(file, 24);
  if (number(file, 8) < 4) return file.subarray(end, end + number(file, 28));
  const inflating = new Blob([file.subarray(32, end)]).stream().pipeThrough(new DecompressionStream("deflate"));
  let rest = new Uint8Array(await new Response(inflating).arrayBuffer());
  for (let section = 0; section < 2; section++) rest = rest.subarray(4 + number(rest, 0));
  return rest.subarray(4, 4 + number(rest, 0));
}

// The runtime's functions, the model in it, and the file's metadata.
async function opened(source, { activations, wasm = new URL("cbp.wasm", import.meta.url) }, onPart) {
  const mode = [undefined, "float32", "int8"].indexOf(activations);
  if (mode < 0) throw new TypeError('activations can be "float32" or "int8".');
  // The runtime gives up by throwing, so each model has an instance of its own, which goes when the model does.
  const fail = (at) => {
    throw new Error(`${nameOf(source)} cannot be opened: ${textAt(c, at)}.`);
  };
  const started = parsed(wasm, (code) => WebAssembly.instantiate(code, { cbp: { fail } }));
  const [file, { instance }] = await Promise.all([bytesOf(source, onPart), started]);
  const c = instance.exports;
  c._initialize?.();
  const copy = held(c.malloc(file.length + 1));
  new Uint8Array(c.memory.buffer).set(file, copy);
  const model = held(c.cbp_web_open(copy, file.length, mode));
  c.free(copy);

  try {
    return [c, model, JSON.parse(new TextDecoder().decode(await metadataOf(file)))];
  } catch (cause) {
    throw new Error(`${nameOf(source)} cannot be opened: its metadata is damaged; copy or export it again.`, { cause });
  }
}
