// The floor plan: the field of the present set, with chargers and sensors on top.
import { COLOURS, chargerLook, level, sensorLook, surface } from "./looks.js";

const MOST_LABELS = 40;
const TURN = 2 * Math.PI;

export class Floor {
  #worker = new Worker(new URL("field.js", import.meta.url));
  #asked = null;
  #busy = false;
  #field = null;
  #marks = [];

  constructor(canvas, onPick) {
    this.canvas = canvas;
    this.#worker.onmessage = async ({ data }) => {
      this.#field = await createImageBitmap(data.image);
      this.fringes = data.fringes;
      this.#busy = false;
      this.show(this.status, this.picked);
    };
    canvas.onclick = ({ offsetX, offsetY }) => {
      const away = (mark) => Math.hypot(mark.x - offsetX, mark.y - offsetY);
      const nearest = this.#marks.reduce((best, mark) => (away(mark) < away(best) ? mark : best), this.#marks[0]);
      if (nearest && away(nearest) < 30) onPick({ kind: nearest.kind, id: nearest.id });
    };
  }

  setLayout(layout) {
    Object.assign(this, { layout, status: null });
    this.#asked = null;
  }

  show(status, picked) {
    if (!status) return;
    Object.assign(this, { status, picked });
    const { pen, width, height, em } = surface(this.canvas);
    const { chargers, sensors, points } = this.layout;
    const places = [...chargers, ...sensors, ...points].map((entry) => entry.position_m).filter(Boolean);
    this.#marks = [];
    if (!places.length || !width || !height) {
      Object.assign(pen, { fillStyle: COLOURS.dim, textAlign: "center" });
      pen.fillText("The testbed file gives no positions.", width / 2, height / 2);
      return;
    }
    const frame = fit(places, width, height, 2.2 * em);
    const at = ([x, y]) => ({ x: (x - frame.left) * frame.scale, y: (frame.top - y) * frame.scale });
    this.#askForField(frame, width, height);
    if (this.#field) pen.drawImage(this.#field, 0, 0, width, height);
    const radius = Math.max(2.5, Math.min(0.6 * em, Math.sqrt((width * height) / sensors.length) / 7));
    for (const point of points) label(pen, `◇ ${point.id}`, at(point.position_m), -0.4 * em);
    for (const [kind, entries, draw] of [["sensor", sensors, drawSensor], ["charger", chargers, drawCharger]]) {
      entries.forEach((entry, index) => {
        if (!entry.position_m) return;
        const spot = at(entry.position_m);
        this.#marks.push({ kind, id: entry.id, ...spot });
        pen.save();
        pen.translate(spot.x, spot.y);
        draw(pen, status[`${kind}s`][index], radius, entry);
        pen.restore();
        if (entries.length <= (kind === "charger" ? MOST_LABELS : MOST_LABELS / 2)) label(pen, entry.id, spot, 1.6 * radius);
      });
    }
    const chosen = this.#marks.find((mark) => mark.kind === picked?.kind && mark.id === picked.id);
    if (chosen) {
      Object.assign(pen, { strokeStyle: COLOURS.text, lineWidth: 2 });
      pen.strokeRect(chosen.x - radius - 7, chosen.y - radius - 7, 2 * radius + 14, 2 * radius + 14);
    }
    drawScale(pen, frame.scale, width, height, em);
  }

  #askForField(frame, width, height) {
    const { layout, status } = this;
    const chargers = layout.chargers
      .map((charger, index) => ({ ...charger, turn: status.phases?.[index] ?? 0 }))
      .filter((charger, index) => charger.position_m && status.chargers[index].confirmed === "on");
    const heights = layout.sensors.map((sensor) => sensor.position_m?.[2] ?? 0).sort((a, b) => a - b);
    const { wavelength_m, threshold_w } = layout;
    const job = { frame, width, height, chargers, wavelength_m, threshold_w, z: heights[heights.length >> 1], coherence: status.coherence };
    if (this.#busy || JSON.stringify(job) === this.#asked) return;
    [this.#asked, this.#busy] = [JSON.stringify(job), true];
    this.#worker.postMessage(job);
  }
}

function fit(places, width, height, margin) {
  const [xs, ys] = [0, 1].map((axis) => places.map((place) => place[axis]));
  const [left, right, bottom, top] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const room = (pixels) => Math.max(Math.min(pixels - 2 * margin, 0.86 * pixels), 1);
  const scale = Math.min(room(width) / Math.max(right - left, 1), room(height) / Math.max(top - bottom, 1));
  return { scale, left: (left + right - width / scale) / 2, top: (top + bottom + height / scale) / 2 };
}

function label(pen, text, { x, y }, offset) {
  Object.assign(pen, { strokeStyle: COLOURS.page, fillStyle: COLOURS.text, lineWidth: 3.5, textAlign: "left" });
  pen.strokeText(text, x + offset, y);
  pen.fillText(text, x + offset, y);
}

function drawSensor(pen, sensor, radius) {
  const { kind } = sensorLook(sensor);
  const colour = { silent: COLOURS.dim, unreachable: COLOURS.bad }[kind] ?? COLOURS.level;
  Object.assign(pen, { fillStyle: COLOURS.page, strokeStyle: colour, lineWidth: radius / 6 });
  pen.setLineDash(kind === "silent" ? [2, 2] : []);
  pen.beginPath();
  pen.arc(0, 0, radius, 0, TURN);
  pen.fill();
  pen.stroke();
  if (kind === "filling" || kind === "full") {
    pen.fillStyle = colour;
    pen.beginPath();
    pen.moveTo(0, 0);
    pen.arc(0, 0, radius, -TURN / 4, TURN * ((kind === "full" ? 1 : level(sensor)) - 0.25));
    pen.fill();
  }
  const sign = { full: "M-5 0L-1.5 4L5 -4", unreachable: "M-5 -5L5 5M5 -5L-5 5" }[kind];
  pen.scale(radius / 10, radius / 10);
  Object.assign(pen, { strokeStyle: kind === "full" ? COLOURS.page : colour, lineWidth: 2.5 });
  if (sign) pen.stroke(new Path2D(sign));
}

function drawCharger(pen, charger, radius, { beam_deg, heading_deg }) {
  const { kind } = chargerLook(charger);
  const shape = new Path2D("M0 -14L13 9H-13Z");
  pen.scale(Math.max(radius, 5) / 10, Math.max(radius, 5) / 10);
  Object.assign(pen, { strokeStyle: COLOURS.page, lineWidth: 6, fillStyle: kind === "on" ? COLOURS.on : COLOURS.page });
  pen.stroke(shape);
  Object.assign(pen, { strokeStyle: kind === "on" ? COLOURS.on : COLOURS.dim, lineWidth: 2 });
  if (beam_deg) {
    pen.beginPath();
    pen.arc(0, 0, 24, (-(heading_deg + beam_deg / 2) / 360) * TURN, (-(heading_deg - beam_deg / 2) / 360) * TURN);
    pen.stroke();
  }
  pen.fill(shape);
  pen.stroke(shape);
  Object.assign(pen, { fillStyle: COLOURS.text, textAlign: "center", font: "bold 13px sans-serif" });
  if (kind === "unknown") pen.fillText("?", 0, 2);
}

function drawScale(pen, scale, width, height, em) {
  const most = width / 5 / scale;
  const metres = [5, 2, 1].map((step) => step * 10 ** Math.floor(Math.log10(most))).find((size) => size <= most);
  pen.fillStyle = COLOURS.text;
  pen.fillRect(em, height - em, metres * scale, 2);
  label(pen, `${metres} m`, { x: em + metres * scale, y: height - em }, 6);
}
