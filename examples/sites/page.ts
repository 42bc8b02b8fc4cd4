/** The page's script: an edge client of the site that serves it. Its cookie is its login. */
import { EdgeClient, GatewayError } from "@muster/cluster/edge";
import type { Chat, Line, People } from "./chat.ts";

const ROOMS = ["general", "help", "random"];
const HERE_EVERY_MS = 10_000;

const byId = (id: string) => document.getElementById(id)!;
const [log, input] = [byId("log"), byId("text") as HTMLInputElement];
const setStatus = (text: string) => void (byId("status").textContent = text);

/** Strings go in as text, never as markup. */
function element(tag: string, properties: object, ...children: (Node | string)[]): HTMLElement {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

async function chatAs(me: string): Promise<void> {
  const client = new EdgeClient<Chat["messages"], Chat["methods"]>({ urls: ["/relay"] });
  let room = ROOMS[0];
  /** Whom the next line is for, if not the room. */
  let whisperTo: string | undefined;
  let people: People = [];
  const topics = () => [`user/${me}`, `room/${room}`];
  const events = client.subscribe(["said", "online", "notice"], { topics: topics() });
  const sayHere = () => client.send("here", true).catch(() => {});

  /** Follows new lines, unless the reader has scrolled up. */
  function show(change: () => void): void {
    const atEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
    change();
    if (atEnd) log.scrollTop = log.scrollHeight;
  }

  function lineOf({ id, by, site, text }: Line): HTMLElement[] {
    if (document.getElementById(id)) return [];
    return [element("p", { id }, element("b", {}, by), " ", element("small", {}, site), " ", text)];
  }

  /** The history and the subscription overlap, so lines are told apart by their ids. */
  async function load(): Promise<void> {
    const asked = room;
    for (const line of log.querySelectorAll("p:not(.private)")) line.remove();
    const loaded = await client.call("enter", `room/${room}`).catch(() => setStatus("Could not load earlier lines."));
    if (!loaded || asked !== room) return;
    show(() => log.prepend(...loaded.lines.flatMap((line) => document.getElementById(line.id) ?? lineOf(line))));
    people = loaded.people;
    render();
  }

  function choose(next: string, to?: string): void {
    whisperTo = to;
    if (next !== room) {
      room = next;
      events.setTopics(topics());
      load();
    }
    render();
    input.focus();
  }

  function render(): void {
    byId("rooms").replaceChildren(...ROOMS.map((name) => {
      const ariaPressed = String(name === room && !whisperTo);
      return element("button", { ariaPressed, onclick: () => choose(name) }, `# ${name}`);
    }));
    byId("people").replaceChildren(...people.map(({ name, site }) => {
      const onclick = () => choose(room, name === whisperTo ? undefined : name);
      const properties = { ariaPressed: String(name === whisperTo), title: "Write privately", onclick };
      return element("button", properties, name, " ", element("small", {}, site));
    }));
    input.placeholder = whisperTo ? `Privately to ${whisperTo}` : `Message # ${room}`;
  }

  byId("logout").onsubmit = (event) => {
    event.preventDefault();
    client.send("here", false, { timeout: 1000 }).catch(() => {}).then(() =>
      (event.target as HTMLFormElement).submit()
    );
  };
  byId("say").onsubmit = async (event) => {
    event.preventDefault();
    if (input.readOnly) return;
    input.readOnly = true;
    try {
      if (whisperTo) await client.call("whisper", { to: whisperTo, text: input.value });
      else await client.send("said", input.value, { topic: `room/${room}` });
      input.value = "";
      log.scrollTop = log.scrollHeight;
      setStatus("");
    } catch (error) {
      const tooFast = error instanceof GatewayError && error.status === 429;
      setStatus(tooFast ? "That was too fast. Wait a moment." : "That may not have been sent. Please try again.");
    }
    input.readOnly = false;
  };

  choose(room);
  setInterval(sayHere, HERE_EVERY_MS);
  for await (const event of events) {
    if (event.kind === "disconnected") setStatus("Reconnecting…");
    else if (event.kind !== "message") {
      setStatus("");
      load().then(sayHere);
    } else if (event.message.type === "online") {
      people = event.message.data;
      render();
    } else if (event.message.type === "notice") {
      const { by, to, text } = event.message.data;
      const heading = element("b", {}, by === me ? `Privately to ${to}` : `Privately from ${by}`);
      show(() => log.append(element("p", { className: "private" }, heading, " ", text)));
    } else if (event.message.topic === `room/${room}`) {
      const { id, data: text, headers, from } = event.message;
      show(() => log.append(...lineOf({ id, by: headers["muster-client"], site: from.site!, text })));
    }
  }
}

const [{ name, site }, sites] = await Promise.all(["/me", "/sites"].map(async (path) => (await fetch(path)).json()));
byId("sites").append(
  ...Object.entries(sites).map(([other, href]) =>
    element("a", { href, target: other === site ? "" : "_blank", ariaCurrent: String(other === site) }, other)
  ),
);
byId("me").textContent = name;
byId("login").hidden = Boolean(name);
byId("chat").hidden = byId("logout").hidden = !name;
if (name) await chatAs(name).catch(() => setStatus("Your login has ended. Reload the page to join again."));
else byId("name").focus();
