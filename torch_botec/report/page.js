// The report's map and curve. Links of one colour and width share a trace, so a region stays quick.
const data = JSON.parse(document.getElementById("data").textContent);
const { flow, flow_before: flowBefore, volume_over_capacity: ratio } = data.figures;
const map = document.getElementById("map");
const LOADS = [0.5, 0.8, 1, 1.3];
const WIDTHS = 12;
const widest = Math.min(11, Math.max(5, 90 / flow.length ** 0.33));
const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1;
const written = (value) =>
  value === null ? "none" : value.toLocaleString("en", { maximumSignificantDigits: 5 });

function trace(links, line, name, rank) {
  const [x, y] = [[], []];
  for (const link of links) {
    data.lines[link].forEach((value, i) => (i % 2 ? y : x).push(value));
    x.push(null);
    y.push(null);
  }
  const legend = { name, legendgroup: name, legendrank: rank, showlegend: false };
  return { x, y, mode: "lines", hoverinfo: "skip", line, ...legend };
}

// `kinds` are [name, colour], and `kindOf` gives a link's place among them.
function bands(sizes, most, kinds, kindOf) {
  const groups = new Map();
  sizes.forEach((size, link) => {
    const step = Math.round(WIDTHS * Math.sqrt(Math.abs(size) / most));
    const key = kindOf(link) * 100 + step;
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(link);
  });
  const traces = [...groups.keys()].sort((a, b) => a - b).map((key) => {
    const [name, color] = kinds[Math.floor(key / 100)];
    return trace(groups.get(key), { color, width: 0.6 + widest * ((key % 100) / WIDTHS) ** 2 }, name);
  });
  const entries = kinds.map(([name, color], rank) => {
    const blank = { x: [null], y: [null], showlegend: true };
    return { ...trace([], { color, width: 5 }, name, rank), ...blank };
  });
  return [...traces, ...entries];
}

function loads(flows, ratios) {
  const most = largest([...flow, ...(flowBefore ?? [])]);
  const names = [`under ${LOADS[0]}`, ...LOADS.map((low, i) => (LOADS[i + 1] ? `${low} to ${LOADS[i + 1]}` : `over ${low}`))];
  const kinds = names.map((name, i) => [name, data.colours.load[i]]);
  const traces = bands(flows, most, kinds, (link) => LOADS.filter((low) => ratios[link] > low).length);
  return { traces, legend: "volume / capacity", key: `Width is flow, up to ${written(most)}.` };
}

function difference() {
  const change = flow.map((value, link) => value - flowBefore[link]);
  const most = Math.max(largest(change), 0.01 * largest(flow)); // so that rounding does not show
  const kinds = [["about the same", "#ccd2d7"], ["less", data.colours.less], ["more", data.colours.more]];
  const kindOf = (link) => (Math.abs(change[link]) < 0.01 * most ? 0 : change[link] < 0 ? 1 : 2);
  const key = `Width is the change in flow, up to ${written(most)}.`;
  return { traces: bands(change, most, kinds, kindOf), legend: "flow", key };
}

const hover = {
  x: data.middles.filter((_, i) => i % 2 === 0),
  y: data.middles.filter((_, i) => i % 2 === 1),
  text: data.names.map((name, link) => {
    const rows = Object.entries(data.figures).map(([key, values]) => `${data.labels[key]}: ${written(values[link])}`);
    return [name, ...rows].join("<br>");
  }),
  mode: "none",
  hoveron: "points",
  hoverinfo: "text",
  hoverlabel: { bgcolor: "white", font: { color: "#1d2329" }, align: "left" },
  showlegend: false,
};
const outline = { ...trace(data.decided, { color: "rgba(0, 0, 128, 0.25)", width: widest + 8 }, "changed by the decision"), showlegend: true };
const views = flowBefore
  ? { Before: () => loads(flowBefore, data.ratioBefore), After: () => loads(flow, ratio), Difference: difference }
  : { Flow: () => loads(flow, ratio) };
const tools = { displaylogo: false, responsive: true, modeBarButtonsToRemove: ["select2d", "lasso2d"] };

function show(name) {
  const view = views[name]();
  for (const button of document.querySelectorAll("#views button")) {
    button.setAttribute("aria-pressed", button.textContent === name);
  }
  document.getElementById("key").textContent =
    `${view.key} Each direction is drawn on its right-hand side. Scroll to zoom, drag to move, ` +
    `and point at the middle of a link for its figures. ${data.note}`;
  const marked = data.decided.length && data.decided.length < flow.length / 2 && name !== "Before";
  const layout = {
    xaxis: { visible: false },
    yaxis: { visible: false, scaleanchor: "x" },
    margin: { l: 8, r: 8, t: 8, b: 8 },
    legend: { title: { text: view.legend }, x: 0, y: 1, bgcolor: "rgba(255, 255, 255, 0.85)", tracegroupgap: 0 },
    dragmode: "pan",
    hovermode: "closest",
    hoverdistance: 30,
    uirevision: "the zoom stays",
  };
  return Plotly.react(map, [...(marked ? [outline] : []), ...view.traces, hover], layout, { ...tools, scrollZoom: true });
}

for (const name of flowBefore ? Object.keys(views) : []) {
  const button = document.createElement("button");
  button.textContent = name;
  button.onclick = () => show(name);
  document.getElementById("views").append(button);
}
show(flowBefore ? "After" : "Flow");

const { name, x, y } = data.history;
if (name) {
  let least = Infinity;
  const best = y.map((value) => (least = Math.min(least, value ?? least)));
  const curves = [{ x, y, mode: "markers", name: "each evaluation", marker: { size: 4, color: "#9aa5ae" } }];
  curves.push({ x, y: best, mode: "lines", name: "best so far", line: { shape: "hv", color: "#1d3f66" } });
  const room = 0.1 * (y[0] - least);
  const yaxis = name === "residual" ? { type: "log", exponentformat: "e" } : room > 0 ? { range: [least - room, y[0] + room] } : {};
  const layout = { xaxis: { title: { text: "iteration" } }, yaxis: { ...yaxis, automargin: true, title: { text: name } }, margin: { t: 10 } };
  Plotly.newPlot("convergence", curves, layout, tools);
} else {
  document.getElementById("convergence").outerHTML = "<p>No iterations were recorded.</p>";
}
