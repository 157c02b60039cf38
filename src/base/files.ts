import { randomBytes } from "node:crypto";
import type { Stats } from "node:fs";
import { open, readFile, realpath, rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { CertbridgeError, fail, messageOf, systemCode } from "./errors.js";
import { orRemove } from "./interruption.js";

const causes: Readonly<Record<string, string>> = {
  ENOENT: "there is no such file or folder",
  EACCES: "permission is denied",
  EISDIR: "it is a folder",
  ENOTDIR: "part of its path is not a folder",
  EEXIST: "it exists already",
  ENOSPC: "the disk is full",
  EROFS: "the file system is read-only",
};

export function fileError(action: string, path: string, error: unknown): never {
  return fail("file_error", `Cannot ${action} ${path}: ${causes[systemCode(error) ?? ""] ?? messageOf(error)}.`);
}

export function readBytes(path: string): Promise<Buffer> {
  return readFile(path).catch((error: unknown) => fileError("read", path, error));
}

/** Makes the names of new files in a folder survive a power failure. Windows has no way to, and no need. */
async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return;
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}

type Content = string | Buffer | AsyncIterable<Buffer>;

async function writeDurably(path: string, content: Content, mode: number, like?: Stats): Promise<void> {
  const handle = await open(path, "wx", mode);
  try {
    // Only root may give a file away, and only root needs to: it renews files that a service reads.
    if (like) await handle.chown(like.uid, like.gid).catch(() => undefined);
    if (like) await handle.chmod(like.mode);
    await writeFile(handle, content);
    await handle.sync();
  } finally {
    await handle.close();
  }
}

/** Writes a new file, by default one that only its owner can read. It never overwrites. */
export async function createFile(path: string, content: string | Buffer, mode = 0o600): Promise<void> {
  try {
    await writeDurably(path, content, mode);
    await syncFolder(dirname(path));
  } catch (error) {
    fileError("create", path, error);
  }
}

/** The same for a long stream. The name appears only once the file is whole. */
export async function createWholeFile(path: string, content: AsyncIterable<Buffer>): Promise<void> {
  const temporary = `${path}.${randomBytes(6).toString("hex")}.tmp`;
  await orRemove(async (paths) => {
    paths.push(temporary);
    await writeDurably(temporary, content, 0o600);
    // Not every file system has hard links, which would do this in one step.
    await (await open(path, "wx")).close();
    await rename(temporary, path);
    await syncFolder(dirname(path));
  }).catch((error: unknown) => {
    if (error instanceof CertbridgeError) throw error;
    fileError("create", path, error);
  });
}

/** Readers see the old content or the new, never a part. A link is followed, and the file keeps its owner and mode. */
export async function replaceFile(path: string, content: string | Buffer): Promise<void> {
  const existing = await stat(path).catch(() => undefined);
  if (existing !== undefined && !existing.isFile()) {
    // Such as /dev/stdout or a pipe, which must not be renamed over.
    return writeFile(path, content).catch((error: unknown) => fileError("write", path, error));
  }
  const target = existing === undefined ? path : await realpath(path);
  const temporary = `${target}.${randomBytes(6).toString("hex")}.tmp`;
  try {
    await writeDurably(temporary, content, existing ? 0o600 : 0o666, existing);
    await rename(temporary, target);
    await syncFolder(dirname(target));
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined);
    fileError("write", path, error);
  }
}
