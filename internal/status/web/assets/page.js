// Names and values come from the wire. They only ever become text nodes.
"use strict";

const refreshMs = 2000, pageSize = 48, maxMeters = 240, colours = 5;
const view = { span: 0, limit: pageSize, silent: false };
const $ = id => document.getElementById(id);

function el(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children.filter(Boolean));
  return e;
}

function svg(tag, attributes, ...children) {
  const e = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, value);
  e.append(...children);
  return e;
}

// fill replaces only the children that differ, so that the focus and any selected text are kept.
function fill(id, children) {
  const parent = $(id);
  children.filter(Boolean).forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.filter(Boolean).length) parent.lastChild.remove();
}

const integer = new Intl.NumberFormat(), short = new Intl.NumberFormat(undefined, { notation: "compact", maximumFractionDigits: 1 });
const decimal = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 6 });
const count = n => (n < 1e7 ? integer : short).format(n);
const plural = (n, one, many = one + "s") => `${count(n)} ${n === 1 ? one : many}`;
const list = (...parts) => parts.filter(Boolean).join(" · ");
const printable = text => String(text).replace(/[\p{Cc}\p{Cf}]/gu, "\ufffd");
const unitText = unit => ({ Cel: "°C", "%RH": "%" })[unit] ?? unit ?? "";

function duration(seconds) {
  for (const [size, unit] of [[86400, "d"], [3600, "h"], [60, "min"]]) {
    if (seconds >= 1.5 * size) return `${Math.round(seconds / size)} ${unit}`;
  }
  return `${Math.round(seconds)} s`;
}
const ago = seconds => (seconds < 2 ? "now" : duration(seconds) + " ago");

// curve draws values from low to high, ending at the right edge of a box of 100 by 100.
function curve(values, slots, low, high, className) {
  const x = i => (100 - ((values.length - 1 - i) * 100) / (slots - 1)).toFixed(2);
  const y = v => (high > low ? 100 - ((v - low) * 100) / (high - low) : 50).toFixed(1);
  const line = "M" + values.map((v, i) => `${x(i)} ${y(v)}`).join("L");
  return svg("g", { class: className }, svg("path", { class: "area", d: `${line}V100H${x(0)}Z` }), svg("path", { d: line }));
}
const box = (label, ...children) =>
  svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label }, ...children);

function showHealth(text, tone) {
  if ($("verdict").textContent !== text) $("verdict").textContent = text;
  $("verdict").className = "pill " + tone;
}

function showHeader({ status, problems, failing }) {
  document.title = `${status.node} · concentrator`;
  $("node").textContent = status.node;
  $("about").textContent = list(`up ${duration(status.uptime_seconds)}`, `clock ${status.clock}`);
  $("version").textContent = `concentrator ${status.version}`;
  const tone = failing ? "bad" : problems ? "warn" : "good";
  showHealth(failing ? "Losing readings" : problems ? plural(problems, "problem") : "All is well", tone);
  $("problems").hidden = !problems;
  $("problems").className = "card " + tone;
  const unlisted = problems - status.problems.length;
  fill("problems", [...status.problems, unlisted && `and ${count(unlisted)} more`].filter(Boolean).map(text => el("li", "", text)));
}

// The total rises in steps, one at each commit, so the rate is averaged over a minute.
let seen = [];
function rate(total, uptime) {
  seen = [...seen.filter(s => s.uptime < uptime && s.uptime >= uptime - 60 && s.total <= total), { total, uptime }];
  const from = uptime - seen[0].uptime >= 20 ? seen[0] : { total: 0, uptime: 0 };
  const perSecond = (total - from.total) / Math.max(uptime - from.uptime, 1);
  return perSecond >= 1 ? `${short.format(perSecond)} a second` : `${short.format(perSecond * 60)} a minute`;
}

