// The timeline of periods and the curves of the readings, which share their axis of periods.
import { COLOURS, surface } from "./looks.js";
import { percent } from "./words.js";

const LEAST_PERIODS = 24;
const MOST_ROWS = 40; // with more chargers than this, only the number that are on is drawn
const HIGHEST_LEVEL = 2.5; // times the capacity
const LONGEST_NAME = 12; // characters

const shortened = (id) => (id.length > LONGEST_NAME ? `…${id.slice(1 - LONGEST_NAME)}` : id);
const rowNames = (chargers) => (chargers.length > MOST_ROWS ? [`${chargers.length} on`] : chargers.map(({ id }) => shortened(id)));

// The part of the canvas that is drawn in, which leaves room on the left for these labels.
function plotArea(canvas, history, labels) {
  const em = parseFloat(getComputedStyle(canvas).fontSize), pen = canvas.getContext("2d");
  const left = Math.max(...labels.map((text) => pen.measureText(text).width)) + 0.6 * em, top = 0.5 * em;
  const step = (canvas.clientWidth - left - 0.9 * em) / Math.max(history.length, LEAST_PERIODS);
  return { left, top, step, height: canvas.clientHeight - top - 1.4 * em };
}

function begin(canvas, history, labels) {
  const { pen, width, em } = surface(canvas);
  const area = plotArea(canvas, history, labels);
  const widest = pen.measureText(history.at(-1)?.period ?? 0).width + em;
  const every = [1, 2, 5, 10, 20, 50, 100].find((count) => count * area.step > widest);
  Object.assign(pen, { fillStyle: COLOURS.dim, textAlign: "center" });
  history.forEach(({ period }, index) => {
    if (period % every === 0) pen.fillText(period, area.left + (index + 0.5) * area.step, area.top + area.height + 0.8 * em);
  });
  pen.textAlign = "right";
  return { pen, width, em, ...area };
}

const restarted = (history, index) => index > 0 && history[index].launched !== history[index - 1].launched;

export function drawTimeline(canvas, history, chargers, period) {
  const names = rowNames(chargers), counting = chargers.length > MOST_ROWS;
  const { pen, em, left, top, step, height } = begin(canvas, history, names);
  const row = height / chargers.length, rows = new Map(chargers.map(({ id }, index) => [id, index]));
  const gap = (size) => (size > 5 ? 1.5 : 0);
  const most = Math.max(1, ...history.map(({ confirmed }) => confirmed.length));
  if (counting) {
    pen.fillText(`${most} on`, left - 5, top);
    pen.fillText("0", left - 5, top + height);
  } else {
    names.forEach((name, index) => index % Math.ceil((0.8 * em) / row) || pen.fillText(name, left - 5, top + (index + 0.5) * row));
  }
  history.forEach(({ mode, confirmed }, index) => {
    const x = left + index * step, width = step - gap(step);
    pen.fillStyle = mode === "stopped" ? `${COLOURS.bad}44` : COLOURS.page;
    pen.fillRect(x, top, width, height);
    pen.fillStyle = COLOURS.on;
    if (counting) pen.fillRect(x, top + height, width, (-height * confirmed.length) / most);
    else for (const id of confirmed.filter((name) => rows.has(name))) pen.fillRect(x, top + rows.get(id) * row, width, row - gap(row));
  });
  Object.assign(pen, { strokeStyle: COLOURS.text, fillStyle: COLOURS.text, lineWidth: 2 });
  history.forEach((entry, index) => {
    if (restarted(history, index)) pen.fillRect(left + index * step - 1, 0, 1, top + height + 3);
    if (entry.period === period) pen.strokeRect(left + index * step - 1, top - 2, step + 1, height + 3);
  });
}

// The period at a click, and the charger if each has a row.
export function timelineHit(canvas, history, chargers, { offsetX, offsetY }) {
  const { left, top, step, height } = plotArea(canvas, history, rowNames(chargers));
  const entry = history[Math.floor((offsetX - left) / step)];
  const charger = chargers[Math.floor(((offsetY - top) / height) * chargers.length)];
  return entry && charger && { period: entry.period, id: chargers.length > MOST_ROWS ? null : charger.id };
}

export function drawEnergy(canvas, history, floor) {
  const { pen, width, left, top, step, height } = begin(canvas, history, ["100%"]);
  // A store that is down at two thirds never nears the bottom, so the axis starts a little below its floor.
  const lowest = floor === null ? 0 : Math.min(floor - 0.02, ...history.map(({ min }) => min ?? 1));
  const bottom = Math.max(Math.floor(5 * lowest) / 5, 0);
  // A real store goes past full, so the axis follows it, but not as far as a wild reading may.
  const highest = Math.max(1, ...history.map(({ max }) => max ?? 0));
  const ceiling = Math.min(Math.ceil(10 * highest - 0.3) / 10, HIGHEST_LEVEL);
  const y = (share) => top + ((ceiling - Math.min(share, ceiling)) / (ceiling - bottom)) * height;
  for (const share of [bottom, ceiling > 1.2 ? ceiling : (bottom + 1) / 2, 1]) {
    pen.fillStyle = COLOURS.dim;
    pen.fillText(percent(share), left - 5, y(share));
    pen.fillStyle = COLOURS.line;
    pen.fillRect(left, y(share), width - left, 1);
  }
  const at = (key) => (index) => [left + (index + 0.5) * step, y(history[index][key])];
  const path = (corners) => new Path2D(`M${corners.join("L")}h0.1`);
  Object.assign(pen, { fillStyle: `${COLOURS.level}33`, strokeStyle: COLOURS.level, lineWidth: 2.5, lineCap: "round" });
  for (const run of unbroken(history, "mean")) {
    pen.fill(path([...run.map(at("max")), ...run.map(at("min")).reverse()]));
    pen.stroke(path(run.map(at("mean"))));
  }
  Object.assign(pen, { strokeStyle: COLOURS.text, lineWidth: 1.5 });
  for (const run of unbroken(history, "level")) pen.stroke(path(run.map(at("level"))));
  pen.strokeStyle = COLOURS.bad;
  pen.setLineDash([5, 5]);
  if (floor !== null) pen.stroke(path([[left, y(floor)], [width, y(floor)]]));
}

// Runs of indexes, so that no line is drawn across a time with no readings.
function unbroken(history, key) {
  const runs = [[]];
  history.forEach((entry, index) => {
    if (entry[key] == null || restarted(history, index)) runs.push([]);
    if (entry[key] != null) runs.at(-1).push(index);
  });
  return runs.filter((run) => run.length);
}
