export interface Prediction {
  index: number;
  name: string;
  probability: number;
}

export interface Options {
  /** By default 8 bits if the file has calibrated ranges, or holds a transformer. */
  activations?: "float32" | "int8";
  /** By default the cbp.wasm beside cbp.js. */
  wasm?: Source;
}

/** In Node, a string that is no URL is a path. */
export type Source = string | URL | ArrayBuffer | ArrayBufferView;
