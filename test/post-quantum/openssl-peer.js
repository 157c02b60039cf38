// What Node.js 24 makes of our files through its own OpenSSL. None of certbridge's code is loaded.

import * as crypto from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:tls";
import { fromBER } from "asn1js";

const [task, input] = process.argv.slice(2);

const tasks = {
  /** Gives the name that each side sees, or why the handshake failed. */
  async tls({ server, client, root, crls }) {
    const files = ({ key, pem }) => ({
      key: readFileSync(key),
      cert: readFileSync(pem),
      ca: readFileSync(root),
      crl: crls?.match(/-----BEGIN[^-]+-----[^-]+-----END[^-]+-----/g),
    });
    const listener = createServer({ ...files(server), requestCert: true, rejectUnauthorized: false }, (socket) =>
      socket.end(
        socket.authorized ? socket.getPeerX509Certificate().subjectAltName : String(socket.authorizationError),
      ),
    ).listen(0, "127.0.0.1");
    await once(listener, "listening");
    const { port } = listener.address();
    const socket = connect({ ...files(client), host: "127.0.0.1", port, servername: "server.example.org" });
    try {
      await once(socket, "secureConnect");
      const serverKey = socket.getPeerX509Certificate().publicKey.asymmetricKeyType;
      return { serverKey, client: await once(socket, "data").then(String) };
    } catch (error) {
      return { error: error.code };
    }
  },

  /** RFC 9629, step by step. */
  open({ envelope, key }) {
    const parts = (value) => value.valueBlock.value;
    const bytes = (value) => Buffer.from(value.valueBlock.valueHexView);
    const [, recipients, content] = parts(fromBER(Buffer.from(envelope, "base64")).result);
    const [oriType, info] = parts(parts(recipients)[0]);
    const [, , , ciphertext, kdf, length, wrap, wrapped] = parts(info);
    const privateKey = crypto.createPrivateKey({ key: Buffer.from(key, "base64"), format: "der", type: "pkcs8" });
    const context = Buffer.concat([wrap, length].map((each) => Buffer.from(each.toBER())));
    const otherInfo = Buffer.concat([Buffer.of(0x30, context.length), context]);
    const size = length.valueBlock.valueDec;
    const kek = crypto.hkdfSync("sha256", crypto.decapsulate(privateKey, bytes(ciphertext)), "", otherInfo, size);
    const decrypt = (cipher, secret, iv, data) => {
      const decipher = crypto.createDecipheriv(cipher, Buffer.from(secret), iv);
      return Buffer.concat([decipher.update(data), decipher.final()]);
    };
    const contentKey = decrypt(`id-aes${8 * size}-wrap`, kek, Buffer.alloc(8, 0xa6), bytes(wrapped));
    const [, cipher, encrypted] = parts(content);
    const certificate = new crypto.X509Certificate(
      decrypt("aes-256-cbc", contentKey, bytes(parts(cipher)[1]), bytes(encrypted)),
    );
    const oids = [oriType, parts(kdf)[0], parts(wrap)[0]].map((oid) => oid.getValue());
    return { oids, subject: certificate.subject, hasItsKey: certificate.checkPrivateKey(privateKey) };
  },

  /** Whether signatures lead from the first certificate in a file to a root. */
  chain({ pem, others, root }) {
    const read = (path) =>
      readFileSync(path, "utf8")
        .match(/-----BEGIN CERTIFICATE[^.]+?END CERTIFICATE-----/g)
        .map((text) => new crypto.X509Certificate(text));
    const [[first, ...own], [anchor]] = [read(pem), read(root)];
    const isBy = (child, parent) => child.checkIssued(parent) && child.verify(parent.publicKey);
    const leads = (child, pool) =>
      isBy(child, anchor) ||
      pool.some(
        (parent) =>
          isBy(child, parent) &&
          leads(
            parent,
            pool.filter((each) => each !== parent),
          ),
      );
    return leads(first, [...own, ...read(others)]);
  },

  /** Of a structure that is signed as a certificate is. */
  verify({ signed, certificate }) {
    const [toBeSigned, , signature] = fromBER(Buffer.from(signed, "base64")).result.valueBlock.value;
    const { publicKey } = new crypto.X509Certificate(Buffer.from(certificate, "base64"));
    return crypto.verify(null, toBeSigned.valueBeforeDecodeView, publicKey, signature.valueBlock.valueHexView);
  },

  /** Writes a key of its own in PKCS#8, and gives the public part. */
  generate({ type, passphrase }) {
    const { privateKey, publicKey } = crypto.generateKeyPairSync(type);
    const locking = passphrase ? { cipher: "aes-256-cbc", passphrase } : {};
    return {
      key: privateKey.export({ type: "pkcs8", format: "pem", ...locking }),
      spki: publicKey.export({ type: "spki", format: "pem" }),
    };
  },

  match: ({ key, pem, passphrase }) =>
    new crypto.X509Certificate(readFileSync(pem)).checkPrivateKey(
      crypto.createPrivateKey({ key: readFileSync(key), passphrase }),
    ),
};

console.log(JSON.stringify(await tasks[task](JSON.parse(input))));
process.exit();
