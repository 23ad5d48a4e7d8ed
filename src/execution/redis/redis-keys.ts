import type { Redis } from "ioredis";

const ROOT = "quantsearch";

/** The key of the set of all studies that have keys in Redis. */
export const STUDIES = `${ROOT}:studies`;
/** The channel on which a coordinator publishes its study's id when the study ends. */
export const ENDINGS = `${ROOT}:ended`;
/** The name of each study's BullMQ queue. */
export const QUEUE_NAME = "trials";

/** This Lua script checks and deletes atomically, so that a study that has just been resumed loses no keys. */
const DELETE_UNLESS_KEPT = `
  if redis.call("EXISTS", KEYS[1]) == 1 then return end
  for at = 3, #KEYS do redis.call("UNLINK", KEYS[at]) end
  if ARGV[2] == "0" then redis.call("SREM", KEYS[2], ARGV[1]) end`;

/** The names of one study's keys. */
export class StudyKeys {
  readonly prefix: string;
  /** This key exists while the coordinator runs, and expires seconds after it dies. */
  readonly alive: string;
  /** This key expires days after the coordinator dies. Once it is gone, anyone may delete the study's other keys. */
  readonly kept: string;
  /** This key describes the study to workers. It is written only after the files that it names. */
  readonly manifest: string;
  /** The channel from workers to the coordinator. */
  readonly channel: string;

  constructor(readonly id: string) {
    this.prefix = `${ROOT}:${id}`;
    this.alive = `${this.prefix}:alive`;
    this.kept = `${this.prefix}:kept`;
    this.manifest = `${this.prefix}:manifest`;
    this.channel = `${this.prefix}:news`;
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

  /** Deletes all of the study's keys, unless its `kept` key still exists. */
  async sweep(redis: Redis): Promise<void> {
    let cursor = "0";
    do {
      const [next, names] = await redis.scan(cursor, "MATCH", `${this.prefix}:*`, "COUNT", 1000);
      await redis.eval(DELETE_UNLESS_KEPT, names.length + 2, this.kept, STUDIES, ...names, this.id, next);
      cursor = next;
    } while (cursor !== "0");
  }
}

/** Lists the studies whose `kept` key exists, and deletes the keys of all the others. */
export async function keptStudies(redis: Redis): Promise<StudyKeys[]> {
  const ids = (await redis.smembers(STUDIES)).filter((id) => /^[0-9a-f]{32}$/.test(id));
  const studies: StudyKeys[] = [];
  for (const keys of ids.map((id) => new StudyKeys(id))) {
    if (await redis.exists(keys.kept)) studies.push(keys);
    else await keys.sweep(redis);
  }
  return studies;
}
