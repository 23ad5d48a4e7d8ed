import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";

export const HAS_REDIS = spawnSync("redis-server", ["--version"]).status === 0;
export const NO_REDIS = "No redis-server: install it (apt-get install redis-server).";

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** A Redis of our own on loopback, which keeps nothing on disk: `stop` and `start` empty it. */
export async function startRedis(settings: (port: number) => (string | number)[] = (port) => ["--port", port]) {
  const port = await freePort();
  const words = ["--bind", "127.0.0.1", "--save", "", "--dbfilename", `none-${port}.rdb`, ...settings(port)];
  let child: ChildProcess;
  let ended: Promise<unknown>;
  const start = () =>
    new Promise<void>((resolve, reject) => {
      let log = "";
      child = spawn("redis-server", words.map(String), { cwd: tmpdir() });
      ended = once(child, "close").then(() => reject(new Error(`redis-server ended: ${log}`)), reject);
      child.stdout?.on("data", (text) => {
        log += text;
        if (log.includes("Ready to accept connections")) resolve();
      });
    });
  const stop = async () => {
    child.kill("SIGKILL");
    await ended;
  };
  await start();
  return { port, start, stop };
}
