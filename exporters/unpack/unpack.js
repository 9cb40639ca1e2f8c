// Turns a model.cbp of cbp-compress into its ONNX files. It needs a browser of 2023 or Node 18, and nothing else.
// The file holds each of them ready-made, with gaps for the weights. cbp-compress's docs/format.md specifies it.

const VERSION = 4, HEADER_SIZE = 32, MAGIC = [0x89, 0x43, 0x42, 0x50, 0x0d, 0x0a, 0x1a, 0x0a];
const FLOAT16 = 1, INT8 = 2, CODES = 3, DIGITS = 8; // of the encodings
const VALUE_BYTES = [4, 2, 1, 0, 8, 4, 1, 8, 0];
const BYTES = 0, SCALES = 1, VALUES = 2, FIELDS = 3; // the kinds of piece
const PRECISION = 12, TOTAL = 1 << PRECISION, CHUNK = 8192, LEAST_STATE = 1 << 16, MOST_TABLES = 31;
// So that a small file cannot ask for much:
const MOST_WEIGHTS_A_BYTE = 64, WEIGHTS_A_TABLE = 256, mostUnpacked = (fileSize) => 2 ** 24 + 256 * fileSize;
const FILE_NAME = /^[\w-][\w.-]*(\/[\w-][\w.-]*)*$/; // so that none leads out of its folder

function check(condition, fault) {
  if (!condition) throw new Error(`The .cbp file is damaged: ${fault}. Copy or export it again.`);
}

/** Reads one part after another, and checks every length against the bytes that are there. */
class Cursor {
  constructor(bytes) {
    this.bytes = bytes;
    this.position = 0;
  }

  get left() {
    return this.bytes.length - this.position;
  }

  take(size, alignment = 1) {
    const start = this.position;
    this.position += Math.ceil(size / alignment) * alignment;
    check(this.left >= 0, "a part runs past the end");
    return this.bytes.subarray(start, start + size);
  }

  number(size) {
    return this.take(size).reduceRight((sum, byte) => 256 * sum + byte, 0);
  }

  list(itemSize) {
    return this.take(itemSize * this.number(2));
  }

  section() {
    return this.take(this.number(4));
  }
}

function crc32(bytes) {
  const table = new Int32Array(256).map((_, value) => {
    for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? 0xedb88320 : 0);
    return value;
  });
  let crc = -1;
  for (let i = 0; i < bytes.length; i++) crc = (crc >>> 8) ^ table[(crc ^ bytes[i]) & 255];
  return ~crc >>> 0;
}

async function inflate(stored, size) {
  const reader = new Blob([stored]).stream().pipeThrough(new DecompressionStream("deflate")).getReader();
  const head = new Uint8Array(size);
  for (let filled = 0; ; ) {
    const { done, value } = await reader.read().catch(() => check(false, "its head does not inflate"));
    if (!done && value.length > size - filled) reader.cancel().catch(() => {});
    check(done ? filled === size : value.length <= size - filled, "its head has the wrong size");
    if (done) return head;
    head.set(value, filled);
    filled += value.length;
  }
}

/** The head holds the first byte of every number, then the second, and so on. */
function interleaved(planes) {
  check(planes.length % 4 === 0, "bytes are left over");
  return planes.map((_, i) => planes[((i % 4) * planes.length) / 4 + (i >>> 2)]);
}

const bitsFor = (levelCount) => 32 - Math.clz32(levelCount - 1);
const digitWord = (levelCount) => (levelCount === 3 ? { digits: 5, width: 1 } : { digits: 10, width: 3 });

/** Whether no float of these has an exponent of all ones. */
function areFinite(bytes, itemSize) {
  const mask = itemSize === 2 ? 0x7c00 : 0x7f80;
  for (let i = itemSize - 2; i < bytes.length; i += itemSize) {
    if (((bytes[i] | (bytes[i + 1] << 8)) & mask) === mask) return false;
  }
  return true;
}

