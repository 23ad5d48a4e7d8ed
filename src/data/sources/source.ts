import type { ValueInfo } from "../../onnx/graph.js";
import type { TensorData } from "../../onnx/tensor.js";
import type { ImageOptions } from "../image-options.js";

type Nested = number | bigint | boolean | string | TensorData | Uint8ClampedArray | readonly Nested[];

/** A tensor, such as an `ort.Tensor`, or nested arrays. */
export type DataValue =
  | Nested
  | { readonly data: Nested; readonly dims: readonly number[]; readonly type?: string }
  | { readonly data: Nested; readonly shape: readonly number[]; readonly type?: string };

/** A value for each input name, with optional `labels` and extras; or just the value, for a model with one input. */
export type DataBatch = DataValue | { readonly [name: string]: DataValue | undefined };

type Batches = Iterable<DataBatch> | AsyncIterable<DataBatch>;

/** A path, the word "random", batches, or a function that returns batches. */
export type DataSource =
  string | Batches | ((request: Pick<SourceContext, "inputs" | "role">) => Batches | Promise<Batches>);

export interface SourceContext {
  inputs: ValueInfo[];
  image: ImageOptions;
  seed: number;
  role: string;
  notes: Set<string>;
  warnings: Set<string>;
  usedImageOptions: boolean;
}
