"use strict";
// Only one page of shapes is drawn at a time, which keeps thousands of them quick.
// Users' text reaches the page through textContent alone.
const PAGE = 24;
const CHAINS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728"];
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const table = byId("measures");
const shapes = [...table.tBodies[0].rows].map((row, index) => ({
  ...data.shapes[index],
  row,
  name: row.querySelector("b").textContent,
  reasons: row.querySelector("em").textContent,
  text: [...row.querySelectorAll("b, em, .text + .text")].map((e) => e.textContent).join("\n"),
}));
let order = shapes, matching = shapes, page = 0, chosen = null;

const chunks = (flat, size) =>
  Array.from({ length: flat.length / size }, (_, i) => flat.slice(i * size, (i + 1) * size));

function blank(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, ratio = devicePixelRatio;
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  return { pen, width, height };
}

function path(lines, close) {
  const drawn = new Path2D();
  for (const line of lines) {
    line.forEach(([x, y], i) => (i ? drawn.lineTo(x, y) : drawn.moveTo(x, y)));
    if (close) drawn.closePath();
  }
  return drawn;
}

function dots(pen, points, radius, colour) {
  pen.fillStyle = colour;
  for (const [x, y] of points) {
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
  }
}

// The rows x, y, lo, hi of a shape's band, each followed by its outward unit normal.
function withNormals(shape) {
  const band = chunks(shape.band, 4), at = (i) => band[(i + band.length) % band.length];
  const turn = Math.sign(band.reduce((sum, [x, y], i) => sum + x * at(i + 1)[1] - y * at(i + 1)[0], 0));
  return band.map((row, i) => {
    const dx = at(i + 1)[0] - at(i - 1)[0], dy = at(i + 1)[1] - at(i - 1)[1];
    const scale = turn / (Math.hypot(dx, dy) || 1);
    return [...row, dy * scale, -dx * scale];
  });
}

function drawShape(canvas, shape) {
  const { pen, width } = blank(canvas), picture = data.pictures[shape.picture];
  const zoom = width / data.steps / (picture ? 1.35 : 1.08), flip = data.down || picture ? 1 : -1;
  const place = ([x, y]) => [width / 2 + x * zoom, width / 2 + flip * y * zoom];
  const backed = picture?.image.complete && shape.points.length > 0;
  if (backed) {
    const corner = place(shape.centre.map((value) => (-0.5 - value) / shape.step));
    pen.imageSmoothingEnabled = false;
    pen.drawImage(picture.image, ...corner, ...picture.size.map((side) => (side * zoom) / shape.step));
  }
  const colour = (backed ? ["#2ee6ff", "#ff7a2e"] : ["#0072b2", "#d55e00"])[shape.reasons ? 1 : 0];
  const band = withNormals(shape);
  const edge = (end) => band.map((b) => place([b[0] + b[end] * b[4], b[1] + b[end] * b[5]]));
  pen.fillStyle = colour + "59";
  pen.fill(path([edge(2).reverse(), edge(3)], true));
  const outline = path([band.map(place)], true);
  for (const [strokeStyle, lineWidth] of backed ? [["#0009", 2.6], [colour, 1.3]] : [[colour, 1]])
    Object.assign(pen, { strokeStyle, lineWidth }).stroke(outline);
  dots(pen, chunks(shape.points, 2).map(place), 0.4 + width / 280, backed ? "#f0e442" : "#444");
}

// A strip chart with its range written at the left. Returns what maps (0 to 1, value) onto it.
function strip(canvas, low, high) {
  const { pen, width, height } = blank(canvas), left = 56;
  const digits = 2 + Math.max(0, Math.ceil(Math.log10(Math.abs(high) / (high - low) || 1)));
  const label = (value) => String(Number(value.toPrecision(Math.min(digits, 8))));
  Object.assign(pen, { font: "11px system-ui", fillStyle: "#5f6b76", textAlign: "right" });
  pen.fillText(label(high), left - 4, 11);
  pen.fillText(label(low), left - 4, height - 3);
  pen.strokeStyle = "#dde1e6";
  pen.strokeRect(left, 0.5, width - left - 0.5, height - 1);
  const place = (along, value) =>
    [left + along * (width - left), 2 + ((high - value) / (high - low || 1)) * (height - 4)];
  return { pen, place };
}

