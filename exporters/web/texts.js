import { Tokenizer } from "./tokenizers.js";

// The total comes from the file's own header, since a server that compresses it announces another.
function telling(onProgress) {
  let done = 0, total = 0;
  return async (parts) => {
    done += parts.at(-1).length;
    if (!total && done >= 24) total = new DataView(await new Blob(parts).slice(16, 20).arrayBuffer()).getUint32(0, true);
    onProgress(done, Math.max(done, total));
  };
}

function crc32(bytes) {
  const table = Int32Array.from({ length: 256 }, (_, x) => {
    for (let bit = 0; bit < 8; bit++) x = (x >>> 1) ^ (x & 1 ? 0xedb88320 : 0);
    return x;
  });
  return ~bytes.reduce((sum, byte) => table[(sum ^ byte) & 255] ^ (sum >>> 8), -1) >>> 0;
}

function openTokenizer(bytes) {
  const json = JSON.parse(new TextDecoder().decode(bytes));
  return [new Tokenizer(json, {}), json.truncation?.direction === "Left", crc32(bytes)];
}

const idOf = (tokenizer, token) => tokenizer.token_to_id(token) ?? tokenizer.model.unk_token_id;

// All such texts look alike to the model. Known punctuation beside unknown words tells it nothing either.
function knowsNothingOf(tokenizer, text) {
  const ids = tokenizer.tokenize(text).map((token) => idOf(tokenizer, token));
  const known = ids.filter((id) => id !== tokenizer.model.unk_token_id);
  return !ids.length || (known.length < ids.length && !known.some((id) => /[\p{L}\p{N}]/u.test(tokenizer.id_to_token(id))));
}

// As Python's tokenizers does: the longer text of a pair is cut first.
function encode(tokenizer, texts, longest, cutsTheStart) {
  const joined = ([first, second = null]) => tokenizer.post_processor?.(first, second, true) ?? { tokens: first.concat(second ?? []) };
  const parts = texts.map((text) => tokenizer.tokenize(text)), room = longest - joined(parts.map(() => [])).tokens.length;
  const [a, b = 0] = parts.map((part) => part.length), shorter = Math.min(a, b, room >> 1);
  const kept = a + b <= room ? [a, b] : a > b ? [room - shorter, shorter] : [shorter, room - shorter];
  const { tokens, token_type_ids } = joined(parts.map((part, i) => (cutsTheStart ? part.slice(part.length - kept[i]) : part.slice(0, kept[i]))));
  return {
    input_ids: tokens.map((token) => idOf(tokenizer, token)),
    attention_mask: tokens.map(() => 1),
    token_type_ids: token_type_ids ?? tokens.map(() => 0),
  };
}

export async function load(source, { tokenizer = new URL("tokenizer.json", import.meta.url), onProgress, ...options } = {}) {
  const [[c, model, about], [vocabulary, cutsTheStart, checksum]] = await Promise.all([
    opened(source, options, onProgress && telling(onProgress)),
    parsed(tokenizer, openTokenizer),
  ]);
  if (!about.text) throw new Error("This cbp.js is for text models. Use the one that was exported with the model.");
  if (about.tokenizer_crc32 && about.tokenizer_crc32 !== checksum)
    throw new Error(`${nameOf(tokenizer)} is not this model's tokenizer, or was changed. Use the one that was exported with it.`);
  const { max_length: maxLength, prompts, prompt: usualPrompt } = about.text, names = about.inputs;
  const [from, pointers, to, shape] = [names.length * maxLength, names.length, c.cbp_output_size(model), 3].map((count) => held(c.malloc(4 * count)));

  function run(inputs) {
    const length = inputs?.input_ids?.length;
    if (names.some((name) => !inputs?.[name] || inputs[name].length !== length)) throw new TypeError(`Give ${names.join(", ")}, all of one length.`);
    if (length > maxLength) throw new RangeError(`The model takes at most ${maxLength} tokens, and got ${length}.`);
    names.forEach((name, i) => new Int32Array(c.memory.buffer, from).set(Array.from(inputs[name], Number), i * length));
    new Uint32Array(c.memory.buffer, pointers).set(names.map((_, i) => from + 4 * i * length));
    const status = c.cbp_run_tokens(model, pointers, length, to);
    if (status) throw new RangeError(`The model cannot run: ${textAt(c, c.cbp_status_text(status))}.`);
    const sizes = new Uint32Array(c.memory.buffer, shape, c.cbp_output_shape(model, 0, shape));
    return new Float32Array(c.memory.buffer, to, sizes.reduce((a, b) => a * b)).slice();
  }

  function encoded(text, longest, { prompt } = {}) {
    const [first, ...rest] = [text].flat();
    if ([first, ...rest].some((each) => typeof each !== "string") || rest.length > 1) throw new TypeError("Give a string, or a pair of them in an array.");
    if (prompt !== undefined && !Object.hasOwn(prompts, prompt)) throw new RangeError(`The model's prompts are: ${Object.keys(prompts).join(", ") || "none"}.`);
    return encode(vocabulary, [(prompts[prompt] ?? usualPrompt) + first, ...rest], longest, cutsTheStart);
  }

  const tokenize = (text, how) => encoded(text, maxLength, how);
  const check = (text, how) => ({
    cut: encoded(text, Infinity, how).input_ids.length > maxLength,
    unknown: [text].flat().some((each) => knowsNothingOf(vocabulary, each)),
  });

  const kind = { embedding: "embed", score: "score" }[about.output] ?? "classify";
  const only = (name, answer) => async (...given) => {
    if (name !== kind) throw new TypeError(`This model cannot ${name}. Call ${kind}().`);
    return answer(...given);
  };
  return {
    kind,
    classes: about.classes,
    prompts,
    maxLength,
    tokenize,
    check,
    run,
    embed: only("embed", (text, how) => {
      if (typeof text !== "string") throw new TypeError("Give one string at a time.");
      return run(tokenize(text, how));
    }),
    score: only("score", (text) => run(tokenize(text))[0]),
    classify: only("classify", (text, top = 5) => ranked(run(tokenize(text)), about, top)),
  };
}
