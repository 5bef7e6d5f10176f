// The timeline of periods and the energy curves, which share their axis of periods.
import { COLOURS, surface } from "./looks.js";

const LEAST_PERIODS = 24;

function plotArea(canvas, history) {
  const em = parseFloat(getComputedStyle(canvas).fontSize);
  const left = 3 * em, top = 0.5 * em;
  const step = (canvas.clientWidth - left - 0.6 * em) / Math.max(history.length, LEAST_PERIODS);
  return { left, top, step, height: canvas.clientHeight - top - 1.4 * em };
}

function begin(canvas, history) {
  const { pen, width, em } = surface(canvas);
  const area = plotArea(canvas, history);
  const widest = pen.measureText(history.at(-1)?.period ?? 0).width + em;
  const every = [1, 2, 5, 10, 20, 50, 100].find((count) => count * area.step > widest);
  Object.assign(pen, { fillStyle: COLOURS.dim, textAlign: "center" });
  history.forEach(({ period }, index) => {
    if (period % every === 0) pen.fillText(period, area.left + (index + 0.5) * area.step, area.top + area.height + 0.8 * em);
  });
  pen.textAlign = "right";
  return { pen, width, em, ...area };
}

export function drawTimeline(canvas, history, chargers, period) {
  const { pen, em, left, top, step, height } = begin(canvas, history);
  const row = height / chargers.length, rows = new Map(chargers.map(({ id }, index) => [id, index]));
  const gap = (size) => (size > 5 ? 1.5 : 0);
  chargers.forEach(({ id }, index) => {
    const name = id.length > 6 ? `…${id.slice(-5)}` : id;
    if (index % Math.ceil((0.9 * em) / row) === 0) pen.fillText(name, left - 5, top + (index + 0.5) * row, left - 5);
  });
  history.forEach((entry, index) => {
    const x = left + index * step;
    pen.fillStyle = COLOURS.page;
    pen.fillRect(x, top, step - gap(step), height);
    pen.fillStyle = COLOURS.on;
    for (const id of entry.on) pen.fillRect(x, top + rows.get(id) * row, step - gap(step), row - gap(row));
    Object.assign(pen, { strokeStyle: COLOURS.text, lineWidth: 2 });
    if (entry.period === period) pen.strokeRect(x - 1, top - 2, step + 1, height + 3);
  });
}

export function timelineHit(canvas, history, chargers, { offsetX, offsetY }) {
  const { left, top, step, height } = plotArea(canvas, history);
  const entry = history[Math.floor((offsetX - left) / step)];
  const charger = chargers[Math.floor(((offsetY - top) / height) * chargers.length)];
  return entry && charger && { period: entry.period, id: charger.id };
}

export function drawEnergy(canvas, history) {
  const { pen, width, left, top, step, height } = begin(canvas, history);
  const y = (share) => top + (1 - share) * height;
  const points = (key) => history.flatMap((entry, index) => (entry[key] == null ? [] : [[left + (index + 0.5) * step, y(entry[key])]]));
  const path = (corners) => new Path2D(corners.length ? `M${corners.join("L")}` : "");
  for (const share of [0, 0.5, 1]) {
    pen.fillStyle = COLOURS.dim;
    pen.fillText(`${100 * share}%`, left - 5, y(share));
    pen.fillStyle = COLOURS.line;
    pen.fillRect(left, y(share), width - left, 1);
  }
  Object.assign(pen, { fillStyle: `${COLOURS.level}33`, strokeStyle: COLOURS.level, lineWidth: 2.5 });
  pen.fill(path([...points("max"), ...points("min").reverse()]));
  pen.stroke(path(points("mean")));
  pen.strokeStyle = COLOURS.text;
  pen.setLineDash([6, 4]);
  pen.stroke(path(points("level")));
}
