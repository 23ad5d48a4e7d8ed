/** Lets work run side by side, except for work that needs the machine to itself. Turns go in order of arrival. */
export class Turns {
  private readonly sharing = new Set<Promise<unknown>>();
  private lastAlone: Promise<unknown> = Promise.resolve();

  together<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.lastAlone.then(work);
    const ended: Promise<unknown> = Promise.allSettled([result]).then(() => this.sharing.delete(ended));
    this.sharing.add(ended);
    return result;
  }

  alone<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = Promise.all([this.lastAlone, ...this.sharing]).then(work);
    this.lastAlone = Promise.allSettled([result]).then(() => undefined);
    return result;
  }
}
