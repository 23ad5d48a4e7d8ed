import { readFileSync } from "node:fs";
import { arch, cpus } from "node:os";

export interface Cpu {
  model: string;
  /** Whether int8 kernels accumulate in 32 bits (VNNI on x86; any ARM). It is null if the system doesn't say. */
  exact_int8: boolean | null;
}

function hasExactInt8(): boolean | null {
  if (arch() !== "x64") return true;
  try {
    return /\bavx(512)?_vnni\b/.test(readFileSync("/proc/cpuinfo", "latin1"));
  } catch {
    return null;
  }
}

let known: Cpu | undefined;

export function describeCpu(): Cpu {
  known ??= { model: cpus()[0]?.model.trim() ?? arch(), exact_int8: hasExactInt8() };
  return known;
}
