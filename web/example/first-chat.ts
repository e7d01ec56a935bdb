import { Kit, Node } from "ampoule";

async function join(home: string): Promise<Node> {
  const invite = prompt(`The invite for ${home}`) ?? "";
  const kit = await Kit.generate(invite, "six geese cross a pond"); // have the user save kit.toBlob()
  const node = await Node.join(invite, { home, kit });
  await node.connect();
  return node;
}

const [ana, bo] = [await join("ana"), await join("bo")];
const events = await bo.events();
const team = await ana.createGroup("team");
await team.add(["bo"], "writer");
await team.general.send("Hello, Bo");

for await (const event of events) {
  if (event.type === "invited") {
    await bo.accept(event.group);
  } else if (event.type === "message" && event.message.text !== null) {
    document.querySelector("#log")?.append(`${event.message.sender}: ${event.message.text}\n`);
  }
}
