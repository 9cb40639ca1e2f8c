export interface Options {
  /** By default the tokenizer.json beside cbp.js. */
  tokenizer?: Source;
  /** Is called while the model is fetched, with bytes. */
  onProgress?(done: number, total: number): void;
}

/** One text, or a pair. What is beyond `maxLength` tokens is cut off. */
export type Text = string | [string, string];

export interface Tokens {
  input_ids: ArrayLike<number>;
  attention_mask: ArrayLike<number>;
  token_type_ids?: ArrayLike<number>;
}

export interface Model {
  /** The one of those three methods that this model has. The others reject. */
  readonly kind: "embed" | "classify" | "score";
  readonly classes: string[];
  /** By name, what may stand before a text, such as that of a query. */
  readonly prompts: Record<string, string>;
  readonly maxLength: number;
  embed(text: string, options?: { prompt?: string }): Promise<Float32Array>;
  /** The best classes, five by default. */
  classify(text: Text, top?: number): Promise<Prediction[]>;
  /** A reranker's one number. */
  score(text: Text): Promise<number>;
  tokenize(text: Text, options?: { prompt?: string }): Tokens;
  /** Whether the text is cut, and whether the model knows nothing of it. Its answer to such a text means nothing. */
  check(text: Text, options?: { prompt?: string }): { cut: boolean; unknown: boolean };
  /** The model's first output. Throws a RangeError for a length or a token that the model lacks. */
  run(tokens: Tokens): Float32Array;
}

/** Rejects with an Error if a file cannot be fetched, is damaged, or cannot be run. */
export function load(source: Source, options?: Options): Promise<Model>;
