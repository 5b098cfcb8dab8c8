// Draws the charts from the embedded numbers, and runs the search. Text is only ever set as text.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const MOST_MATCHES = 12, MOST_ROWS = 60, MOST_FOR_BARS = 15;
const nLevels = data.levels.length;
const known = (value) => value >= 0; // a missing number is -1

function filled(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}
const html = (name, attributes = {}, ...children) => filled(document.createElement(name), attributes, children);
const svg = (name, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

const [WHOLE, TENTHS, COMPACT] = [
  { maximumFractionDigits: 0 },
  { maximumFractionDigits: 1 },
  { notation: "compact", maximumSignificantDigits: 3 },
].map((options) => new Intl.NumberFormat("en-US", options));

function amount(value) {
  if (!known(value)) return "–";
  return value > 0 && value < 0.05 ? "under 0.1" : (value < 10 ? TENTHS : WHOLE).format(value);
}
const timeOf = (chart, step) => data.times[chart.axis][chart.start + step];
const bounds = (chart, k) => [chart.bounds[nLevels - 1 - k], chart.bounds[nLevels + k]];

function range(chart, k, step) {
  const [low, high] = bounds(chart, k).map((values) => values[step]);
  return low === high ? amount(low) : `${amount(low)} to ${amount(high)}`;
}

// Return [step, label] for at most `most` times, at the starts of years, months or days where there are dates.
function timeTicks(chart, first, end, most) {
  const steps = Array.from({ length: end - first }, (_, k) => first + k);
  const thinned = (ticks, n) => ticks.filter((_, k) => k % Math.ceil(ticks.length / Math.max(n, 1)) === 0);
  const month = (time) => MONTHS[time.slice(5, 7) - 1];
  const parts = [
    [4, (time) => time.slice(0, 4)],
    [7, (time) => `${month(time)} ${time.slice(0, 4)}`],
    [10, (time) => `${Number(time.slice(8, 10))} ${month(time)}`],
    [16, (time) => time.slice(11, 16)],
  ];
  const sample = timeOf(chart, first);
  for (const [length, label] of /^\d{4}-\d\d/.test(sample) ? parts : []) {
    const starts = steps.filter((step) => step > first && !timeOf(chart, step).startsWith(timeOf(chart, step - 1).slice(0, length)));
    if (starts.length >= Math.min(3, most - 1) && starts.length > 1 && sample.length >= length) {
      return thinned(starts, most).map((step) => [step, label(timeOf(chart, step))]);
    }
  }
  return thinned(steps, sample.length > 10 ? most >> 1 : most).map((step) => [step, timeOf(chart, step)]);
}

// The widest range may run off the top, so that one far bound does not flatten the rest.
function countAxis(chart, first, nTicks) {
  const largest = (values) => values.reduce((a, b) => Math.max(a, b), 0);
  const seen = largest([...chart.counts.slice(first), ...chart.means, ...(chart.followed ?? [])]);
  const wanted = Math.max(seen, Math.min(largest(chart.bounds.at(-1)), Math.max(2.5 * seen, 4)), 1);
  const power = 10 ** Math.floor(Math.log10(Math.max(wanted / nTicks, 1)));
  const step = [1, 2, 5, 10].map((n) => n * power).find((n) => n * nTicks >= wanted);
  const top = Math.max(wanted * 1.04, step), values = Array.from({ length: top / step + 1 }, (_, k) => k * step);
  return { seen, top, values, labels: values.map((value) => (top < 1e4 ? WHOLE : COMPACT).format(value)) };
}

function picture(chart, width, isSmall, first, readout) {
  const height = isSmall ? (width < 260 ? 120 : 150) : width < 500 ? 220 : 300, nPast = chart.counts.length;
  const end = nPast + chart.means.length, axis = countAxis(chart, first, isSmall ? 4 : 6);
  const left = 10 + 7.5 * Math.max(...axis.labels.map((text) => text.length)), bottom = height - 22;
  const pitch = (width - left - 4) / (end - first), asBars = axis.seen <= MOST_FOR_BARS;
  const x = (step) => (left + (step - first + 0.5) * pitch).toFixed(1);
  const y = (value) => Math.max(bottom - (value / axis.top) * (bottom - 6), -1000).toFixed(1);
  const root = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `Counts and forecast: ${chart.name}` });
  const path = (style, d) => root.appendChild(svg("path", { class: style, d }));
  const label = (text, attributes) => root.append(svg("text", attributes, text));

  if (end > nPast) path("ahead", `M${x(nPast - 0.5)} 0H${x(end - 0.5)}V${bottom}H${x(nPast - 0.5)}z`);
  for (const [k, value] of axis.values.entries()) {
    path(value ? "rule" : "rule zero", `M${left} ${y(value)}H${width - 4}`);
    label(axis.labels[k], { x: left - 6, y: y(value), dy: ".33em", "text-anchor": "end" });
  }
  let taken = -Infinity; // by the label before
  for (const [step, text] of timeTicks(chart, first, end, Math.max(Math.floor(width / 70), 2))) {
    const half = 3.5 * text.length, middle = Math.max(half, Math.min(x(step), width - half));
    if (middle - half < taken + 6) continue;
    taken = middle + half;
    path("rule zero", `M${x(step)} ${bottom}v4`);
    label(text, { x: middle, y: height - 4, "text-anchor": "middle" });
  }
  const gaps = chart.counts.map((value, k) => (k < first || known(value) ? "" : `M${x(k - 0.5)} ${bottom}V0H${x(k + 0.5)}V${bottom}z`));
  if (asBars) path("gap", gaps.join("")); // a line shows its gaps itself
  const runsOf = (values) => values.reduce((runs, value, k) => {
    if (known(value)) (k && known(values[k - 1]) ? runs.at(-1) : runs[runs.push([]) - 1]).push(k);
    return runs;
  }, []);
  const edge = (values, run) => run.flatMap((k, n) =>
    [-0.5, 0, 0.5].filter((half) => asBars || !half || n === (half < 0 ? 0 : run.length - 1))
      .map((half) => `${x(nPast + k + half)} ${y(known(values[k]) ? values[k] : Infinity)}`));
  for (let k = 0; k < nLevels; k++) {
    const [low, high] = bounds(chart, k);
    for (const run of runsOf(low)) path("band", `M${[...edge(high, run), ...edge(low, run).reverse()].join("L")}z`);
  }
  const line = (values, start) => runsOf(values)
    .map((run) => `M${run.map((k) => `${x(start + k)} ${y(values[k])}`).join("L")}${run.length > 1 ? "" : "h.1"}`).join("");
  const counts = (style, values, start) => {
    if (!asBars) return path(`${style} line`, line(values, start));
    const bars = values.map((value, k) => (value > 0 ? `M${x(start + k)} ${bottom}V${y(value)}` : ""));
    path(style, bars.join("")).setAttribute("stroke-width", Math.min(Math.max(0.6 * pitch, 0.8), 12));
  };
  const mean = path("mean", runsOf(chart.means).map((run) => `M${edge(chart.means, run).join("L")}`).join(""));
  const firstOpen = chart.followed ? nPast : Math.max(nPast - data.incomplete, first);
  counts("count", [...chart.counts.slice(first, firstOpen), ...(chart.followed ?? [])], first);
  if (firstOpen < nPast) {
    const from = asBars ? firstOpen : Math.max(firstOpen - 1, first);
    counts("count open", chart.counts.slice(from), from);
  }
  if (asBars) root.append(mean); // bars would hide it, and it would hide a line
  for (const step of chart.alarms.filter((step) => step >= first)) {
    root.append(svg("circle", { class: "alarm", cx: x(step), cy: y(chart.counts[step]), r: 3.5 }));
  }
  if (readout) {
    const cursor = path("rule zero", "");
    root.onpointermove = root.onpointerdown = (event) => {
      const at = Math.floor((event.clientX - root.getBoundingClientRect().left - left) / pitch);
      const step = Math.min(Math.max(first + at, first), end - 1);
      cursor.setAttribute("d", `M${x(step)} 0V${bottom}`);
      readout.textContent = `${timeOf(chart, step)}: ${reading(chart, step)}`;
    };
  }
  return root;
}

