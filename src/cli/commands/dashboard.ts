import { once } from "node:events";
import { statSync } from "node:fs";
import { InputError, messageOf } from "../../common/errors.js";
import { defineCommand, JSON_FLAG, text } from "../command.js";
import { EXIT, untilInterrupted } from "../exit.js";
import { print, printable, printJson } from "../print.js";

const USUAL_PORT = 8642;

function portsFor(port: string | undefined): number[] {
  if (port === undefined) return [USUAL_PORT, 0];
  if (/^\d+$/.test(port) && Number(port) <= 65535) return [Number(port)];
  throw new InputError(`--port: expected a number from 0 to 65535, not "${port}".`);
}

export const dashboardCommand = defineCommand({
  usage: "dashboard <dir>",
  summary: "Watch a study's report in a browser while it runs",
  positionals: { dir: "The study's output folder" },
  flags: { port: text(`The port on 127.0.0.1; 0 is any free one [default: ${USUAL_PORT}, if free]`), ...JSON_FLAG },
  async run({ dir, port, json }: { dir: string; port?: string; json?: boolean }) {
    const ports = portsFor(port);
    const { serveDashboard } = await import("../../report/dashboard.js");
    const { locateStudy } = await import("../../search/results/files.js");
    const { openStoreReadOnly } = await import("../../store/sqlite.js");
    try {
      openStoreReadOnly(locateStudy(dir).database);
    } catch (error) {
      // A folder may be waiting for its study. Anything else has to be one now.
      if (!statSync(dir, { throwIfNoEntry: false })?.isDirectory()) throw error;
      process.stderr.write(`${printable(`warning: ${messageOf(error)} Waiting for one to start there.`)}\n`);
    }
    await untilInterrupted(async (signal) => {
      const stopped = once(signal, "abort");
      const { url, close } = await serveDashboard(dir, ports);
      if (json) printJson({ url });
      else print(url);
      process.stderr.write("Open this address in a browser. Ctrl-C stops the dashboard, not the search.\n");
      await stopped;
      await close();
    });
    return EXIT.done;
  },
});
