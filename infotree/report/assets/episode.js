// One episode: its turns in order, and for a loss, what is known about where it went wrong.

// The whole turns up to a node, kept ones first. Each has the number of the context that it was written in.
function turnsOf(tree, node) {
  const turns = tree.firstTurns.map((turn) => ({ ...turn, segments: [] }));
  for (const each of pathTo(tree, node)) {
    const begun = turns.at(-1)?.cut ? turns.pop() : { text: "", segments: [] };
    turns.push({ ...each, text: begun.text + each.text, segments: [...begun.segments, each] });
  }
  let contexts = 0;
  turns.forEach((turn, place) => {
    const continues = turn.request ? turn.request.continues : place - 1;
    turn.context = turns[continues]?.context ?? ++contexts;
  });
  return turns;
}

const asCode = (turn) => turn.calls?.join("\n") ?? turn.text;

function exchange(title, turn) {
  return html("div", { class: "exchange" }, html("h4", {}, title), html("pre", {}, turn.text), turn.observation && html("pre", { class: "reply" }, turn.observation));
}

function episode(tree, node, select) {
  const turns = turnsOf(tree, node), all = creditsOf(tree), kept = tree.firstTurns.length;
  if (turns.length < 2) return null;
  const credits = turns.map((turn) => sum(turn.segments.flatMap((each) => all[each.id]))), largest = range(credits.map(Math.abs))[1];
  const hasContexts = turns.some((turn) => turn.context > 1);
  const line = (turn, place) => html("button", { "data-step": turn.id ?? 0, tabindex: place ? -1 : 0, click: () => select(tree.nodes[turn.id ?? 0]) },
    html("small", {}, place < kept ? "kept" : String(place + 1 - kept)),
    html("code", {}, asCode(turn)),
    html("small", {}, [turn.failed && "failed", hasContexts && `context ${turn.context}`, turn.state && `s${turn.state}`].filter(Boolean).join(" · ")),
    largest > 0 && svg("svg", { width: 40, height: 10 },
      svg("path", { d: `M20 5h${(20 * credits[place]) / largest}`, class: `credit ${credits[place] > 0 ? "gained" : "lost"}`, "stroke-width": 10 })),
    largest > 0 && html("span", {}, signed(credits[place])));
  return [html("h4", {}, "Turns up to here"), html("div", { class: "episode", keydown: arrowKeys("button") }, turns.map(line))];
}

// The win of the same task that stays with this loss for longest, and the place at which they part.
function closestWin(tree, leaf) {
  const ours = turnsOf(tree, leaf), same = (other) => ["run", "env", "task", "prompt"].every((name) => other[name] === tree[name]);
  const nearest = trees.filter(same).sort((a, b) => (b === tree) - (a === tree) || Math.abs(a.step - tree.step) - Math.abs(b.step - tree.step));
  let best = null;
  for (const other of tree.prompt || leaf.text ? nearest : []) {
    for (const win of other.nodes.filter((node) => node.won && !pathTo(other, node)[0].hint)) {
      const theirs = turnsOf(other, win);
      const differs = ours.findIndex((turn, n) => turn.text !== theirs[n].text || turn.observation !== theirs[n].observation || turn.ending || theirs[n].ending);
      const shared = differs + (ours[differs].text === theirs[differs].text) / 2;
      if (!best || shared > best.shared) best = { other, win, shared, place: differs, ours: ours[differs], theirs: theirs[differs] };
    }
  }
  return best;
}

function parting(tree, leaf, select) {
  const found = closestWin(tree, leaf);
  if (!found) return html("p", {}, "Unknown: this page has no win of the same task to compare it with.");
  const { other, win, place, ours, theirs } = found, kept = tree.firstTurns.length;
  const turn = place < kept ? `kept turn ${place + 1}` : `turn ${place + 1 - kept}`;
  const shown = (one, two) => ({ ...one, text: asCode(one) === asCode(two) ? one.text : asCode(one) });
  return html("div", { class: "parting" },
    html("p", {}, ours.text === theirs.text ? `A win wrote the same up to and including ${turn}, and the environment answered otherwise. `
      : `It first differs from the closest win at ${turn}. `,
    html("button", { "data-parting": ours.id ?? 0, click: () => select(tree.nodes[ours.id ?? 0]) }, "Open the turn"), " ",
    html("button", { "data-win": win.id, click: () => go({ tree: other.address, node: win.id, beside: "" }) }, other.step === tree.step ? "Open the win" : `Open the win, of step ${other.step}`)),
    html("div", { class: "columns" }, exchange("This loss", shown(ours, theirs)), exchange("The win", shown(theirs, ours))));
}

function explained(tree, found, select) {
  const points = found.probes.map(({ turn, wins, rollouts, low, high }) => [turn, wins / rollouts, low, high, `${wins} of ${rollouts}`]);
  const words = ([, , low, high, won]) => (won ? `${won} won (${percent(low, 0)} to ${percent(high, 0)})` : "lost");
  const named = found.turn && turnsOf(tree, tree.nodes[found.leaf])[tree.firstTurns.length + found.turn - 1];
  return html("div", { class: "explanation" },
    html("p", {}, html("b", {}, found.reason), " ", named && html("button", { click: () => select(tree.nodes[named.id]) }, "Open the turn")),
    points.length > 0 && chart("Chance of winning", [[...points, [found.turns, 0]]], { unit: "after turn", words, bounds: [0, 1] }),
    named && html("div", { class: "columns" }, exchange(`Turn ${found.turn}`, found.played), exchange("A turn that led to a win", found.alternative[0])),
    [...found.notes, `Sampled by ${found.model}.`].map((note) => html("p", {}, html("small", {}, note))));
}

function whyLost(tree, leaf, select) {
  const quoted = /^\w[\w./-]*$/.test(tree.task) ? ` ${tree.task}` : `='${tree.task.replaceAll("'", "'\\''")}'`;
  const command = `infotree explain RUN --task${quoted} --step ${tree.step} --sample ${tree.sample} --node ${leaf.id}`;
  return html("div", { class: "why" }, html("h4", {}, "Where it was lost"),
    leaf.explanation ? explained(tree, leaf.explanation, select)
      : [parting(tree, leaf, select), html("p", {}, html("small", {}, "To measure which turn lost it: ", html("code", {}, command)))]);
}
