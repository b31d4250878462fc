// Which trees the filters and the search leave.

const MENUS = ["run", "part", "step", "outcome"];
const failedCalls = (tree) => (tree.failed ??= sum(tree.nodes.map((node) => node.failed ?? 0)));

// The values that a tree has in each menu.
function valuesOf(tree, menu) {
  if (menu !== "outcome") return [String(tree[menu])];
  const outcome = !tree.leaves ? "no leaves" : tree.mixed || tree.wins % tree.leaves ? "mixed" : tree.wins ? "all won" : "all lost";
  return [outcome, failedCalls(tree) && "failed calls", tree.restartTurns !== null && "restarts", tree.nodes.some((node) => node.explanation) && "explained"].filter(Boolean);
}

// Words in quotes count as one.
const wordsOf = (search) => [...search.toLowerCase().matchAll(/"([^"]+)"|\S+/g)].map(([word, phrase]) => phrase ?? word);

function textOf(tree, node) {
  const ofTurn = (turn) => [turn.text, turn.calls, turn.observation, turn.artifact, turn.hint, turn.request?.messages];
  const ofRoot = () => [tree.task, tree.prompt, tree.messages, tree.errors, tree.firstTurns.map(ofTurn)];
  const above = tree.nodes[node.parent], begun = above?.cut ? above.text.slice(-40) + node.text.slice(0, 40) : ""; // a cut may split a word
  return (node.searched ??= [begun, node.parent === null ? ofRoot() : ofTurn(node)].flat(4).join("\n").toLowerCase());
}

const mentions = (tree, node, words) => words.some((word) => textOf(tree, node).includes(word));

// The node that has most of the words, or else the root.
function bestMatch(tree, words) {
  const counts = tree.nodes.map((node) => words.filter((word) => textOf(tree, node).includes(word)).length);
  return tree.nodes[counts.indexOf(range(counts)[1])];
}

function findTrees(filters) {
  const inMenus = trees.filter((tree) => MENUS.every((menu) => !filters[menu] || valuesOf(tree, menu).includes(filters[menu])));
  const id = filters.search.trim().toLowerCase(), words = wordsOf(id);
  const exact = inMenus.filter((tree) => tree.task.toLowerCase() === id); // or task-1 would bring task-10 too
  if (exact.length && id) return { found: exact, words: [] };
  return { found: inMenus.filter((tree) => words.every((word) => tree.nodes.some((node) => textOf(tree, node).includes(word)))), words };
}
