import { resolve } from "node:path";
import { fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import type { MacChoice } from "../../cmp/password-mac.js";
import { connectTo } from "../cmp/connecting.js";
import type { EnrolOptions } from "../cmp/enrol.js";
import { type Connection, certificateIdentity, type Identity } from "../cmp/session.js";
import type { Server } from "../cmp/transport.js";
import { readSecret } from "../files/input.js";
import type { Destination } from "../files/outputs.js";
import { readPinned } from "../files/pinned.js";
import { WaitingRequest } from "../files/waiting.js";
import { readCertificateFiles, readKeyFile, readTrustFiles } from "../files/x509.js";
import type { ForUser } from "../user.js";

// Which CA a task talks to, and as whom.

/** A credential that the CA has made for someone who signed in. */
export interface Login {
  readonly reference: string;
  readonly secret: string;
  readonly address: string;
}

export interface ConnectionOptions
  extends ForUser,
    Destination,
    Pick<EnrolOptions, "profile" | "implicitConfirm" | "wait" | "journal"> {
  readonly server?: URL;
  readonly ref?: string;
  readonly secretFile?: string;
  readonly mac?: MacChoice;
  readonly cert?: string;
  readonly certKey?: string;
  readonly trust?: string[];
  /** It gives the same login each time. */
  readonly signIn?: () => Promise<Login>;
  readonly onConnected?: (connection: Connection) => Promise<void>;
}

export function namesIdentity({ ref, secretFile, cert, certKey }: ConnectionOptions): boolean {
  return (ref ?? secretFile ?? cert ?? certKey) !== undefined;
}

export async function readIdentity(options: ConnectionOptions): Promise<Identity> {
  const { ref, secretFile, cert, certKey } = options;
  const login = await options.signIn?.();
  if (login !== undefined) return { reference: login.reference, secret: login.secret, mac: options.mac };
  if (ref !== undefined && secretFile !== undefined)
    return { reference: ref, secret: await readSecret(options, secretFile), mac: options.mac };
  if (cert === undefined || certKey === undefined)
    fail("usage", "Authenticate with --ref and --secret-file, or with --cert and --cert-key.");
  return certificateIdentity(await readKeyFile(certKey, options), await readCertificateFiles([cert], options));
}

export async function chooseServer(options: ForUser & Pick<ConnectionOptions, "server" | "trust">): Promise<Server> {
  const { server, trust } = options;
  const pinned = server && trust ? undefined : await readPinned();
  const url =
    server ?? pinned?.server ?? fail("usage", 'Name the CA with --server, or once with "certbridge bootstrap".');
  const known = pinned?.server.origin === url.origin ? [pinned.root] : [];
  return { url, trusted: trust ? await readTrustFiles(trust, options) : known };
}

export async function connect(options: ConnectionOptions, identity: Identity): Promise<Connection> {
  const server = await chooseServer(options);
  const { trusted } = server;
  if (trusted.length === 0 && !("secret" in identity))
    fail("usage", 'A signed request needs the CA\'s root. Give it with --trust, or once with "certbridge bootstrap".');
  const connection = await connectTo(server, identity);
  await options.onConnected?.(connection);
  return connection;
}

export function enrolOptionsFrom({ profile, implicitConfirm, wait, journal, user }: ConnectionOptions): EnrolOptions {
  return { profile, implicitConfirm, wait, journal, onProgress: user.note };
}

/** A file is known by its whole path, since the same command in another folder is another request. */
export const wholePath = (path: string | undefined): string | undefined => path && resolve(path);

/** `terms` are what is asked for. How long to wait and how to print are not among them. */
export async function openJournal(options: ConnectionOptions, terms: object): Promise<WaitingRequest> {
  const { ref, cert, profile, server = (await readPinned().catch(() => undefined))?.server } = options;
  // Each sign-in has a new reference, and the request is the person's.
  const person = (await options.signIn?.())?.address;
  return WaitingRequest.open(options, { server, ref, person, cert: wholePath(cert), profile, ...terms });
}

export async function prepareEnrolment(options: ConnectionOptions): Promise<[Connection, EnrolOptions]> {
  return [await connect(options, await readIdentity(options)), enrolOptionsFrom(options)];
}

export interface Outcome {
  readonly id: string;
  readonly kind: string;
  readonly names: readonly string[];
  readonly notAfter: Seconds | undefined;
  readonly changes: readonly string[];
  readonly issuer?: string;
  readonly keyFile?: string;
  /** The same key's OpenPGP certificate. */
  readonly openpgp?: {
    readonly id: string;
    readonly names: readonly string[];
    readonly issuer: string;
    readonly file: string;
    readonly certificate: string;
  };
}

/** What an enrolment gives back. */
export interface Enrolment {
  readonly outcome: Outcome;
  /** As PEM or armor, without any secret. */
  readonly certificate: string;
  /** It is in its output file already, with its key. */
  readonly isSaved?: boolean;
}

/** Told of a certificate that was issued before a later step failed. It is the user's whatever came of that step. */
export type OnPartial = (enrolment: Enrolment) => Promise<void>;
