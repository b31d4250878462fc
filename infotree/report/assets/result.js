// The result of a run, which heads the page: an evaluation's scores, or success before and after training.

function scores(run) {
  const rows = run.scores.map((row) => {
    const text = row.plain ? (value) => value.toPrecision(4) : percent;
    return [row.name, text(row.value), row.low === null ? "" : `${text(row.low)} to ${text(row.high)}`, row.tasks];
  });
  return rows.length ? table([run.name, "Score", "95% interval", "Tasks"], rows) : null;
}

// Newcombe's interval for a difference, from the two Wilson intervals. It treats the evaluations as independent, and
// so errs on the wide side when they share their tasks.
function change(before, after) {
  const value = after.value - before.value;
  if (before.low === null || after.low === null) return { value, low: null };
  return {
    value,
    low: value - Math.hypot(after.value - after.low, before.high - before.value),
    high: value + Math.hypot(after.high - after.value, before.value - before.low),
  };
}

function beforeAndAfter(run) {
  const first = run.evaluations[0], last = run.evaluations.at(-1), points = (value) => signed(100 * value, 1);
  if (!first) return run.curves["Success in training"].length > 0 && html("p", {}, `${run.name} has no evaluation on held-out tasks.`);
  const figure = (name, row, text, unit = "") => html("div", { class: "figure" }, html("small", {}, name), html("b", {}, text(row.value) + unit),
    html("small", {}, row.low === null ? "no interval" : `95%: ${text(row.low)} to ${text(row.high)}`));
  const at = (row) => figure(row.step ? `After ${counted(row.step, "step")}` : "Before training", row, percent);
  return html("div", { class: "result" },
    html("h2", {}, `${run.name}: success in evaluation `, html("small", {}, last.tasks > 0 && counted(last.tasks, "task"))),
    first !== last && at(first), at(last), first !== last && figure("Change", change(first, last), points, " points"));
}