function reading(chart, step) {
  const k = step - chart.counts.length;
  if (k < 0) return known(chart.counts[step]) ? amount(chart.counts[step]) : "no count";
  return [`${amount(chart.means[k])} expected`, ...data.levels.map((level, j) => `${level}% range ${range(chart, j, k)}`)].join(", ");
}

function legend(chart, hasGaps) {
  const key = (style, text, opacity = 1) => html("span", {}, html("i", { class: style, style: `opacity:${opacity}` }), text);
  const keys = [key("count", "Actual")];
  if (hasGaps) keys.push(key("gap", "No count"));
  if (chart && data.incomplete) keys.push(key("count open", "Incomplete"));
  if (!chart || chart.means.length) {
    keys.push(key("mean", "Forecast"), ...data.levels.map((level, k) => key("band", `${level}% range`, 1 - 0.82 ** (nLevels - k))));
  }
  return chart?.alarms.length ? [...keys, key("alarm", "Alarm")] : keys;
}

function draw(place) {
  const chart = data.charts[place.dataset.chart], isSmall = place.classList.contains("small");
  const width = place.clientWidth, earlier = Math.max(chart.counts.length - data.recent, 0);
  const showsAll = place.dataset.all === "yes", first = showsAll ? 0 : earlier;
  place.dataset.width = width;
  if (![...chart.counts, ...chart.bounds.at(-1), ...(chart.followed ?? [])].some((value) => value > 0)) {
    const words = chart.counts.some(known) ? `The last ${chart.counts.length} ${data.unit}s have only zeros.` : "There are no counts to draw.";
    return place.replaceChildren(html("p", { class: "note" }, words));
  }
  if (isSmall) {
    const room = Math.max(2 * chart.means.length, width >> 2);
    return place.replaceChildren(picture(chart, width, true, Math.max(first, chart.counts.length - room)));
  }
  const readout = html("p", { class: "note readout" }, `Counts by the ${data.unit}. Point at one to read it.`);
  const drawn = picture(chart, width, false, first, readout);
  const bar = html("div", { class: "legend" }, ...legend(chart, drawn.querySelector(".gap")?.getAttribute("d")));
  if (earlier) {
    const button = bar.appendChild(html("button", { type: "button" }, showsAll ? "Show less of the past" : "Show more of the past"));
    button.onclick = () => {
      place.dataset.all = showsAll ? "no" : "yes";
      draw(place);
      place.querySelector("button").focus();
    };
  }
  place.replaceChildren(bar, drawn, readout);
  if (chart.bounds.at(-1).some((value) => value > countAxis(chart, first, 6).top)) {
    readout.after(html("p", { class: "note" }, "The range runs off the top of the chart. The table gives its ends."));
  }
  if (chart.means.length && chart.means.length < data.horizon) {
    place.append(html("p", { class: "note" }, `To keep the file small, only the first ${chart.means.length} ${data.unit}s of the forecast are drawn.`));
  }
}

