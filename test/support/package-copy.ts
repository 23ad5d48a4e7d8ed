import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { packagePath } from "../../src/util/files.js";
import { scratchFolder } from "./scratch.js";

/** Another installation of the built package, of another version or short of some dependencies. Returns its bin. */
export function copyPackage({ version, without = [] }: { version?: string; without?: string[] }) {
  const root = scratchFolder();
  for (const name of ["dist", "search-spaces"]) cpSync(packagePath(name), join(root, name), { recursive: true });
  const manifest = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));
  writeFileSync(join(root, "package.json"), JSON.stringify({ ...manifest, version: version ?? manifest.version }));
  mkdirSync(join(root, "node_modules"));
  for (const name of readdirSync(packagePath("node_modules")).filter((each) => !without.includes(each))) {
    symlinkSync(packagePath(`node_modules/${name}`), join(root, "node_modules", name));
  }
  return join(root, "dist/cli/main.js");
}
