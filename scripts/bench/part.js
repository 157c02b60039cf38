// Runs one benchmark in a folder, and prints its table.

const [name, folder] = process.argv.slice(2);
const { run } = await import(`./${name}.js`);
console.table(await run(folder));
