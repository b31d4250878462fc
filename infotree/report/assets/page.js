// The page as a function of its address, which holds the filters and what is selected.

const { runs, choice, pictures: pictureUrls } = JSON.parse(document.getElementById("data").textContent);
const LISTED = 200;
const FILTERS = [...MENUS, "search"], FIELDS = [...FILTERS, "tree", "node", "beside"];
const trees = runs.flatMap((run) => run.trees.map((tree) => ({ ...tree, run: run.name })));
const byId = (id) => document.getElementById(id);
let state = {}, listing = {};

function notices(run) {
  const sampled = run.trees.length < run.total;
  return [
    sampled && `${run.name}: this page holds a sample of ${whole(run.trees.length)} of ${whole(run.total)} trees. ` +
      "For others, run infotree view with --step, --task or --max-trees. " +
      (run.curvesFromTrees ? "The curves are of this sample too." : "Curves and scores cover the whole run."),
    choice && `${run.name}: only the trees ${choice}.`,
  ].filter(Boolean).map((text) => html("p", { class: "notice" }, text));
}

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  return Object.fromEntries(FIELDS.map((name) => [name, given.get(name) ?? ""]));
}

function go(changes, replaces = false) {
  const next = { ...state, ...changes };
  const address = `#${new URLSearchParams(Object.entries(next).filter(([, value]) => value !== ""))}`;
  try {
    if (address !== location.hash) history[replaces ? "replaceState" : "pushState"](null, "", address);
  } catch {} // a notebook's frame has no address of its own
  draw(next);
  // In a narrow window the panel lies below the tree, and may be out of sight.
  if (changes.node && byId("nodes").getBoundingClientRect().top > 0.7 * innerHeight) document.querySelector("main").scrollIntoView();
}

function draw(next) {
  const isNewList = FILTERS.some((name) => next[name] !== state[name]);
  state = next;
  if (isNewList) {
    for (const name of FILTERS) byId(name).value = state[name];
    listing = { ...findTrees(state), listed: 0 };
    show("list");
    show("count", countOf(listing.found));
  }
  const addressed = trees.find((each) => each.address === state.tree), tree = state.tree ? addressed : listing.found[0];
  const place = listing.found.indexOf(tree);
  while (!listing.listed || listing.listed <= place) listMore();
  byId("list").querySelectorAll(".entry").forEach((entry, n) => {
    entry.tabIndex = n === Math.max(place, 0) ? 0 : -1;
    entry.ariaCurrent = n === place ? "true" : null;
    if (n === place && isNewList) byId("list").scrollTop = entry.offsetTop - byId("list").offsetTop;
  });
  if (tree) return openTree(tree);
  show("tree", html("p", {}, state.tree ? "The tree of this address is not in this page." : "No tree matches."));
  show("nodes");
}

function countOf(found) {
  const failed = sum(found.map(failedCalls)), total = sum(runs.map((run) => run.total));
  return [
    `${whole(found.length)} of ${whole(trees.length)} trees`,
    failed > 0 && `, with ${counted(failed, "failed call")}`,
    total > trees.length && `. Not searched: ${counted(total - trees.length, "more tree")} that this page does not hold`,
    choice && `. This page holds only the trees ${choice}`,
  ];
}

function listMore() {
  const entry = (tree) => {
    const facts = [
      runs.length > 1 && tree.run, `step ${tree.step}`, tree.part === "evaluation" && "evaluation", tree.sample && `sample ${tree.sample}`,
      tree.restartTurns !== null && `restart after ${counted(tree.restartTurns, "turn")}`, failedCalls(tree) && `${failedCalls(tree)} failed`,
    ];
    // Only a click from the pointer adds to the history. Arrow keys would flood it.
    return html("button", { class: "entry", tabindex: -1, click: (event) => go({ tree: tree.address, node: "", beside: "" }, !event.isTrusted) },
      html("b", {}, tree.task), html("span", {}, `${tree.wins}/${tree.leaves} won`), html("small", {}, facts.filter(Boolean).join(" · ")));
  };
  byId("more")?.remove();
  const entries = listing.found.slice(listing.listed, (listing.listed += LISTED)).map(entry);
  const click = () => {
    const first = listing.listed;
    listMore();
    byId("list").children[first].focus();
  };
  fill(byId("list"), {}, [entries, listing.listed < listing.found.length && html("button", { id: "more", click }, "More")]);
}

