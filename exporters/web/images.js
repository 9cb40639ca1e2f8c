// Each filter's reach and its weights, as in Pillow.
const FILTERS = {
  bilinear: [1, (x) => Math.max(0, 1 - x)],
  bicubic: [2, (x) => (x < 1 ? (1.5 * x - 2.5) * x * x + 1 : x < 2 ? -0.5 * (((x - 5) * x + 8) * x - 4) : 0)],
};
const BITS = 22;

// Resizes rows of `from` pixels to `to`, keeps `count` of those from `first` on, and writes them as columns.
// Twice, that is Pillow's resize with its rounding, and a crop.
function resizeRows(data, rows, from, stride, channels, to, first, count, interpolation) {
  const [reach, filter] = FILTERS[interpolation];
  const scale = from / to, spread = Math.max(1, scale);
  const result = new Uint8ClampedArray(count * rows * channels);
  for (let x = 0; x < count; x++) {
    const centre = (first + x + 0.5) * scale;
    const start = Math.max(0, Math.trunc(centre - reach * spread + 0.5));
    const length = Math.min(from, Math.trunc(centre + reach * spread + 0.5)) - start;
    const real = Array.from({ length }, (_, i) => filter(Math.abs((start + i - centre + 0.5) / spread)));
    const total = real.reduce((a, b) => a + b);
    const weights = Int32Array.from(real, (w) => (w / total) * 2 ** BITS + (w < 0 ? -0.5 : 0.5));
    for (let y = 0; y < rows; y++)
      for (let c = 0; c < channels; c++) {
        let sum = 1 << (BITS - 1);
        for (let i = 0, at = (y * from + start) * stride + c; i < length; i++, at += stride) sum += data[at] * weights[i];
        result[(x * rows + y) * channels + c] = sum >> BITS;
      }
  }
  return result;
}

// Half of the margin, with a half going to the even side as in Python.
const centred = (margin) => (margin >> 1) + (margin % 4 === 3 ? 1 : 0);

function prepare(view, { data, width: across, height: down } = {}) {
  let stride = data?.length / (across * down);
  if (![1, 3, 4].includes(stride)) throw new TypeError("An image is { data, width, height }, with 1, 3 or 4 bytes a pixel.");
  const channels = view.mean.length, height = view.size, width = view.width || height;
  if (channels === 1 && stride > 1) {
    const grey = (_, i) => (data[i * stride] * 19595 + data[i * stride + 1] * 38470 + data[i * stride + 2] * 7471 + 32768) >> 16;
    [data, stride] = [Uint8Array.from({ length: across * down }, grey), 1];
  }
  let [wide, high] = [width, height];
  if (view.stretch) [wide, high] = [Math.floor((view.resize * width) / height), view.resize];
  else if (!view.squash) {
    const [side, old] = across * height >= down * width ? [view.resize, down] : [Math.floor((view.resize * width) / height), across];
    [wide, high] = [Math.max(width, Math.floor((side * across) / old)), Math.max(height, Math.floor((side * down) / old))];
  }
  const kept = Math.min(channels, stride);
  const columns = resizeRows(data, down, across, stride, kept, wide, centred(wide - width), width, view.interpolation);
  const pixels = resizeRows(columns, width, down, kept, kept, high, centred(high - height), height, view.interpolation);
  const input = new Float32Array(channels * height * width), single = Math.fround;
  for (let c = 0, at = 0; c < channels; c++) {
    const source = kept === 1 ? 0 : view.bgr ? 2 - c : c, mean = single(view.mean[c]), std = single(view.std[c]);
    for (let i = source; i < pixels.length; i += kept) input[at++] = single(single(pixels[i] / 255) - mean) / std;
  }
  return input;
}

export async function load(source, options = {}) {
  const [c, model, about] = await opened(source, options);
  const inputSize = c.cbp_input_size(model), outputSize = c.cbp_output_size(model);
  const [from, to] = [inputSize, outputSize].map((count) => held(c.malloc(4 * count)));
  const loaded = {
    classes: about.classes,
    preprocessing: about.preprocessing,
    inputSize,
    outputSize,
    run(input) {
      const count = input instanceof Float32Array ? input.length / inputSize : 0;
      if (!count || count % 1) throw new TypeError(`The input is a Float32Array of ${inputSize} numbers for each image.`);
      const outputs = new Float32Array(count * outputSize);
      for (let i = 0; i < count; i++) {
        new Float32Array(c.memory.buffer, from, inputSize).set(input.subarray(i * inputSize, (i + 1) * inputSize));
        c.cbp_run(model, from, to);
        outputs.set(new Float32Array(c.memory.buffer, to, outputSize), i * outputSize);
      }
      return outputs;
    },
    prepare(image) {
      if (!about.preprocessing) throw new Error("The file does not say how to prepare images. Give run() its input.");
      return prepare(about.preprocessing, image);
    },
    classify(image, top = 5) {
      if (about.output === "embedding") throw new Error("This model has no classes. run(prepare(image)) gives its embedding.");
      return ranked(loaded.run(loaded.prepare(image)), about, top);
    },
  };
  return loaded;
}

export async function decode(file) {
  // Colour profiles are left alone, as they were in training.
  const bitmap = await createImageBitmap(file, { colorSpaceConversion: "none", premultiplyAlpha: "none" });
  const context = new OffscreenCanvas(bitmap.width, bitmap.height).getContext("2d");
  context.drawImage(bitmap, 0, 0);
  bitmap.close();
  return context.getImageData(0, 0, context.canvas.width, context.canvas.height);
}
