const { dirname, join, resolve } = require("node:path");

function installedIn(folders) {
  try {
    return dirname(require.resolve("sparsec/package.json", { paths: folders }));
  } catch {
    return undefined;
  }
}

/** The project's own sparsec comes first, so that the editor and the build know the same methods. */
exports.serverCommand = (configured, folders) => {
  const home = configured ? resolve(folders[0] ?? ".", configured) : installedIn(folders);
  if (home) return { command: "node", args: [join(home, "dist", "cli", "main.js"), "lsp"] };
  // On Windows npm installs a command as a batch file, which only a shell can start.
  return { command: "sparsec", args: ["lsp"], options: { shell: process.platform === "win32" } };
};