function showFigures({ status, survey, lost }) {
  const figure = (name, value, note, tone = "") => {
    const card = el("div", "card", el("p", "dim", name), el("p", "big cut", count(value)), el("p", "dim cut " + tone, note));
    card.title = note;
    return card;
  };
  const readings = status.accepted + status.own, age = Math.max(0, ...status.upstreams.map(u => u.backlog_age_seconds));
  const evicted = status.upstreams.reduce((sum, u) => sum + u.evicted, 0);
  const drops = Object.entries({ ...status.dropped, evicted }).filter(([, n]) => n).sort((a, b) => b[1] - a[1]);
  fill("figures", [
    figure("Readings", readings, rate(readings, status.uptime_seconds)),
    figure("Meters", survey.total, survey.silent ? `${count(survey.silent)} silent` : "none silent", survey.silent ? "warn" : ""),
    figure("Waiting", Math.max(0, ...status.upstreams.map(u => u.backlog)), age ? `the oldest for ${duration(age)}` : "in the buffer"),
    figure("Dropped", drops.reduce((sum, [, n]) => sum + n, 0),
      list(...drops.map(([reason, n]) => `${count(n)} ${reason}`)) || "since the start", lost ? "bad" : ""),
  ]);
}

function showDelivery({ status, backlog }) {
  const series = status.upstreams.map(u => (Object.hasOwn(backlog.points, u.name) ? backlog.points[u.name] : [u.backlog]));
  const slots = Math.max(16, ...series.map(points => points.length)), peak = Math.max(10, ...series.flat());
  const decade = 10 ** Math.floor(Math.log10(peak)), top = decade * [1, 2, 3, 4, 6, 8, 10].find(n => n * decade >= peak);
  const seconds = (slots - 1) * backlog.step, labels = texts => texts.map(text => el("span", "", text));
  fill("chart", [
    el("div", "axis y dim", ...labels([top, top / 2, 0].map(short.format))),
    box("Readings that wait, over time", svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }),
      ...series.map((points, i) => curve(points, slots, 0, top, "c" + (i % colours)))),
    el("div", "axis dim", ...labels([ago(seconds), "now"])),
  ]);
  const rows = status.upstreams.map((u, i) => {
    const [state, tone] = u.resting ? ["resting", "dim"] : u.busy ? ["busy", "warn"] : [u.state, { up: "good", down: "bad" }[u.state] ?? "warn"];
    return el("li", "",
      el("div", "row", el("span", "dot c" + (i % colours)), el("b", "", u.name), u.url !== u.name && el("span", "dim cut url", u.url), el("span", "pill " + tone, state)),
      el("p", "dim", list(`${count(u.backlog)} waiting`, `${count(u.delivered)} delivered`, u.evicted && `${count(u.evicted)} evicted`,
        u.drain_seconds > 5 && `drains in ${duration(u.drain_seconds)}`,
        u.round_trip_seconds && `round trip ${short.format(u.round_trip_seconds * 1000)} ms`)));
  });
  fill("upstreams", rows.length ? rows : [el("li", "dim", "No upstream is set; readings stay in the buffer.")]);
}

function showMesh({ status, survey, children }) {
  const groups = new Map(survey.places.map(p => [p.node, p]));
  const takeGroup = name => {
    const group = groups.get(name);
    groups.delete(name);
    return group;
  };
  const root = { name: status.node, group: takeGroup(status.node), note: list("this node", ...status.listeners.map(l => l.url)), below: [] };
  const direct = status.children.map(c => ({
    name: c.name, group: takeGroup(c.name), below: [], host: c.address.replace(/:\d+$/, "").replace(/^\[|\]$/g, ""),
    tone: c.cloned ? "warn" : c.last_seen_seconds > 3600 ? "dim" : "good",
    note: list(plural(c.readings, "reading"), `heard ${ago(c.last_seen_seconds)}`, c.address),
  }));
  root.below.push(...direct);
  // A node further down is known only by its meters, and by the address that they come from.
  for (const group of groups.values()) {
    const parents = direct.filter(c => c.host === group.via);
    const note = group.via ? `through ${group.via}` : "not heard since the start";
    (parents.length === 1 ? parents[0] : root).below.push({ name: group.node, group, note, below: [], tone: group.via ? "good" : "dim" });
  }
  const branch = ({ name, group, note, below, tone = "good" }) => {
    const tally = group && el("span", "dim", plural(group.meters, "meter"), group.silent && el("span", "warn", ` · ${count(group.silent)} silent`));
    const button = el("button", "",
      el("div", "row", el("span", "dot " + (group?.silent ? "warn" : tone)), el("b", "", printable(name) || "unannounced"), tally || el("span")),
      el("p", "dim cut", note));
    button.value = name;
    return el("li", "", button, below.length && el("ul", "", ...below.map(branch)));
  };
  fill("mesh", [branch(root)]);
  const shown = status.children.length;
  $("children").textContent = (shown < children ? `${shown} of ` : "") + plural(children, "child", "children");
}

