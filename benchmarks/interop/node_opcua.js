// The server that node_opcua.py starts: one loop in Float nodes, for one user with one trusted certificate.
// Arguments: the folder that holds node_modules, a scratch folder, the port, and how many namespaces precede the loop's.
// Each line of input is JSON, {"pv": [5.0, "BadSensorFailure"]}, and is answered with the value of every node.
const [peer, folder, port, padding] = process.argv.slice(2);
const ua = require(require.resolve("node-opcua", { paths: [peer] }));
const fs = require("fs");

async function main() {
  const trust = (name) =>
    new ua.OPCUACertificateManager({ rootFolder: `${folder}/${name}`, automaticallyAcceptUnknownCertificate: false });
  const clients = trust("pki");
  await clients.initialize();
  await clients.trustCertificate(fs.readFileSync(`${folder}/bridge.der`));
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: clients,
    userCertificateManager: trust("users"),
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
    allowAnonymous: false,
    userManager: { isValidUser: (name, password) => name === "tuner" && password === process.env.PEER_PASSWORD },
  });
  await server.initialize();
  fs.copyFileSync(server.certificateFile, `${folder}/server.pem`);

  const space = server.engine.addressSpace;
  for (let i = 0; i < Number(padding); i++) space.registerNamespace(`urn:example:other${i}`);
  const namespace = space.registerNamespace("urn:example:oven");
  const nodes = {};
  const set = (name, value, status) =>
    nodes[name].setValueFromSource({ dataType: "Float", value }, ua.StatusCodes[status]);
  for (const [name, value] of Object.entries({ pv: 21.5, op: 40, sp: 22, kp: 1, ki: 0.125, locked: 1 })) {
    const access = ["kp", "ki"].includes(name) ? "CurrentRead | CurrentWrite" : "CurrentRead";
    nodes[name] = namespace.addVariable({
      organizedBy: space.rootFolder.objects,
      nodeId: `s=${name}`,
      browseName: name,
      dataType: "Float",
      accessLevel: access,
      userAccessLevel: access,
    });
    set(name, value, "Good");
  }
  await server.start();

  for await (const line of require("readline").createInterface({ input: process.stdin })) {
    for (const [name, [value, status]] of Object.entries(JSON.parse(line))) set(name, value, status);
    const values = Object.entries(nodes).map(([name, node]) => [name, node.readValue().value.value]);
    console.log("values " + JSON.stringify(Object.fromEntries(values)));
  }
  process.exit(0);
}

main();
