interface Round<T> {
  readonly running: Promise<T>;
  next?: Promise<T>;
}

/**
 * Runs one piece of work at a time for each key. Those who come meanwhile share the next round, and not the one that is
 * running, whose answer may be older than a revocation that they know of.
 */
export class Rounds<T> {
  private readonly rounds = new Map<string, Round<T>>();

  private start(key: string, work: () => Promise<T>): Promise<T> {
    const round: Round<T> = {
      running: work().finally(() => {
        if (round.next === undefined) this.rounds.delete(key);
      }),
    };
    this.rounds.set(key, round);
    return round.running;
  }

  run(key: string, work: () => Promise<T>): Promise<T> {
    const round = this.rounds.get(key);
    if (round === undefined) return this.start(key, work);
    const startNext = (): Promise<T> => this.start(key, work);
    round.next ??= round.running.then(startNext, startNext);
    return round.next;
  }
}
