import { defineCommand, JSON_FLAG } from "../command.js";
import { EXIT } from "../exit.js";
import { printJson } from "../print.js";

export const schemaCommand = defineCommand({
  usage: "schema",
  summary: "Print the JSON Schema of study files, for editors",
  flags: { json: { ...JSON_FLAG.json, hidden: true } },
  async run() {
    const { studyJsonSchema } = await import("../../search/init/json-schema.js");
    printJson(studyJsonSchema());
    return EXIT.done;
  },
});
