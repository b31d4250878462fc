// The filters, the list of trees, and what is selected.

const { runs, choice, pictures: pictureUrls } = JSON.parse(document.getElementById("data").textContent);
const LISTED = 200;
const outcomeOf = (tree) => (!tree.leaves ? "no leaves" : tree.mixed || tree.wins % tree.leaves ? "mixed" : tree.wins ? "all won" : "all lost");
const trees = runs.flatMap((run) => run.trees.map((tree) => ({ ...tree, run: run.name, outcome: outcomeOf(tree) })));
const MENUS = ["run", "part", "step", "outcome"];

function notices(run) {
  const sampled = run.trees.length < run.total;
  return [
    sampled && `${run.name}: this page holds a sample of ${whole(run.trees.length)} of ${whole(run.total)} trees. ` +
      "For others, run infotree view with --step, --task or --max-trees. " +
      (run.curvesFromTrees ? "The curves are of this sample too." : "Curves and scores cover the whole run."),
    choice && `${run.name}: only the trees ${choice}.`,
  ].filter(Boolean).map((text) => html("p", { class: "notice" }, text));
}

function openTree(tree) {
  const drawing = html("div", { class: "drawing" });
  function select(node, other) {
    const hadFocus = drawing.contains(document.activeElement), selected = other ? [node, other] : [node];
    drawing.replaceChildren(drawTree(tree, selected, select));
    if (hadFocus) drawing.querySelector(`[data-node="${node.id}"]`).focus({ preventScroll: true });
    show("nodes", siblingButtons(tree, selected, select), html("div", { class: "columns" }, selected.map((each) => drawNode(tree, each, select))));
  }
  const facts = [tree.env, `step ${tree.step}`, tree.weight !== 1 && `weight ${tree.weight.toFixed(2)}`, tree.dropped && `${tree.dropped} dropped`];
  show("tree",
    html("h2", {}, tree.task, " ", html("small", {}, facts.filter(Boolean).join(" · "))), drawing, treeKey(),
    tree.errors.length > 0 && html("details", {}, html("summary", {}, `${tree.errors.length} failures, which gave no reward`), html("pre", {}, tree.errors.join("\n"))));
  select(tree.nodes[0]);
}

function listTrees(found, count) {
  const entry = (tree) => {
    const click = () => {
      document.querySelector("#list [aria-current]")?.removeAttribute("aria-current");
      button.setAttribute("aria-current", "true");
      openTree(tree);
    };
    const where = [runs.length > 1 && tree.run, `step ${tree.step}`, tree.part === "evaluation" && "evaluation", tree.sample && `sample ${tree.sample}`];
    const button = html("button", { class: "entry", click },
      html("b", {}, tree.task), html("span", {}, `${tree.wins}/${tree.leaves} won`), html("small", {}, [...where, tree.restartTurns != null && `restart after ${tree.restartTurns} turns`].filter(Boolean).join(" · ")));
    return button;
  };
  const more = html("button", { id: "more", click: () => (more.remove(), listTrees(found, count + LISTED)) }, "More");
  fill(document.getElementById("list"), {}, [found.slice(count - LISTED, count).map(entry), count < found.length && more]);
}

function filter() {
  const value = (id) => document.getElementById(id).value, words = value("task").trim().toLowerCase();
  const inMenus = trees.filter((tree) => MENUS.every((id) => ["", String(tree[id])].includes(value(id))));
  const exact = inMenus.filter((tree) => tree.task.toLowerCase() === words); // or task-1 would bring task-10 too
  const found = exact.length ? exact : inMenus.filter((tree) => `${tree.task} ${tree.prompt}`.toLowerCase().includes(words));
  show("count", `${whole(found.length)} of ${whole(trees.length)} trees`);
  for (const id of ["list", "tree", "nodes"]) show(id);
  listTrees(found, LISTED);
  if (found.length) document.querySelector("#list .entry").click();
  else show("tree", html("p", {}, "No tree matches."));
}

document.title = `InfoTree: ${runs.map((run) => run.name).join(", ")}`;
show("legend", legend(runs));
show("notices", runs.map(notices));
show("curves", [...new Set(runs.flatMap((run) => Object.keys(run.curves)))].map((title) => chart(title, runs.map((run) => run.curves[title] ?? []))));
show("scores", runs.map(scores));
for (const id of MENUS) {
  const values = [...new Set(trees.map((tree) => tree[id]))].sort((a, b) => (a < b ? -1 : 1));
  show(id, html("option", { value: "" }, "all"), values.map((value) => html("option", { value }, String(value))));
  document.getElementById(id).parentElement.hidden = values.length < 2 && ["run", "part"].includes(id);
}
fill(document.getElementById("filters"), { input: filter, submit: (event) => event.preventDefault() }, []);
filter();
