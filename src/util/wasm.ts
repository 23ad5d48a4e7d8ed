import { readFileSync } from "node:fs";
import { packagePath } from "./files.js";

/** What every compiled module exports, beside its functions. */
export interface WasmModule {
  memory: { buffer: ArrayBuffer; grow(pages: number): number };
}

/** Node's types leave WebAssembly out. */
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { exports: unknown };
};

const compiled = new Map<string, object>();

/** Returns a new instance of `assembly/<name>.ts`, with a memory of its own. */
export function loadWasm<Exports extends WasmModule>(name: string): Exports {
  const module = compiled.get(name) ?? new WebAssembly.Module(readFileSync(packagePath(`dist/${name}.wasm`)));
  compiled.set(name, module);
  return new WebAssembly.Instance(module).exports as Exports;
}
