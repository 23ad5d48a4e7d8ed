import { InputError } from "../util/errors.js";

/** A Redis server's address and credentials. */
export interface Address {
  host: string;
  port: number;
  db: number;
  tls: boolean;
  username?: string;
  password?: string;
  /** The URL without its user and password: the only form that may be shown or stored. */
  shown: string;
}

const DEFAULT_PORT = 6379;

/** Parses a Redis URL. The error never quotes `text`, because a malformed URL can hold a password anywhere. */
export function parseAddress(text: string, place: string): Address {
  try {
    const url = new URL(text);
    const db = /^\/?(\d*)$/.exec(url.pathname);
    if (/^rediss?:$/.test(url.protocol) && url.hostname && db && !url.search && !url.hash) {
      return {
        host: url.hostname.replace(/^\[|\]$/g, ""),
        port: Number(url.port || DEFAULT_PORT),
        db: Number(db[1]),
        tls: url.protocol === "rediss:",
        username: decodeURIComponent(url.username) || undefined,
        password: decodeURIComponent(url.password) || process.env.QUANTSEARCH_QUEUE_PASSWORD || undefined,
        shown: `${url.protocol}//${url.host}${url.pathname}`,
      };
    }
  } catch {
    // A URL that can't be parsed or decoded gets the same error as any other bad address.
  }
  throw new InputError(
    `${place}: expected redis://[[user]:password@]host[:port][/database], or rediss:// for TLS. ` +
      "In a password, write / ? # and % as %2F %3F %23 and %25.",
  );
}
