// One small chart for each figure, with a line for each run.

const lineClass = (place) => `line line-${place % 6}`;

function legend(runs) {
  return runs.map((run, place) =>
    html("span", {}, svg("svg", { width: 34, height: 10 }, svg("path", { d: "M0 5H30", class: lineClass(place) })), run.name));
}

function ticks(low, high, leastGap) {
  if (low === high) [low, high] = [low - (low > 0 ? Math.min(low, 1) : low < 0 ? 1 : 0), high + 1];
  const rough = Math.max((high - low) / 4, leastGap), power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / gap), count = Math.ceil(high / gap) - first + 1;
  return Array.from({ length: count }, (_, n) => Number(((first + n) * gap).toPrecision(10)));
}

// `series` holds the points [x, y, low, high] of each line. The last two are an optional interval.
function chart(title, series, { unit = "step", words = (point) => Number(point[1].toPrecision(4)), bounds = [] } = {}) {
  const points = series.flat();
  if (!points.length) return null;
  const places = [...new Set(points.map(([at]) => at))].sort((a, b) => a - b);
  const xs = ticks(places[0], places.at(-1), 1), ys = ticks(...range([...bounds, ...points.flatMap((point) => point.slice(1, 4))]), 0);
  const scale = (marks, from, to) => (v) => (from + ((to - from) * (v - marks[0])) / (marks.at(-1) - marks[0])).toFixed(1);
  const x = scale(xs, 38, 208), y = scale(ys, 98, 8);
  const line = (curve, place) => [
    svg("polyline", { class: lineClass(place), points: curve.map(([at, value]) => `${x(at)},${y(value)}`).join(" ") }),
    ...curve.filter((point) => point.length > 2).map(([at, , low, high]) => svg("path", { d: `M${x(at)} ${y(low)}V${y(high)}`, class: `interval ${lineClass(place)}` })),
    ...(curve.length <= 60 ? curve : []).map(([at, value]) => svg("circle", { cx: x(at), cy: y(value), r: 2, class: `dot ${lineClass(place)}` })),
  ];

  const cursor = svg("path", { class: "cursor" }), readout = html("output", { class: "readout" });
  let current;
  function read(index) {
    const at = places[(current = Math.min(Math.max(index, 0), places.length - 1))];
    const values = series.map((curve) => curve.find((point) => point[0] === at)).map((point) => (point ? words(point) : "–"));
    cursor.setAttribute("d", `M${x(at)} 8V98`);
    readout.textContent = `${unit} ${at}: ${values.join(", ")}`;
  }
  function pointermove(event) {
    const box = event.currentTarget.getBoundingClientRect(), across = ((event.clientX - box.left) / box.width) * 220;
    read(places.reduce((best, at, index) => (Math.abs(x(at) - across) < Math.abs(x(places[best]) - across) ? index : best), 0));
  }
  function keydown(event) {
    const to = { ArrowLeft: current - 1, ArrowRight: current + 1, PageUp: current - 10, PageDown: current + 10, Home: 0, End: Infinity }[event.key];
    if (to !== undefined && !event.altKey) (event.preventDefault(), read(to));
  }
  read(Infinity);
  return html("figure", {}, html("figcaption", {}, title),
    svg("svg", { viewBox: "0 0 220 116", role: "img", tabindex: 0, "aria-label": `${title}. Arrow keys read its values.`, pointermove, keydown },
      ys.map((v) => [svg("path", { d: `M38 ${y(v)}H208`, class: "grid" }), svg("text", { x: 34, y: y(v), class: "y" }, String(v))]),
      xs.map((v) => svg("text", { x: x(v), y: 111, class: "x" }, String(v))),
      cursor, series.map(line)),
    readout);
}
