// Opens a Parquet file with hyparquet, and reads it a row group at a time.

import type { SchemaTree } from "hyparquet";
import { InputError, messageOf } from "../../util/errors.js";
import { isObject } from "../../util/json.js";

export interface ParquetField {
  name: string;
  /** Whether its numbers are stored as float32, at any depth of lists. */
  isFloat32: boolean;
  /** Whether it holds Hugging Face's images: `{ bytes, path }`. */
  isImage: boolean;
  /** The names of its numbers, if it is one of Hugging Face's ClassLabels. */
  classNames?: string[];
}

export type ParquetRow = Record<string, unknown>;

export interface ParquetFile {
  path: string;
  fields: ParquetField[];
  /** Yields the rows of each row group, with these columns or else all. */
  groups(columns?: string[]): AsyncGenerator<ParquetRow[]>;
}

export async function openParquet(path: string): Promise<ParquetFile> {
  const { asyncBufferFromFile, parquetMetadataAsync, parquetReadObjects, parquetSchema } = await import("hyparquet");
  const { compressors } = await import("hyparquet-compressors");
  const refuse = (error: unknown): never => {
    const problem = `${path} isn't a readable Parquet file (${messageOf(error)})`;
    throw new InputError(`${problem}. Copy or save the file again.`, { cause: error });
  };
  const file = await asyncBufferFromFile(path).catch(refuse);
  const metadata = await parquetMetadataAsync(file).catch(refuse);
  const features = featuresIn(metadata.key_value_metadata?.find(({ key }) => key === "huggingface")?.value);
  const fields = parquetSchema(metadata).children.map((tree): ParquetField => {
    const { name } = tree.element;
    const feature = features[name];
    const { _type: type, names } = isObject(feature) ? feature : { _type: undefined, names: undefined };
    return {
      name,
      isFloat32: leafOf(tree).element.type === "FLOAT",
      isImage: (type ?? "Image") === "Image" && tree.children.some(({ element }) => element.name === "bytes"),
      classNames: type === "ClassLabel" && Array.isArray(names) ? names.map(String) : undefined,
    };
  });
  async function* groups(columns?: string[]): AsyncGenerator<ParquetRow[]> {
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const rowEnd = rowStart + Number(group.num_rows);
      // Without `utf8: false`, an image's bytes would be decoded as text. Columns marked as text still are.
      const options = { file, metadata, compressors, columns, rowStart, rowEnd, utf8: false };
      if (rowEnd > rowStart) yield await parquetReadObjects(options).catch(refuse);
      rowStart = rowEnd;
    }
  }
  return { path, fields, groups };
}

function leafOf(tree: SchemaTree): SchemaTree {
  return tree.children.length ? leafOf(tree.children[0]) : tree;
}

/** Reads the description of the columns that Hugging Face's `datasets` leaves. The data is usable without it. */
function featuresIn(json = "{}"): Record<string, unknown> {
  try {
    const features: unknown = JSON.parse(json)?.info?.features;
    return isObject(features) ? features : {};
  } catch {
    return {};
  }
}