function readTensor(index, numbers, data) {
  index.list(1); // its name
  const encoding = index.number(1), axes = new Cursor(index.list(4)), levels = index.list(4);
  const shape = Array.from({ length: axes.left / 4 }, () => axes.number(4)), levelCount = levels.length / 4;
  check(shape.length <= 8 && shape.reduce((n, size) => n * (size || 1), 1) < 2 ** 31, "a shape is too large");
  const count = shape.reduce((n, size) => n * size, 1), scaleCount = index.number(4), scaleType = index.number(1);
  check(encoding <= DIGITS && scaleType <= FLOAT16, "an encoding is not known");
  const hasItsLevels = { [CODES]: levelCount >= 2 && levelCount <= 16, [DIGITS]: levelCount === 3 || levelCount === 5 };
  check(hasItsLevels[encoding] ?? !levelCount, "wrong number of levels");
  const isScaled = levelCount > 0 || encoding === INT8;
  check(isScaled ? shape.length && count && [1, shape[0]].includes(scaleCount) : !scaleCount, "wrong number of scales");
  const scales = numbers.take(scaleCount * VALUE_BYTES[scaleType], 4);
  check(areFinite(levels, 4) && areFinite(scales, VALUE_BYTES[scaleType]), "a level or scale is not finite");
  const codedSize = index.number(4), inHead = index.number(1);
  check(isScaled ? !inHead : !codedSize && inHead < 2, "a tensor has no known place");
  let size = count * VALUE_BYTES[encoding];
  if (encoding === CODES) size = Math.ceil((count * bitsFor(levelCount)) / 8);
  if (encoding === DIGITS) size = Math.ceil(count / digitWord(levelCount).digits) * digitWord(levelCount).width;
  check(!codedSize || codedSize * MOST_WEIGHTS_A_BYTE >= count, "coded weights are beyond the format's limits");
  const stored = (inHead ? numbers : data).take(codedSize || size, 4);
  return { encoding, rows: shape[0], count, levelCount, scales, size, isCoded: codedSize > 0, stored };
}

/** For each table and slot: the frequency of its symbol less one, its place among that symbol's slots, and the symbol. */
function readTables(blob, tableCount, symbolCount) {
  const slots = new Int32Array(tableCount * TOTAL);
  for (let at = 0, end = TOTAL; at < slots.length; end += TOTAL) {
    const [first, last] = blob.take(2);
    for (let symbol = first; symbol <= last; symbol++) {
      let frequency = blob.number(1);
      if (frequency >= 128) frequency += 128 * blob.number(1) - 128;
      check(at + frequency <= end, "a table of frequencies is wrong");
      for (let place = 0; place < frequency; place++) slots[at++] = ((frequency - 1) << 20) | (place << 8) | symbol;
    }
    check(last < symbolCount && at === end, "a table of frequencies is wrong");
  }
  return slots;
}

/** Decodes rANS in place: `run` comes with each symbol's table, and leaves with the symbol. */
function decodeChunk(words, slots, run) {
  let x = words[0] | (words[1] << 8) | (words[2] << 16) | (words[3] << 24), at = 4;
  check(x >>> 16, "coded weights do not end where they should");
  for (let i = 0; i < run.length; i++) {
    const found = slots[(run[i] << PRECISION) | (x & (TOTAL - 1))];
    run[i] = found;
    x = (Math.imul((found >>> 20) + 1, x >>> PRECISION) + ((found >>> 8) & (TOTAL - 1))) | 0;
    if (x >>> 16 === 0) {
      x = (x << 16) | words[at] | (words[at + 1] << 8);
      at += 2;
    }
  }
  check(x === LEAST_STATE && at === words.length, "coded weights do not end where they should");
}

