// Writes schemas/, and the example of the configuration that `init` writes.

import "./build.js";
import { writeFileSync } from "node:fs";
import { generatedFiles } from "./schemas/generated.js";

for (const [path, content] of Object.entries(await generatedFiles())) writeFileSync(path, content);
