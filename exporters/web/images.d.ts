/** As ImageData: rows of RGBA bytes. RGB and grey bytes are taken too. */
export interface Pixels {
  data: Uint8Array | Uint8ClampedArray;
  width: number;
  height: number;
}

export interface Preprocessing {
  size: number;
  resize: number;
  mean: number[];
  std: number[];
  interpolation: "bilinear" | "bicubic";
  width?: number;
  squash?: boolean;
  bgr?: boolean;
  stretch?: boolean;
}

export interface Model {
  readonly classes: string[];
  readonly preprocessing: Preprocessing | null;
  readonly inputSize: number;
  readonly outputSize: number;
  /** Normalised NCHW floats, of one image or more, to the model's outputs. */
  run(input: Float32Array): Float32Array;
  /** Resizes, crops and normalises an image as the file says. */
  prepare(image: Pixels): Float32Array;
  /** The best classes of an image, five by default. */
  classify(image: Pixels, top?: number): Prediction[];
}

/** Rejects with an Error if the file cannot be fetched, is damaged, or cannot be run. */
export function load(source: Source, options?: Options): Promise<Model>;

/** An image file's pixels, upright. For browsers and their workers. */
export function decode(file: Blob): Promise<Pixels>;
