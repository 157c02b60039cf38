import { expect, it, vi } from "vitest";
import { memo, memoOf } from "../../src/base/memo.js";

it.each([memo, memoOf])("remembers a result of undefined too: %o", (remembering) => {
  const [compute, key] = [vi.fn(() => undefined), {}];
  const remembered = remembering(compute);
  expect([remembered(key), remembered(key), compute.mock.calls.length]).toEqual([undefined, undefined, 1]);
});
