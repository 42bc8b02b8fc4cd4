/** The page's script: an edge client of the site that serves it. */
import { EdgeClient } from "@muster/cluster/edge";
import { chat } from "./chat.ts";

const client = new EdgeClient({ ...chat, urls: ["/relay"], token: document.body.dataset.token! });
const form = document.querySelector("form")!;
const element = (id: string) => document.getElementById(id)!;
const log = (textContent: string) =>
  element("log").append(Object.assign(document.createElement("li"), { textContent }));
const complain = (error: Error) => log(error.message);

form.addEventListener("submit", (event) => {
  event.preventDefault();
  client.send("said", { by: "you", text: String(new FormData(form).get("text")) }).catch(complain);
  form.reset();
});

for await (const event of client.subscribe(["said"])) {
  if (event.kind === "message") {
    log(`${event.message.data.by} (${event.message.from.site}): ${event.message.data.text}`);
  } else if (event.kind === "gap") log(`Some messages may be missing. ${event.reason}`);
  else element("status").textContent = event.kind;
  if (event.kind === "connected") {
    client.call("topology", undefined).then((text) => element("topology").textContent = text, complain);
  }
}