function openTree(tree) {
  const nodeOf = (id) => tree.nodes.find((each) => String(each.id) === String(id));
  const wanted = { explained: (each) => each.explanation, "failed calls": (each) => each.failed }[state.outcome];
  const node = nodeOf(state.node) ?? ((wanted && !listing.words.length && tree.nodes.find(wanted)) || bestMatch(tree, listing.words));
  const selected = [node, nodeOf(state.beside)].filter(Boolean);
  const select = (one, other) => go({ tree: tree.address, node: String(one.id), beside: other?.id ?? "" });
  const before = document.querySelector(".drawing"), hadFocus = [byId("tree"), byId("nodes")].some((each) => each.contains(document.activeElement));
  const scrolled = before?.dataset.tree === tree.address ? [before.scrollLeft, before.scrollTop] : [0, 0];
  const drawing = html("div", { class: "drawing", "data-tree": tree.address }, drawTree(tree, selected, select, listing.words));
  const facts = [tree.env, `step ${tree.step}`, tree.weight !== 1 && `weight ${tree.weight.toFixed(2)}`, tree.dropped && `${tree.dropped} dropped`];
  show("tree",
    html("h2", {}, tree.task, " ", html("small", {}, facts.filter(Boolean).join(" · "))), drawing, treeKey(),
    tree.errors.length > 0 && html("details", {}, html("summary", {}, `${tree.errors.length} failures, which gave no reward`), html("pre", {}, tree.errors.join("\n"))));
  show("nodes", siblingButtons(tree, selected, select), html("div", { class: "columns" }, selected.map((each) => drawNode(tree, each, select))));
  drawing.scrollTo(...scrolled);
  const mark = drawing.querySelector(`[data-node="${node.id}"]`), inner = mark.getBoundingClientRect(), outer = drawing.getBoundingClientRect();
  const past = (start, low, high) => (start < low || start > high - 30 ? start - (low + high) / 2 : 0);
  drawing.scrollBy(past(inner.left, outer.left, outer.right), past(inner.top, outer.top, outer.bottom));
  if (hadFocus) mark.focus({ preventScroll: true });
}

// Trees that are alike in all that an address is made of are told apart by their order.
const seen = new Map();
for (const tree of trees) {
  const count = seen.get(tree.address) ?? 0;
  seen.set(tree.address, count + 1);
  if (count) tree.address += `-${count}`;
}
document.title = `InfoTree: ${runs.map((run) => run.name).join(", ")}`;
show("legend", legend(runs));
show("scores", runs.map((run) => scores(run) ?? beforeAndAfter(run)));
show("notices", runs.map(notices));
show("curves", [...new Set(runs.flatMap((run) => Object.keys(run.curves)))].map((title) => chart(title, runs.map((run) => run.curves[title] ?? []))));
for (const menu of MENUS) {
  const values = [...new Set(trees.flatMap((tree) => valuesOf(tree, menu)))].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  show(menu, html("option", { value: "" }, "all"), values.map((value) => html("option", { value }, value)));
  byId(menu).parentElement.hidden = values.length < 2 && ["run", "part"].includes(menu);
}
fill(byId("filters"), {
  // A search is one entry of the history, however many letters it has.
  input: ({ target }) => go({ [target.id]: target.value, tree: "", node: "", beside: "" }, target.id === "search" && state.search !== "" && state.tree === ""),
  submit: (event) => event.preventDefault(),
}, []);
fill(byId("list"), { keydown: arrowKeys(".entry, #more", (item) => item.click()) }, []);
addEventListener("popstate", () => draw(readAddress()));
draw(readAddress());
if (state.node) document.querySelector("main").scrollIntoView();