const resizes = new ResizeObserver((changes) => {
  const stale = changes.map((change) => change.target).filter((place) => place.clientWidth && place.clientWidth !== Number(place.dataset.width));
  if (stale.length) requestAnimationFrame(() => stale.forEach(draw));
});

function stepsTable(chart) {
  const row = (name, cells) => html("tr", {}, ...cells.map((cell, k) => html(name, k ? {} : { class: "name" }, cell)));
  const heads = [data.unit[0].toUpperCase() + data.unit.slice(1), "Expected", ...data.levels.map((level) => `${level}% range`)];
  const rows = chart.means.slice(0, MOST_ROWS).map((mean, k) =>
    row("td", [timeOf(chart, chart.counts.length + k), amount(mean), ...data.levels.map((_, j) => range(chart, j, k))]));
  const label = `The forecast ${data.unit} by ${data.unit}` + (rows.length < data.horizon ? `, for the first ${rows.length}` : "");
  const table = html("table", {}, html("thead", {}, row("th", heads)), html("tbody", {}, ...rows));
  return html("details", {}, html("summary", {}, label), html("div", { class: "scroll" }, table));
}

function show(number) {
  const chart = data.charts[number], found = document.getElementById("found");
  const place = html("div", { class: "chart", "data-chart": number });
  found.querySelectorAll(".chart").forEach((old) => resizes.unobserve(old));
  found.replaceChildren(
    html("h3", {}, html("bdi", {}, chart.name), chart.kind ? ` (${chart.kind})` : ""),
    ...chart.facts.map((fact, k) => html("p", k ? { class: "caution" } : {}, fact)),
    place,
    chart.means.length ? stepsTable(chart) : "",
  );
  for (const button of document.querySelectorAll("#matches button")) {
    button.setAttribute("aria-pressed", Number(button.dataset.show) === number);
  }
  draw(place);
  resizes.observe(place);
}

function startFinder(finder) {
  const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const listed = data.charts.map((chart, number) => ({ chart, number, key: plain(chart.name) })).filter(({ chart }) => "kind" in chart);
  const entries = [...listed.filter(({ chart }) => !chart.kind), ...listed.filter(({ chart }) => chart.kind)];
  const query = document.getElementById("query");
  query.oninput = () => {
    const typed = query.value.trim(), key = plain(typed), words = key.split(/\s+/);
    const rank = (entry) => (entry.chart.name === typed ? 0 : entry.key === key ? 1 : 2);
    const matches = entries.filter((entry) => words.every((word) => entry.key.includes(word))).sort((a, b) => rank(a) - rank(b));
    const buttons = matches.slice(0, MOST_MATCHES).map(({ chart, number }) =>
      html("button", { type: "button", "data-show": number }, html("bdi", {}, chart.name), chart.kind ? ` (${chart.kind})` : ""));
    document.getElementById("matches").replaceChildren(...buttons);
    const more = `${typed ? `${amount(matches.length)} match, and these` : "These"} are the ${MOST_MATCHES} largest.`;
    document.getElementById("tally").textContent = matches.length > MOST_MATCHES ? more : matches.length ? "" : "Nothing on this page has that name.";
    if (matches.length) show(matches[0].number);
    else document.getElementById("found").replaceChildren();
  };
  document.addEventListener("click", (event) => {
    const chosen = event.target.closest("[data-show]");
    if (!chosen) return;
    if (chosen.tagName === "A") {
      query.value = data.charts[chosen.dataset.show].name;
      query.oninput();
    }
    show(Number(chosen.dataset.show));
  });
  finder.hidden = false;
  query.oninput();
}

document.querySelectorAll(".no-script").forEach((part) => part.remove());
document.querySelectorAll("[data-legend]").forEach((place) => place.append(...legend()));
for (const place of document.querySelectorAll(".chart")) {
  draw(place);
  resizes.observe(place);
}
if (document.getElementById("finder")) startFinder(document.getElementById("finder"));
