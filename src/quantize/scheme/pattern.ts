import { InputError, messageOf } from "../../common/errors.js";

const LONGEST_RUN = 10_000;

const escaped = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");

function alternatives(body: string, pattern: string): string[] {
  const run = /^(\d+)\.\.(\d+)$/.exec(body);
  if (!run) return body.split(",").map((part) => globSource(part));
  const [first, last] = [Number(run[1]), Number(run[2])];
  if (last < first || last - first >= LONGEST_RUN) {
    throw new InputError(
      `the pattern "${pattern}": {${body}} must count upwards, over at most ${LONGEST_RUN} numbers.`,
    );
  }
  return Array.from({ length: last - first + 1 }, (_, step) => String(first + step).padStart(run[1].length, "0"));
}

function globSource(glob: string): string {
  return glob.replace(/\{([^{}]*)\}|\*+|[\s\S]/g, (token, body: string | undefined) => {
    if (body !== undefined) return `(?:${alternatives(body, glob).join("|")})`;
    if (token.startsWith("*")) return ".*";
    return token === "?" ? "." : escaped(token);
  });
}

/** A glob with `*`, `?`, `{a,b}` and `{0..3}` that must match a whole name; or a regular expression after `^`. */
export function patternMatcher(pattern: string): RegExp {
  if (!pattern.startsWith("^")) return new RegExp(`^${globSource(pattern)}$`, "s");
  try {
    return new RegExp(pattern);
  } catch (error) {
    throw new InputError(`the pattern "${pattern}" starts with ^, so it is a regular expression: ${messageOf(error)}`);
  }
}