function meterCard(m) {
  const values = m.values ?? {}, names = Object.keys(values), trend = m.trend ?? [];
  const main = names.includes(m.trend_of) ? m.trend_of : names[0];
  const text = name => (typeof values[name] === "number" ? (Number.isInteger(values[name]) ? integer : decimal).format(values[name]) : printable(values[name]));
  const unit = name => unitText(m.units?.[name]);
  const others = names.filter(name => name !== main), measured = others.filter(unit);
  const lastSeen = m.last_seen_seconds === null ? "not heard" : ago(m.last_seen_seconds);
  const card = el("article", "card meter" + (m.silent ? " silent" : ""),
    el("div", "row", el("h3", "", m.name ? printable(m.name) : `Meter ${m.id}`),
      m.silent ? el("span", "pill warn", m.last_seen_seconds === null ? "silent" : `silent ${duration(m.last_seen_seconds)}`) : el("span", "dim", lastSeen)),
    el("div", "reading", el("span", "value cut", main ? text(main) : "–", main && el("small", "", " " + unit(main))),
      trend.length > 1 && box(`Recent values of ${m.trend_of}`, curve(trend, trend.length, Math.min(...trend), Math.max(...trend), ""))),
    el("p", "row dim",
      el("span", "cut", list(...(measured.length ? measured : others).slice(0, 3).map(name => `${name} ${text(name)} ${unit(name)}`.trim()))),
      el("span", "cut field", main)),
    el("p", "dim cut", list(m.node && printable(m.node), m.name && `ID ${m.id}`, m.sequence?.missing > 0 && `${count(m.sequence.missing)} missing`)));
  card.title = [list(m.address, m.dialect, plural(m.readings, "reading")), ...names.map(name => `${name} ${text(name)} ${unit(name)}`)].join("\n");
  return card;
}

function showMeters({ survey }) {
  const shown = survey.meters.length;
  fill("meters", survey.meters.map(meterCard));
  $("found").textContent = !survey.total ? "No meter has been heard yet." : !shown ? "No meter matches." :
    shown < survey.found ? `${shown} of ${count(survey.found)} meters. Search to find the others.` : "";
  $("more").hidden = shown === survey.found || view.limit >= maxMeters;
}

let timer, latest = 0;
async function refresh() {
  clearTimeout(timer);
  const request = ++latest, began = performance.now();
  const query = new URLSearchParams({ span: view.span, limit: view.limit, text: $("search").value.trim(), ...(view.silent && { silent: 1 }) });
  const data = await fetch("page.json?" + query, { signal: AbortSignal.timeout(15000) }).then(r => (r.ok ? r.json() : null)).catch(() => null);
  if (request !== latest) return;
  // A slow node is polled less often, and a hidden page does not poll.
  if (!document.hidden) timer = setTimeout(refresh, Math.min(Math.max(refreshMs, 10 * (performance.now() - began)), 30000));
  document.body.classList.toggle("stale", !data);
  if (!data) return showHealth("No answer", "bad");
  for (const show of [showHeader, showFigures, showDelivery, showMesh, showMeters]) show(data);
}

function search() {
  view.limit = pageSize;
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
}

[...$("spans").children].forEach((button, i, all) => button.addEventListener("click", () => {
  view.span = i;
  for (const other of all) other.ariaPressed = other === button;
  refresh();
}));
$("search").addEventListener("input", search);
$("silent").addEventListener("click", () => {
  $("silent").ariaPressed = view.silent = !view.silent;
  search();
});
$("more").addEventListener("click", () => {
  view.limit += pageSize;
  refresh();
});
$("mesh").addEventListener("click", event => {
  const name = event.target.closest("button")?.value;
  if (name === undefined) return;
  $("search").value = $("search").value === name ? "" : name;
  $("listing").scrollIntoView({ behavior: "smooth", block: "nearest" });
  search();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
