import type { Database } from "./schema.js";
import type { Store } from "./store.js";

/** Keeps the write lock short. */
const batchSize = 500;

/** Deletes rows a batch at a time, until `find` gives no more of their IDs. */
export async function sweep(
  store: Store,
  find: (database: Database, limit: number) => Promise<string[]>,
  remove: (writer: Database, ids: readonly string[]) => Promise<void>,
): Promise<void> {
  for (;;) {
    const ids = await find(store.read, batchSize);
    if (ids.length === 0) return;
    await store.write((writer) => remove(writer, ids));
  }
}