function decode({ stored, rows, count, levelCount }) {
  const blob = new Cursor(stored), columns = count / rows, [flags, tableCount] = blob.take(2);
  const mostTables = Math.min(MOST_TABLES, 1 + count / WEIGHTS_A_TABLE);
  check(flags < 4 && tableCount <= mostTables, "coded weights are beyond the format's limits");
  const classes = (size, flag) => (flags & flag ? unpackBits(blob.take(Math.ceil(size / 2)), 4, size) : new Uint8Array(size));
  const ofRows = classes(rows, 1), ofColumns = classes(columns, 2), largest = (x) => x.reduce((a, b) => Math.max(a, b));
  check(largest(ofRows) + largest(ofColumns) < tableCount, "coded weights are malformed");
  const slots = readTables(blob, tableCount, levelCount || 256), symbols = new Uint8Array(count);
  for (let row = 0, at = 0; row < rows; row++) {
    for (let column = 0, own = ofRows[row]; column < columns; column++) symbols[at++] = own + ofColumns[column];
  }
  const lengths = new Cursor(blob.take(2 * Math.ceil(count / CHUNK)));
  for (let first = 0; first < count; first += CHUNK) {
    decodeChunk(blob.take(2 * lengths.number(2)), slots, symbols.subarray(first, first + CHUNK));
  }
  check(!blob.left || stored.length === Math.ceil(count / MOST_WEIGHTS_A_BYTE), "coded weights are malformed");
  return symbols;
}

function unpackBits(stream, bits, count) {
  const codes = new Uint8Array(count), mask = (1 << bits) - 1;
  for (let i = 0, at = 0, held = 0, heldBits = 0; i < count; i++, held >>= bits, heldBits -= bits) {
    if (heldBits < bits) (held |= stream[at++] << heldBits), (heldBits += 8);
    codes[i] = held & mask;
  }
  return codes;
}

function unpackDigits(stream, base, count) {
  const codes = new Uint8Array(count), { digits, width } = digitWord(base);
  for (let i = 0, at = 0; i < count; at += width) {
    let word = width === 1 ? stream[at] : stream[at] | (stream[at + 1] << 8) | (stream[at + 2] << 16);
    for (let digit = 0; digit < digits; digit++, i++, word = (word / base) | 0) if (i < count) codes[i] = word % base;
    check(word === 0, "a code has no level");
  }
  return codes;
}

/** A byte for each of a tensor's codes. Of any other tensor, its values as they lie in memory. */
function contentOf(tensor) {
  const { encoding, stored, count, levelCount, isCoded } = tensor;
  if (isCoded) {
    const symbols = decode(tensor);
    if (encoding === INT8) for (let i = 0; i < count; i++) symbols[i] ^= 128;
    return symbols;
  }
  if (encoding === DIGITS) return unpackDigits(stored, levelCount, count);
  if (encoding !== CODES) return stored;
  const codes = unpackBits(stored, bitsFor(levelCount), count);
  for (let i = 0; i < count; i++) if (codes[i] >= levelCount) check(false, "a code has no level");
  return codes;
}

/** `gap` is zeros so far. */
function putFields(gap, codes, { bits, planar, rows, width, fields }) {
  const columns = codes.length / rows, places = 8 / bits, step = planar ? 1 : places;
  for (let row = 0; row < rows; row++) {
    for (let place = 0; place < places; place++) {
      const first = row * columns + place * (planar ? width : 1), shift = place * bits;
      const end = Math.min((row + 1) * columns, first + width * step);
      for (let from = first, to = row * width; from < end; from += step) gap[to++] |= fields[codes[from]] << shift;
    }
  }
}

/** A piece has its `size`, and either its `bytes` or the `tensor` that fills it. */
function readPiece(source, tensors) {
  const kind = source.number(1), literal = (bytes) => ({ size: bytes.length, bytes });
  if (kind === BYTES) return literal(source.section());
  const tensor = tensors[source.number(2)];
  check(kind <= FIELDS && tensor, "a gap has no tensor");
  if (kind === SCALES) return literal(tensor.scales);
  check((kind === VALUES) === !tensor.levelCount, "a gap has no known layout");
  if (kind === VALUES) return { size: tensor.size, tensor };
  const [bits, planar, rows, width] = [1, 1, 4, 4].map((size) => source.number(size));
  const fields = source.take(tensor.levelCount);
  check([1, 2, 4, 8].includes(bits) && planar < 2 && fields.every((x) => x < 1 << bits), "a gap has no known layout");
  check(tensor.count % rows === 0 && (tensor.count / rows) * bits <= 8 * width, "a gap is too small");
  return { size: rows * width, tensor, layout: { bits, planar, rows, width, fields } };
}