// Bands are often thinner than the line that draws them, so they are also shown straightened out.
function drawUnrolled(canvas, shape) {
  const band = withNormals(shape);
  canvas.parentElement.hidden = !band.length;
  if (!band.length) return;
  const residuals = chunks(shape.points, 2).map(([x, y]) => {
    const distances = band.map((b) => Math.hypot(x - b[0], y - b[1]));
    const i = distances.indexOf(Math.min(...distances)), [bx, by, , , nx, ny] = band[i];
    return [i / (band.length - 1), (x - bx) * nx + (y - by) * ny];
  });
  const sizes = residuals.map(([, r]) => Math.abs(r)).sort((a, b) => a - b);
  const typical = 1.5 * sizes[Math.floor(0.9 * sizes.length)];
  const reach = Math.max(1, typical || 0, ...band.map((b) => Math.max(-b[2], b[3])));
  const { pen, place } = strip(canvas, -reach * shape.step, reach * shape.step);
  const edge = (end) => band.map((b, i) => place(i / (band.length - 1), b[end] * shape.step));
  pen.fillStyle = shape.reasons ? "#d55e0059" : "#0072b259";
  pen.fill(path([[...edge(2), ...edge(3).reverse()]], true));
  const pinned = (r) => Math.max(-reach, Math.min(reach, r)) * shape.step;
  dots(pen, residuals.map(([along, r]) => place(along, pinned(r))), 1.2, "#444");
}

function drawTrace(figure, trace) {
  figure.hidden = !trace;
  if (!trace) return;
  const [low, high] = trace.range, { pen, place } = strip(figure.querySelector("canvas"), low, high);
  pen.lineWidth = 0.7;
  trace.chains.forEach((chain, index) => {
    pen.strokeStyle = CHAINS[index];
    pen.stroke(path([chain.map((p, i) => place(i / (chain.length - 1), low + (p / 100) * (high - low)))]));
  });
}

function choose(shape) {
  for (const element of document.querySelectorAll(".chosen")) element.classList.remove("chosen");
  for (const element of [shape.row, shape.card]) element?.classList.add("chosen");
  chosen = shape;
  byId("chosen").textContent = shape.name;
  byId("reasons").textContent = shape.reasons;
  drawShape(byId("outline"), shape);
  drawUnrolled(byId("unrolled"), shape);
  for (const figure of document.querySelectorAll("[data-trace]"))
    drawTrace(figure, shape.traces[figure.dataset.trace]);
  byId("details").replaceChildren();
  shape.measures.forEach((texts, index) => {
    if (!texts[0]) return;
    const row = byId("details").insertRow();
    for (const text of [data.measures[index], ...texts]) row.insertCell().textContent = text;
  });
}

function showPage(wanted) {
  const last = Math.max(0, Math.ceil(matching.length / PAGE) - 1);
  page = Math.max(0, Math.min(wanted, last));
  const shown = matching.slice(page * PAGE, (page + 1) * PAGE);
  byId("cards").replaceChildren(...shown.map((shape) => {
    shape.card = document.createElement("button");
    shape.card.append(document.createElement("canvas"), shape.name);
    shape.card.title = `${shape.name}\n${shape.reasons}`.trim();
    shape.card.className = shape.reasons ? "flagged" : "";
    shape.card.onclick = () => choose(shape);
    return shape.card;
  }));
  table.tBodies[0].replaceChildren(...shown.map((shape) => shape.row));
  for (const shape of shown) drawShape(shape.card.firstChild, shape);
  byId("position").textContent = shown.length
    ? `${page * PAGE + 1} to ${page * PAGE + shown.length} of ${matching.length}`
    : "No shape matches";
  [byId("previous").disabled, byId("next").disabled] = [page === 0, page === last];
  if (shown.length)
    choose(shown.includes(chosen) ? chosen : shown.find((shape) => shape.band.length) ?? shown[0]);
}

function applyFilter() {
  const wanted = byId("filter").value.toLowerCase();
  matching = order.filter((shape) => shape.text.toLowerCase().includes(wanted));
  showPage(0);
}

function sortBy(heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1, isText = heading.classList.contains("text");
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const key = (shape) => shape.row.cells[heading.cellIndex].firstChild?.textContent.trim() ?? "";
  const compare = isText ? new Intl.Collator([], { numeric: true }).compare : (a, b) => a - b;
  order = [...shapes].sort((a, b) => !key(a) - !key(b) || sign * compare(key(a), key(b)));
  applyFilter();
}

for (const picture of data.pictures) {
  picture.image = new Image();
  picture.image.src = picture.source;
}
for (const shape of shapes) shape.row.onclick = () => choose(shape);
for (const heading of table.tHead.rows[0].cells) {
  heading.tabIndex = 0;
  heading.onclick = () => sortBy(heading);
  heading.onkeydown = (event) => event.key === "Enter" && sortBy(heading);
}
for (const link of document.querySelectorAll("[data-shape]"))
  link.onclick = () => {
    byId("filter").value = "";
    [matching, chosen] = [order, shapes[link.dataset.shape]];
    showPage(Math.floor(order.indexOf(chosen) / PAGE));
  };
byId("filter").oninput = applyFilter;
byId("previous").onclick = () => showPage(page - 1);
byId("next").onclick = () => showPage(page + 1);
addEventListener("resize", () => showPage(page));
document.body.classList.add("live");
showPage(0);
Promise.allSettled(data.pictures.map((picture) => picture.image.decode())).then(() => showPage(page));
