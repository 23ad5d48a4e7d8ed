import type { Part } from "../array.js";
import { readNumpy } from "./numpy.js";
import type { DataSource, SourceContext } from "./source.js";

export async function* partsOf(source: DataSource, _context: SourceContext): AsyncGenerator<Part> {
  yield await readNumpy(String(source));
}
