import type { Redis } from "ioredis";

const ROOT = "quantsearch";

/** The set of the studies that have keys. */
export const STUDIES = `${ROOT}:studies`;
/** The channel on which a coordinator names its study when it is done. */
export const ENDINGS = `${ROOT}:ended`;
/** Of each study's BullMQ queue. */
export const QUEUE_NAME = "trials";

/** Checks and deletes in one step, so that a study which has just been resumed loses nothing. */
const DELETE_UNLESS_KEPT = `
  if redis.call("EXISTS", KEYS[1]) == 1 then return end
  for at = 3, #KEYS do redis.call("UNLINK", KEYS[at]) end
  if ARGV[2] == "0" then redis.call("SREM", KEYS[2], ARGV[1]) end`;

/** The names of one study's keys. */
export class StudyKeys {
  readonly prefix: string;
  /** Expires seconds after its coordinator dies. */
  readonly alive: string;
  /** Expires days after. Without it, anyone may delete the rest. */
  readonly kept: string;
  /** Written after the files that it names. */
  readonly manifest: string;
  /** The channel from workers to the coordinator. */
  readonly news: string;

  constructor(readonly id: string) {
    this.prefix = `${ROOT}:${id}`;
    this.alive = `${this.prefix}:alive`;
    this.kept = `${this.prefix}:kept`;
    this.manifest = `${this.prefix}:manifest`;
    this.news = `${this.prefix}:news`;
  }

  file(hash: string): string {
    return `${this.prefix}:file:${hash}`;
  }

  outcome(job: string): string {
    return `${this.prefix}:outcome:${job}`;
  }

  model(job: string, hash: string): string {
    return `${this.prefix}:model:${job}:${hash}`;
  }

  /** Deletes them all, unless the study is still kept. */
  async sweep(redis: Redis): Promise<void> {
    let cursor = "0";
    do {
      const [next, names] = await redis.scan(cursor, "MATCH", `${this.prefix}:*`, "COUNT", 1000);
      await redis.eval(DELETE_UNLESS_KEPT, names.length + 2, this.kept, STUDIES, ...names, this.id, next);
      cursor = next;
    } while (cursor !== "0");
  }
}

/** The studies that are kept. What killed coordinators left behind long ago is deleted on the way. */
export async function keptStudies(redis: Redis): Promise<StudyKeys[]> {
  const ids = (await redis.smembers(STUDIES)).filter((id) => /^[0-9a-f]{32}$/.test(id));
  const studies: StudyKeys[] = [];
  for (const keys of ids.map((id) => new StudyKeys(id))) {
    if (await redis.exists(keys.kept)) studies.push(keys);
    else await keys.sweep(redis);
  }
  return studies;
}
