import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { bytesOf, type Tensor, tensorFromBytes } from "../../onnx/tensor.js";

export interface Shelved extends Pick<Tensor, "type" | "dims"> {
  read(): Tensor;
  drop(): void;
}

/** Holds tensors in memory up to a cap in bytes, and in files beyond it. */
export class Shelf {
  private held = 0;
  private files = 0;
  private folder?: string;

  constructor(
    private readonly cap: number,
    private readonly scratch: string,
  ) {}

  /** `free` is called once the tensor is no longer needed in memory. */
  put(tensor: Tensor, free?: (tensors: Tensor[]) => void): Shelved {
    const { type, dims } = tensor;
    const bytes = tensor.data.byteLength;
    if (this.held + bytes > this.cap) {
      const path = this.write(tensor);
      free?.([tensor]);
      return this.spilled(type, dims, path);
    }
    this.held += bytes;
    const drop = (): void => {
      this.held -= bytes;
      free?.([tensor]);
    };
    return { type, dims, read: () => tensor, drop };
  }

  close(): void {
    if (this.folder) rmSync(this.folder, { recursive: true, force: true });
  }

  private write(tensor: Tensor): string {
    if (!this.folder) {
      mkdirSync(this.scratch, { recursive: true });
      this.folder = mkdtempSync(join(this.scratch, "finetune-"));
    }
    const path = join(this.folder, String(this.files++));
    writeFileSync(path, bytesOf(tensor));
    return path;
  }

  /** A method of its own, so that these closures cannot keep the tensor alive. */
  private spilled(type: Tensor["type"], dims: Tensor["dims"], path: string): Shelved {
    return { type, dims, read: () => tensorFromBytes(type, dims, readFileSync(path)), drop: () => rmSync(path) };
  }
}
