// Formats numbers, lists and shell arguments for messages.

/** Formats a count with its noun, such as "1 trial" or "1,200 trials". */
export function counted(count: number | bigint, noun: string): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ",")} ${noun}${Number(count) === 1 ? "" : "s"}`;
}

/** Formats a number with four significant digits. A cosine just under 1 gets three digits of its distance from 1. */
export function showNumber(value: number): string {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e7)) return value.toExponential(3);
  if (value > 0.99 && value < 1)
    return String(Number(value.toFixed(Math.min(12, 2 - Math.floor(Math.log10(1 - value))))));
  return size >= 1000 ? value.toFixed(0) : String(Number(value.toPrecision(4)));
}

export function showBytes(bytes: number): string {
  const [size, unit] =
    bytes < 1e3 ? [1, "B"] : bytes < 999_500 ? [1e3, "kB"] : bytes < 999.5e6 ? [1e6, "MB"] : [1e9, "GB"];
  return `${Number((bytes / size).toPrecision(3))} ${unit}`;
}

export const showMilliseconds = (ms: number): string => `${Number(ms.toPrecision(3))} ms`;

export function showSeconds(seconds: number): string {
  if (seconds < 59.5) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  const whole = Math.round(seconds);
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

/** Lists the first few names, as in "a, b and 3 more". */
export function someOf(names: readonly string[], most = 4): string {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}

/** Quotes a word for a POSIX shell, for commands that users copy. */
export function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
