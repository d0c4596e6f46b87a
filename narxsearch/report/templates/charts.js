"use strict";
// Draws each chart from the JSON inside it. Dragging zooms all of its panels together.
// Every report holds this script, so that it opens offline. It is 7 kB; the charting libraries
// that pip can install would add 1.3 MB (Bokeh) or 4.7 MB (Plotly) to each report.
const MISSING = 65535, LEFT = 64, RIGHT = 12, TOP = 20, AXIS = 34, FEWEST_SAMPLES = 8;

function unpack(text, low, high) {
  const bytes = new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  return Float64Array.from({ length: bytes.byteLength / 2 }, (_, i) => {
    const level = bytes.getUint16(2 * i, true);
    return level === MISSING ? NaN : low + (level / (MISSING - 1)) * (high - low);
  });
}

function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = [1, 2, 5, 10].map((k) => k * power).find((s) => (high - low) / s <= most) ?? 10 * power;
  const first = Math.ceil(low / step), count = Math.min(Math.floor(high / step) - first + 1, 20);
  return Array.from({ length: count || 0 }, (_, i) => Number(((first + i) * step).toPrecision(10)));
}

// The samples in view, as [place, value]. Of those on one pixel, only the extremes.
function visible(values, first, last, pixels) {
  const points = [], width = Math.max(Math.floor((last - first) / pixels), 1);
  for (let start = first; start <= last; start += width) {
    let low = -1, high = -1;
    for (let i = start; i < start + width && i <= last; i++) {
      if (Number.isNaN(values[i])) continue;
      if (low < 0 || values[i] < values[low]) low = i;
      if (high < 0 || values[i] > values[high]) high = i;
    }
    if (low >= 0) for (const i of new Set([Math.min(low, high), Math.max(low, high)])) points.push([i, values[i]]);
  }
  return { points, width };
}

function drawLine(pen, { points, width }, x, y) {
  pen.beginPath();
  points.forEach(([place, value], i) => {
    const joins = (other) => other && Math.abs(other[0] - place) < 2 * width;
    if (joins(points[i - 1])) pen.lineTo(x(place), y(value));
    else if (joins(points[i + 1])) pen.moveTo(x(place), y(value));
    else pen.rect(x(place) - 1, y(value) - 1, 2, 2);
  });
  pen.stroke();
}

function drawPanel(pen, panel, top, right, view, times) {
  const lines = panel.lines.map((line) => ({ ...line, ...visible(line.values, view.first, view.last, right - LEFT) }));
  const shown = lines.filter((line) => line.kind !== "aside").flatMap((line) => line.points.map((p) => p[1]));
  let low = shown.length ? Math.min(...shown) : panel.low, high = shown.length ? Math.max(...shown) : panel.high;
  const room = Math.max(0.06 * (high - low), 1e-3 * (panel.high - panel.low)), bottom = top + panel.height - 6;
  low -= room;
  high += room;
  const x = (place) => LEFT + ((place - view.first) / (view.last - view.first || 1)) * (right - LEFT);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top - TOP);
  Object.assign(pen, { fillStyle: "#e4e4e4", textAlign: "right" });
  for (const place of times) pen.fillRect(x(place), top + TOP, 1, bottom - top - TOP);
  for (const tick of ticks(low, high, Math.max(panel.height / 28, 5))) {
    pen.fillStyle = "#e4e4e4";
    pen.fillRect(LEFT, y(tick), right - LEFT, 1);
    pen.fillStyle = "#555";
    pen.fillText(tick, LEFT - 6, y(tick), LEFT - 8);
  }
  let end = right;
  for (const line of lines.filter((line) => line.label).reverse()) {
    pen.fillStyle = line.colour + (line.kind === "edge" ? "88" : "");
    pen.fillText("▬ " + line.label, end, top + 10);
    end -= pen.measureText("▬ " + line.label).width + 14;
  }
  Object.assign(pen, { fillStyle: "#222", textAlign: "left" });
  pen.fillText(panel.title, LEFT, top + 10, Math.max(end - LEFT, 60));
  pen.save();
  pen.beginPath();
  pen.rect(LEFT, top + TOP, right - LEFT, bottom - top - TOP);
  pen.clip();
  const edges = lines.filter((line) => line.kind === "edge");
  if (edges.length) {
    pen.beginPath();
    for (const [place, value] of [...edges[0].points, ...edges[1].points.reverse()]) pen.lineTo(x(place), y(value));
    pen.fillStyle = edges[0].colour + "30";
    pen.fill();
  }
  for (const line of lines.filter((line) => line.kind !== "edge")) {
    Object.assign(pen, { strokeStyle: line.colour, lineWidth: line.kind === "aside" ? 0.8 : 1.2, lineJoin: "round" });
    drawLine(pen, line, x, y);
  }
  pen.restore();
}

for (const box of document.querySelectorAll(".chart")) {
  const { step, label, panels } = JSON.parse(box.querySelector("script").textContent);
  for (const panel of panels) for (const line of panel.lines) line.values = unpack(line.values, panel.low, panel.high);
  const canvas = box.querySelector("canvas"), pen = canvas.getContext("2d"), count = panels[0].lines[0].values.length;
  const height = panels.reduce((sum, panel) => sum + panel.height, AXIS), view = { first: 0, last: count - 1 };
  let pressed = null;

  const draw = (marked) => {
    const width = box.clientWidth, right = width - RIGHT, span = view.last - view.first || 1;
    if (!width) return;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.dataset, view);
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle" });
    const times = ticks(view.first * step, (view.first + span) * step, width / 90);
    let top = 0;
    for (const panel of panels) {
      drawPanel(pen, panel, top, right, view, times.map((time) => time / step));
      top += panel.height;
    }
    Object.assign(pen, { fillStyle: "#555", textAlign: "center" });
    for (const time of times) pen.fillText(time, LEFT + ((time / step - view.first) / span) * (right - LEFT), top + 5);
    pen.fillText(label, (LEFT + right) / 2, top + 24);
    pen.fillStyle = "#0072b222";
    if (marked) pen.fillRect(pressed, 0, marked - pressed, top);
  };
  const show = (first, last) => {
    const span = Math.min(Math.max(Math.round(last - first), FEWEST_SAMPLES), count - 1);
    view.first = Math.min(Math.max(Math.round(first), 0), count - 1 - span);
    view.last = view.first + span;
    draw();
  };
  const place = (pixel) => view.first + ((pixel - LEFT) / (box.clientWidth - RIGHT - LEFT)) * (view.last - view.first);

  canvas.onpointerdown = (event) => {
    pressed = event.offsetX;
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => void (pressed !== null && draw(event.offsetX));
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    const ends = [pressed ?? event.offsetX, event.offsetX].sort((a, b) => a - b);
    pressed = null;
    if (event.type === "pointerup" && ends[1] - ends[0] > 4) show(...ends.map(place));
    else draw();
  };
  canvas.ondblclick = () => show(0, count - 1);
  for (const button of box.querySelectorAll("button")) {
    button.onclick = () => {
      const [from, to] = JSON.parse(button.dataset.view), span = view.last - view.first;
      show(view.first + from * span, view.first + to * span);
    };
  }
  new ResizeObserver(() => draw()).observe(box);
}
