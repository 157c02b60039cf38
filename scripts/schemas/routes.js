// The HTTP routes in OpenAPI. A test holds them against those that the server has.

const [pem, keys, text, html] = [
  "application/pem-certificate-chain",
  "application/pgp-keys",
  "text/plain",
  "text/html",
];
const [cmp, status, form] = ["application/pkixcmp", "application/ocsp-response", "application/x-www-form-urlencoded"];
const wkd = "/.well-known/openpgpkey";

/** @type {{ route: string, summary: string, gives: string[], takes?: string, field?: string, query?: string[] }[]} */
export const routes = [
  ...["", "/{operation}", "/p/{profile}", "/p/{profile}/{operation}"].map((rest) => ({
    route: `post /.well-known/cmp${rest}`,
    summary: "CMP. A refusal is a CMP message too",
    takes: cmp,
    gives: [cmp],
  })),
  { route: "get /acme/directory", summary: "ACME. It names the other addresses", gives: ["application/json"] },
  { route: "get /root.pem", summary: "The root", gives: [pem] },
  { route: "get /chain.pem", summary: "The issuing CA first, and the root last", gives: [pem] },
  { route: "get /attribute-authority.pem", summary: "The attribute authority and its issuers", gives: [pem] },
  { route: "get /agreement/{curve}.pem", summary: "The CA's key for key agreement, and its issuers", gives: [pem] },
  { route: "get /ca.asc", summary: "The OpenPGP CA for version 4 keys", gives: [keys] },
  { route: "get /ca-v6.asc", summary: "The OpenPGP CA for version 6 keys", gives: [keys] },
  { route: "get /issuer/{id}.cer", summary: "One of the CA's own certificates", gives: ["application/pkix-cert"] },
  { route: "get /crl/{id}.crl", summary: "That issuer's CRL", gives: ["application/pkix-crl"] },
  { route: "get /crl/{id}/{shard}.crl", summary: "One shard of that CRL", gives: ["application/pkix-crl"] },
  { route: "get /crls.pem", summary: "Every current CRL, the root's included", gives: ["application/x-pem-file"] },
  { route: "post /ocsp", summary: "OCSP", takes: "application/ocsp-request", gives: [status] },
  { route: "get /ocsp/{request}", summary: "OCSP, with the request in base64", gives: [status] },
  { route: "get /pks/lookup", summary: "HKP get and index", query: ["op", "search", "version"], gives: [keys, text] },
  { route: "post /pks/add", summary: "Updates to certified keys", takes: form, field: "keytext", gives: [text] },
  { route: "get /openpgp/{fingerprint}.asc", summary: "A key with its approvals and X.509 signatures", gives: [keys] },
  ...["", "/{domain}"].flatMap((domain) => [
    { route: `get ${wkd}${domain}/hu/{hash}`, summary: "Web Key Directory", gives: ["application/octet-stream"] },
    { route: `get ${wkd}${domain}/policy`, summary: "Its policy", gives: [text] },
  ]),
  { route: "get /", summary: "The relying parties' page", query: ["q"], gives: [html] },
  {
    route: "post /",
    summary: "The page, with a pasted certificate checked",
    takes: form,
    field: "text",
    gives: [html],
  },
  { route: "get /revocation", summary: "The page again, at its form's address", gives: [html] },
  {
    route: "post /revocation",
    summary: "The page, with an OpenPGP revocation taken from the field file or text",
    takes: "multipart/form-data",
    gives: [html],
  },
  { route: "get /certificates/{serial}.pem", summary: "A valid published certificate and its issuers", gives: [pem] },
  { route: "get /certificates/{serial}.cer", summary: "That certificate alone", gives: ["application/pkix-cert"] },
  { route: "get /sign-in", summary: "With sign-on: a redirect to the provider", gives: [text] },
  {
    route: "get /signed-in",
    summary: "Where the provider sends the browser back",
    query: ["code", "state", "iss"],
    gives: [text],
  },
  {
    route: "get /account",
    summary: "A person's certificates, or one of them",
    query: ["certificate"],
    gives: [html, keys, "application/x-pem-file"],
  },
  {
    route: "post /account",
    summary: "That page's forms",
    takes: form,
    field: "token",
    gives: [html, "application/x-pkcs12"],
  },
  { route: "get /login", summary: "The page that signs a command in", query: ["port", "challenge"], gives: [html] },
  {
    route: "post /login",
    summary: "The steps of enroll --login",
    takes: form,
    field: "step",
    gives: ["application/json"],
  },
  { route: "get /page.css", summary: "Its style", gives: ["text/css"] },
  { route: "get /healthz", summary: "Whether the database answers", gives: ["application/json"] },
  { route: "get /metrics", summary: "Prometheus metrics", gives: [text] },
];

/** @param {string} version */
export function openApi(version) {
  const schema = { type: "string" };
  const error = {
    description: "A failure",
    content: { "application/json": { schema: { $ref: "output.json#/$defs/error" } } },
  };
  /** @type {Record<string, object>} */
  const paths = {};
  for (const { route, summary, gives, takes, field, query = [] } of routes) {
    const [method = "", path = ""] = route.split(" ");
    const parameters = [
      ...[...path.matchAll(/\{(\w+)\}/g)].map(([, name]) => ({ name, in: "path", required: true, schema })),
      ...query.map((name) => ({ name, in: "query", schema })),
    ];
    const body = field ? { schema: { type: "object", properties: { [field]: schema }, required: [field] } } : {};
    const content = Object.fromEntries(gives.map((type) => [type, {}]));
    const responses = { 200: { description: summary, content }, default: { $ref: "#/components/responses/error" } };
    const operation = {
      summary,
      parameters: parameters.length > 0 ? parameters : undefined,
      requestBody: takes && { required: true, content: { [takes]: body } },
      responses,
    };
    paths[path] = { ...paths[path], [method]: operation };
  }
  return { openapi: "3.1.0", info: { title: "certbridge", version }, paths, components: { responses: { error } } };
}
