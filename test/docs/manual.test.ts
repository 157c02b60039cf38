import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { expect, it } from "vitest";
import { anchorsOf, pagesIn, relativeLinksOf } from "./markdown.js";

// What holds for the manual as a whole.

function resolves(page, link) {
  const [file, anchor] = link.split("#");
  const target = file === "" ? page : join(dirname(page), decodeURI(file));
  return existsSync(target) && (anchor === undefined || anchorsOf(target).includes(anchor));
}

it.each(["README.md", ...pagesIn("docs")])("resolves every link and anchor in %s", (page) => {
  expect(relativeLinksOf(page).filter((link) => !resolves(page, link))).toEqual([]);
});

it("lists every page in the index", () => {
  const listed = relativeLinksOf("docs/README.md").map((link) => join("docs", link.split("#")[0]));
  expect(pagesIn("docs").filter((page) => page !== "docs/README.md" && !listed.includes(page))).toEqual([]);
});

it("has a case for the tutorial and for every how-to page", () => {
  const cases = readdirSync(import.meta.dirname)
    .filter((name) => name.endsWith(".test.ts"))
    .flatMap((name) => [
      ...readFileSync(join(import.meta.dirname, name), "utf8").matchAll(/^describePage\(\s*"(.*?)"/gm),
    ])
    .map(([, page]) => page);
  const pages = ["docs/tutorial.md", ...pagesIn("docs/how-to")].map((page) => relative("docs", page));
  expect(cases.sort()).toEqual(pages.sort());
});

it("lists each test of a requirement of RFC 9483, and no other", () => {
  const tests = ["rfc9483", "strict", "envelopes"].flatMap((name) => {
    const source = readFileSync(`test/server/cmp/${name}.test.ts`, "utf8");
    return [...source.matchAll(/"((?:RFC 9810 )?[\dD][\d.]*): ([^"]+)"/g)].map(
      ([, section, rule]) => `| ${section} | ${rule} | \`${name}.test.ts\` |`,
    );
  });
  const lines = readFileSync("docs/reference/rfc9483-requirements.md", "utf8").split("\n");
  expect(new Set(lines.filter((line) => line.endsWith(".test.ts` |")))).toEqual(new Set(tests));
});
