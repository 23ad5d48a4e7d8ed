import { MessageChannel } from "node:worker_threads";
import type { Tensor } from "../onnx/tensor.js";

/** Below this, freeing early gains nothing, and the memory may be a part of Node's shared pool. */
const SMALLEST_BYTES = 1 << 16;

const { port1: nowhere } = new MessageChannel();
nowhere.close();

/**
 * Frees a run's outputs now, which leaves them empty. The next outputs then reuse that memory while it is still in
 * the CPU's cache; left to the collector, each takes fresh pages. A buffer is freed by sending it to a closed port.
 */
export function discard(tensors: Iterable<Tensor>): void {
  const buffers = new Set<ArrayBuffer>();
  for (const { data } of tensors) {
    const whole = data.byteLength >= SMALLEST_BYTES && data.byteLength === data.buffer.byteLength;
    if (whole && data.buffer instanceof ArrayBuffer) buffers.add(data.buffer);
  }
  if (buffers.size > 0) nowhere.postMessage(null, [...buffers]);
}
