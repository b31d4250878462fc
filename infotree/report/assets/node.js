// What a click on a node shows.

const SHADES = [0.05, 0.25, 0.5, 1, 2]; // nats at which a token gets one shade darker
const shadeOf = (nats) => `shade-${SHADES.filter((edge) => nats >= edge).length}`;

function tokens(node) {
  if (!node.widths.length) return html("pre", { class: "turn" }, node.text);
  const characters = Array.from(node.text); // widths count code points
  let start = 0, waiting = 0;
  const spans = node.widths.map((width, place) => {
    waiting += node.centinats[place] / 100; // a character that takes several tokens shows their sum
    const isLast = place === node.widths.length - 1;
    if (!width && !isLast) return null;
    const nats = waiting, text = characters.slice(start, (start += width)).join("");
    waiting = 0;
    return html("span", { class: `${shadeOf(nats)} ${text ? "" : "end"}`, title: `${nats.toFixed(2)} nats` }, text);
  });
  return html("pre", { class: "turn" }, spans);
}

function shadeKey(node) {
  if (!node.widths.length) return null;
  return html("small", {}, "entropy in nats ", [0, ...SHADES].map((edge) => html("span", { class: `swatch ${shadeOf(edge)}` }, String(edge))));
}

function pictures(node) {
  const one = (name) => (Object.hasOwn(pictureUrls, name)
    ? html("img", { src: pictureUrls[name], alt: "A picture that the model was shown" })
    : html("small", {}, "(A picture is not in this page: its file is missing, or there are too many.)"));
  return node.pictures && html("p", { class: "pictures" }, node.pictures.map(one));
}

function selectorTerms(tree, node) {
  const rounds = tree.rounds.map((round, place) => ({ ...round, place })).filter((round) => node.id in round.scores);
  if (!rounds.length) return null;
  const total = (terms) => sum(Object.values(terms));
  const names = [...new Set(rounds.flatMap((round) => Object.keys(round.scores[node.id])))];
  const row = (name, cell) => [name, ...rounds.map((round) => cell(round.scores[node.id], round))];
  const rank = (terms, { scores }) => {
    const all = Object.values(scores);
    return `${1 + all.filter((other) => total(other) > total(terms) + 1e-9).length} of ${all.length}`;
  };
  return html("div", { class: "terms" }, table(["Selector", ...rounds.map((round) => `Round ${round.place + 1}`)], [
    ...names.map((name) => row(name, (terms) => (name in terms ? signed(terms[name], 3) : ""))),
    row("score", (terms) => signed(total(terms), 3)),
    row("rank", rank),
    row("expanded", (_, round) => (round.chosen.includes(node.id) ? (round.stale ? "yes, speculatively" : "yes") : "no")),
  ]));
}

function advantages(tree, node) {
  const each = creditsOf(tree)[node.id];
  if (!each.length) return null;
  return html("p", { class: "advantages" },
    html("b", {}, `Advantage ${signed(sum(each))}`),
    each.length > 1 && `, the sum over its leaves: ${each.map((value) => signed(value)).join(", ")}`);
}

function conversation(title, messages) {
  return [html("h4", {}, title), html("div", { class: "messages" }, messages.map(([role, text]) => [html("small", {}, role), html("pre", {}, text)]))];
}

// What an agent program sent for this turn, if that is more than the last turn's results.
function request(tree, node) {
  if (!node.request) return null;
  const { context } = turnsOf(tree, node).at(-1), { continues, messages } = node.request;
  return conversation(continues === null ? `The program starts context ${context}` : `The program adds to context ${context}`, messages);
}

function artifact(node) {
  if (!node.artifact) return null;
  const isDiff = /^(diff |--- )/.test(node.artifact), kinds = isDiff ? { "+": "added", "-": "removed", "@": "hunk" } : {};
  const lines = node.artifact.split(/(?<=\n)/).map((line) => html("span", { class: kinds[line[0]] ?? "" }, line));
  return html("div", {}, html("h4", {}, isDiff ? "The episode's diff" : "What the episode made"), html("pre", { class: "artifact" }, lines));
}

function opening(tree) {
  const restart = tree.restartTurns !== null && html("p", { class: "restart" }, `The archive restarted this task after ${counted(tree.restartTurns, "kept turn")}, which are not trained.`);
  return html("div", {}, restart,
    tree.messages.length ? conversation("Messages", tree.messages) : html("pre", { class: "prompt" }, tree.prompt || "(No text was stored.)"),
    tree.firstTurns.length > 0 && html("div", { class: "kept" }, tree.firstTurns.map((turn, place) => exchange(`Kept turn ${place + 1}`, turn))));
}

function drawNode(tree, node, select) {
  const block = (title, text, kind) => text && [html("h4", {}, title), html("pre", { class: kind }, text)];
  const facts = [
    node.visits > 0 && `Q ${signed(node.value)} over ${node.visits} ${node.visits === 1 ? "leaf" : "leaves"}`,
    node.centinats.length > 0 && `${node.centinats.length} tokens of ${(sum(node.centinats) / node.centinats.length / 100).toFixed(2)} nats`,
    !node.ending && node.reward && `reward so far ${rewardText(node.reward)}`,
    ...Object.entries(node.parts ?? {}).map(([name, part]) => `${name} ${rewardText(part)}`),
    node.state && `the same state as ${tree.nodes.filter((each) => each.state === node.state && each !== node).map((each) => each.id).join(", ")}`,
    node.cut && "the turn goes on",
    node.temperature && `temperature ${node.temperature}`,
    node.rescue && `rescue picked by ${node.rescue}`,
  ];
  return html("article", {},
    html("h3", {}, node.parent === null ? "The task " : `Node ${node.id} `, html("small", {}, describe(tree, node))),
    html("p", {}, facts.filter(Boolean).join(" · ")),
    advantages(tree, node),
    node.ending && !node.won && !node.rolledBack && whyLost(tree, node, select),
    request(tree, node),
    node.parent === null ? opening(tree) : [html("h4", {}, "Turn ", shadeKey(node)), tokens(node)],
    block(node.calls?.length > 1 ? "Calls" : "Call", node.calls?.join("\n\n"), "calls"),
    block("Added to the task", node.hint, "hint"),
    block(node.tool_calls > (tree.nodes[node.parent]?.tool_calls ?? 0) ? "Tool output" : "Observation", node.observation, `observation ${node.failed ? "failed" : ""}`),
    pictures(node),
    artifact(node),
    episode(tree, node, select),
    selectorTerms(tree, node));
}

function siblingButtons(tree, [node, other], select) {
  const siblings = node.parent === null ? [] : childrenOf(tree, tree.nodes[node.parent]).filter((each) => each !== node);
  const button = (each) => html("button", { "aria-pressed": each === other, "data-sibling": each.id, click: () => select(node, each === other ? undefined : each) },
    `${each.id} `, html("small", {}, each.rolledBack ? "rolled back" : signed(each.value)));
  return siblings.length > 0 && html("p", { class: "siblings" }, "Beside a sibling: ", siblings.map(button));
}
