/**
 * The bytes of a model.cbp to the files that it holds, by name, such as `{ "model.onnx": ... }`.
 * Rejects with an Error that names the fault if the file is damaged, or of another version.
 */
export function unpack(bytes: ArrayBuffer | ArrayBufferView): Promise<Record<string, Uint8Array>>;
