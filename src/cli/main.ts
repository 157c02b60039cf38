#!/usr/bin/env node

// Scripts run `convert` once for each file, and it would spend most of its time loading modules.
await (process.argv[2] === "convert" ? import("./convert-alone.js") : import("./commands.js"));

export {};
