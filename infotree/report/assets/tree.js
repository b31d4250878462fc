// The drawing of one tree: depth runs to the right, and each leaf has a row.

const COLUMN = 54, ROW = 25, MARGIN = 20;

function childrenOf(tree, node) {
  if (!tree.children) {
    tree.children = tree.nodes.map(() => []);
    for (const each of tree.nodes.slice(1)) tree.children[each.parent].push(each);
  }
  return tree.children[node.id];
}

const roundsOf = (tree, node) => tree.rounds.flatMap((round, place) => (round.chosen.includes(node.id) ? [place + 1] : []));

function pathTo(tree, node) {
  const path = [];
  for (; node.parent !== null; node = tree.nodes[node.parent]) path.unshift(node);
  return path;
}

const rewardText = (reward) => (reward > 0 ? "+" : reward < 0 ? "−" : "") + Number(Math.abs(reward).toPrecision(6));

// The advantages with which each node's turn is trained: one for each leaf below it that trains it.
function creditsOf(tree) {
  const credits = tree.nodes.map(() => []);
  for (const leaf of tree.nodes.filter((node) => node.advantages)) {
    pathTo(tree, leaf).forEach((node, place) => leaf.advantages[place] !== null && credits[node.id].push(leaf.advantages[place]));
  }
  return credits;
}

function kindOf(tree, node) {
  if (node.rolledBack) return "rolled-back";
  return pathTo(tree, node)[0]?.rescue ? "rescue" : "plain";
}

function describe(tree, node) {
  const kind = kindOf(tree, node), rounds = roundsOf(tree, node);
  return [
    node.ending && `${node.won ? "win" : "loss"} ${rewardText(node.reward)}`,
    { truncated: "cut off", token_limit: "out of tokens" }[node.ending],
    node.failed && counted(node.failed, "failed call"),
    node.explanation && "explained",
    kind !== "plain" && kind.replace("-", " "),
    rounds.length && `expanded in round ${rounds.join(", ")}`,
  ].filter(Boolean).join(", ");
}

function layOut(tree) {
  const places = [];
  let rows = 0;
  (function place(node, depth) {
    const ys = childrenOf(tree, node).map((child) => place(child, depth + 1));
    places[node.id] = { x: MARGIN + depth * COLUMN, y: ys.length ? (ys[0] + ys.at(-1)) / 2 : MARGIN + ROW * rows++ };
    return places[node.id].y;
  })(tree.nodes[0], 0);
  return places;
}

// Shapes and marks tell them apart, as well as colours.
function symbol(kind, label) {
  if (kind === "win") return [svg("circle", { r: 8.5, class: "win" }), svg("path", { d: "M-4 0l3 3.5 5-7", class: "mark" })];
  if (kind === "loss") return [svg("path", { d: "M-7-7H7V7H-7Z", class: "loss" }), svg("path", { d: "M-3-3l6 6m0-6l-6 6", class: "cross" })];
  if (kind === "expanded") return [svg("path", { d: "M0-11L12 0 0 11-12 0Z", class: "expanded" }), svg("text", { class: "round" }, label)];
  return [svg("circle", { r: 5, class: "inner" })];
}

// Left and right follow the episode. Up and down go to the nearest node of the same depth.
function neighbour(tree, places, node, key) {
  const column = tree.nodes.filter((each) => places[each.id].x === places[node.id].x).sort((a, b) => places[a.id].y - places[b.id].y);
  const at = column.indexOf(node);
  return { ArrowLeft: tree.nodes[node.parent], ArrowRight: childrenOf(tree, node)[0], ArrowUp: column[at - 1], ArrowDown: column[at + 1], Enter: node, " ": node }[key];
}

function drawTree(tree, selected, select, words) {
  const places = layOut(tree), onPath = new Set(pathTo(tree, selected[0]));
  const credits = creditsOf(tree).map(sum), largest = range(credits.map(Math.abs))[1];
  const edge = (node) => {
    const from = places[node.parent], to = places[node.id], middle = (from.x + to.x) / 2;
    const d = `M${from.x} ${from.y}C${middle} ${from.y} ${middle} ${to.y} ${to.x} ${to.y}`;
    const credit = credits[node.id], share = largest && Math.abs(credit) / largest;
    return [
      share > 0.02 && svg("path", { d, class: `credit ${credit > 0 ? "gained" : "lost"}`, "stroke-width": 4.5 + 8 * share, "data-turn": node.id },
        svg("title", {}, `Credit ${signed(credit)}: ${node.text.slice(0, 80)}`)),
      svg("path", { d, class: `edge ${kindOf(tree, node)} ${onPath.has(node) ? "on-path" : ""}` }),
    ];
  };
  const mark = (node) => {
    const [first, ...later] = roundsOf(tree, node), { x, y } = places[node.id], label = describe(tree, node);
    const kind = node.ending ? (node.won ? "win" : "loss") : first ? "expanded" : "inner";
    const keydown = (event) => {
      const next = !event.altKey && neighbour(tree, places, node, event.key);
      if (next) (event.preventDefault(), select(next));
    };
    return svg("g", {
      transform: `translate(${x} ${y})`, class: `node ${kindOf(tree, node)}`, "data-node": node.id, tabindex: node === selected[0] ? 0 : -1, role: "button",
      "aria-label": `Node ${node.id} ${label}`, click: () => select(node), keydown,
    },
      svg("circle", { r: 13, class: `halo ${selected.includes(node) ? "selected" : node.state && node.state === selected[0].state ? "same" : ""}` }),
      mentions(tree, node, words) && svg("circle", { r: 11, class: "match" }),
      node.failed > 0 && svg("text", { x: -13, y: 14, class: "failed" }, "!"),
      node.state && svg("text", { x: -9, y: -7, class: "state" }, `s${node.state}`),
      symbol(kind, String(first)),
      later.length > 0 && svg("text", { x: 8, y: -10, class: "later" }, `+${later.join(",")}`),
      !childrenOf(tree, node).length && svg("text", { x: 16, class: "label" }, label),
      svg("title", {}, `Node ${node.id} ${label}`));
  };
  const far = (axis) => range(places.map((place) => place[axis]))[1];
  const longest = range(tree.nodes.map((node) => (childrenOf(tree, node).length ? 0 : describe(tree, node).length)))[1];
  return svg("svg", { width: far("x") + MARGIN + 6 * longest, height: far("y") + MARGIN }, tree.nodes.slice(1).map(edge), tree.nodes.map(mark));
}

function treeKey() {
  const entry = (shapes, words) => html("span", {}, svg("svg", { width: 26, height: 24, viewBox: "-13 -12 26 24" }, shapes), words);
  const line = (kind) => [svg("path", { d: "M-12 0H12", class: `edge ${kind}` })];
  return html("p", { class: "key" },
    entry(symbol("win"), "win"), entry(symbol("loss"), "loss"), entry(symbol("expanded", "1"), "expanded in round 1"),
    entry([svg("path", { d: "M-12 0H12", class: "credit gained", "stroke-width": 7 })], "turn gained"),
    entry([svg("path", { d: "M-12 0H12", class: "credit lost", "stroke-width": 7 })], "turn lost"),
    entry([svg("text", { x: 7, y: 3, class: "state" }, "s1")], "same state"),
    entry([svg("text", { x: 0, y: 5, class: "failed" }, "!")], "failed call"), entry([svg("circle", { r: 9, class: "match" })], "matches the search"),
    entry(line("rescue"), "rescue"), entry(line("rolled-back"), "rolled back"));
}