function readFiles(source, tensors) {
  const files = new Map();
  for (let count = source.number(2); count; count--) {
    const name = new TextDecoder("utf-8", { ignoreBOM: true }).decode(source.list(1)), pieces = [];
    check(FILE_NAME.test(name) && !files.has(name), "a file's name is not allowed");
    for (let left = source.number(4); left; left--) pieces.push(readPiece(source, tensors));
    files.set(name, pieces);
  }
  check(!source.left, "bytes are left over");
  return files;
}

/** Returns the cursor behind the header, with the sizes of the head as it is stored and once inflated. */
function readHeader(file) {
  const header = new Cursor(file), again = "Export the model and unpack.js with one release of cbp-compress.";
  if (!MAGIC.every((byte, i) => file[i] === byte)) throw new Error("These bytes are not a .cbp file. Check their URL or path.");
  check(file.length >= HEADER_SIZE, "its header is cut short");
  const [, version, checksum, size, storedSize, headSize] = [8, 4, 4, 8, 4, 4].map((bytes) => header.number(bytes));
  if (version !== VERSION) throw new Error(`The .cbp file has format version ${version}, and not ${VERSION}. ${again}`);
  check(size === file.length, `it should have ${size} bytes`);
  check(crc32(file.subarray(16)) === checksum, "its checksum is wrong");
  check(headSize <= mostUnpacked(size), "its head is beyond the format's limits");
  return [header, storedSize, headSize];
}

/** The bytes of a model.cbp to the files that it holds, by name, such as { "model.onnx": ... }. */
export async function unpack(bytes) {
  if (!ArrayBuffer.isView(bytes) && typeof bytes?.byteLength !== "number") {
    throw new TypeError("unpack takes the file's bytes, such as `await response.arrayBuffer()`.");
  }
  const file = new Uint8Array(bytes.buffer ?? bytes, bytes.byteOffset ?? 0, bytes.byteLength);
  const [data, storedSize, headSize] = readHeader(file);
  const head = new Cursor(await inflate(data.take(storedSize, 4), headSize));
  const index = new Cursor(head.section()), listed = new Cursor(head.section());
  head.section(); // the metadata
  const numbers = new Cursor(interleaved(head.take(head.left)));
  for (let inputs = index.list(1).length; inputs; inputs--) index.list(4);
  index.list(2); // the outputs. They, the inputs and the nodes are for the C runtime.
  const [tensorCount] = [index.number(2), index.number(2)];
  const tensors = Array.from({ length: tensorCount }, () => readTensor(index, numbers, data));
  check(!data.left && !numbers.left, "bytes are left over");

  const files = readFiles(listed, tensors), sizeOf = (pieces) => pieces.reduce((sum, piece) => sum + piece.size, 0);
  if (!files.size) throw new Error("The .cbp file was written without its ONNX file. Give the run's model.cbp.");
  check(sizeOf([...files.values()].flat()) <= mostUnpacked(file.length), "its files are beyond the format's limits");
  const gaps = new Map(tensors.map((tensor) => [tensor, []])), made = [];
  for (const [name, pieces] of files) {
    const whole = new Cursor(new Uint8Array(sizeOf(pieces)));
    for (const piece of pieces) {
      if (piece.bytes) whole.take(piece.size).set(piece.bytes);
      else gaps.get(piece.tensor).push([whole.take(piece.size), piece.layout]);
    }
    made.push([name, whole.bytes]);
  }
  for (const [tensor, own] of gaps) { // one at a time, so that only one is ever decoded in memory
    const content = contentOf(tensor);
    for (const [gap, layout] of own) layout ? putFields(gap, content, layout) : gap.set(content);
  }
  return Object.fromEntries(made);
}
