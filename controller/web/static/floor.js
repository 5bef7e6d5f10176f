// The floor plan: the field of the present set, with chargers and sensors on top.
import { $, COLOURS, chargerLook, level, sensorLook, setText, surface } from "./looks.js";
import { power } from "./words.js";

const MOST_LABELS = { charger: 40, sensor: 20 };
const TURN = 2 * Math.PI;

export class Floor {
  #worker = new Worker(new URL("field.js", import.meta.url));
  #asked = null;
  #busy = false;
  #field = null;
  #marks = [];
  #pointer = null;

  constructor(canvas, onPick) {
    this.canvas = canvas;
    this.#worker.onmessage = async ({ data }) => {
      this.#field = { ...data, bitmap: await createImageBitmap(data.image) };
      this.#busy = false;
      this.show(this.status, this.picked);
    };
    canvas.onpointermove = canvas.onpointerdown = (event) => this.#probe(event);
    canvas.onpointerleave = ({ pointerType }) => pointerType === "mouse" && this.#probe(null);
    canvas.onclick = ({ offsetX, offsetY }) => {
      const away = (mark) => Math.hypot(mark.x - offsetX, mark.y - offsetY);
      const nearest = this.#marks.reduce((best, mark) => (away(mark) < away(best) ? mark : best), this.#marks[0]);
      if (nearest && away(nearest) < 30) onPick({ kind: nearest.kind, id: nearest.id });
    };
  }

  setLayout(layout) {
    const places = [...layout.chargers, ...layout.sensors, ...layout.points].map((entry) => entry.position_m).filter(Boolean);
    places.push(...(layout.outline_m ?? []));
    Object.assign(this, { layout, places, status: null });
    document.body.classList.toggle("unplaced", !places.length);
    this.#asked = null;
  }

  show(status, picked) {
    if (!status) return;
    Object.assign(this, { status, picked });
    const { pen, width, height, em } = surface(this.canvas);
    const { chargers, sensors, points } = this.layout;
    this.#marks = [];
    if (!width || !height) return;
    const frame = fit(this.places, width, height, 2.6 * em);
    const at = ([x, y]) => ({ x: (x - frame.left) * frame.scale, y: (frame.top - y) * frame.scale });
    this.#askForField(frame, width, height);
    if (this.#field) pen.drawImage(this.#field.bitmap, 0, 0, width, height);
    drawGrid(pen, frame, width, height, em);
    drawRoom(pen, this.layout, at, frame.scale);
    const radius = Math.max(2.5, Math.min(0.7 * em, Math.sqrt((width * height) / sensors.length) / 7));
    for (const point of points) {
      label(pen, "◇", at(point.position_m), -0.3 * em);
      label(pen, point.id, at(point.position_m), 0.7 * em);
    }
    for (const [kind, entries, draw] of [["sensor", sensors, drawSensor], ["charger", chargers, drawCharger]]) {
      entries.forEach((entry, index) => {
        if (!entry.position_m) return;
        const spot = at(entry.position_m);
        this.#marks.push({ kind, id: entry.id, ...spot });
        pen.save();
        pen.translate(spot.x, spot.y);
        draw(pen, status[`${kind}s`][index], radius);
        pen.restore();
        if (entries.length > MOST_LABELS[kind]) return;
        if (!entry.beam_deg) return label(pen, entry.id, spot, 1.7 * radius);
        const behind = Math.sin((entry.heading_deg / 360) * TURN) > 0 ? 1.9 : -2.3; // clear of the beam
        label(pen, entry.id, { x: spot.x, y: spot.y + behind * radius }, -radius);
      });
    }
    const chosen = this.#marks.find((mark) => mark.kind === picked?.kind && mark.id === picked.id);
    if (chosen) {
      Object.assign(pen, { strokeStyle: COLOURS.text, lineWidth: 2 });
      pen.strokeRect(chosen.x - radius - 7, chosen.y - radius - 7, 2 * radius + 14, 2 * radius + 14);
    }
    this.#describe();
  }

  // The map is for the antenna, threshold and height of the sensor that is picked, or else of a typical one.
  get #subject() {
    const { layout, picked } = this;
    const sensor = layout.sensors.find(({ id, position_m }) => picked?.kind === "sensor" && id === picked.id && position_m);
    const { receiver } = sensor ?? layout;
    return { name: sensor?.id ?? "a typical sensor", receiver: { ...receiver, threshold_w: Math.max(receiver.threshold_w, layout.least_threshold_w) } };
  }

  #describe() {
    const { name, receiver } = this.#subject;
    const how = this.#field?.fringes ? "with interference" : this.status.known_to_interfere ? "interference averaged" : "powers added";
    const anyOn = this.status.confirmed.length > 0;
    setText($("field-note"), anyOn ? `computed RF for ${name}, ${how}` : "no charger reads back as on");
    setText($("least"), `threshold ${power(1e6 * receiver.threshold_w)}`);
    setText($("most"), power(1e6 * receiver.threshold_w * 10 ** this.layout.decades));
    this.#probe(this.#pointer);
  }

  #probe(pointer) {
    this.#pointer = pointer && { offsetX: pointer.offsetX, offsetY: pointer.offsetY };
    if (!pointer || !this.#field) return setText($("probe"), "");
    const { image, watts } = this.#field;
    const column = Math.floor((pointer.offsetX / this.canvas.clientWidth) * image.width);
    const row = Math.floor((pointer.offsetY / this.canvas.clientHeight) * image.height);
    const here = watts[row * image.width + column];
    setText($("probe"), here ? `about ${power(1e6 * here)} here` : "");
  }

  #askForField(frame, width, height) {
    const { layout, status } = this;
    const turn = ({ phase_steps = 1 }, index) => (status.phases?.[index] ?? 0) + (TURN * (status.chargers[index].confirmed_phase_step ?? 0)) / phase_steps;
    const chargers = layout.chargers
      .map((charger, index) => ({ ...charger, turn: turn(charger, index) }))
      .filter((charger, index) => charger.position_m && status.chargers[index].confirmed === "on");
    const { wavelength_m, range_m, decades } = layout, { receiver } = this.#subject;
    const job = { frame, width, height, chargers, wavelength_m, range_m, decades, receiver, coherence: status.known_to_interfere ? status.coherence : 0 };
    if (this.#busy || JSON.stringify(job) === this.#asked) return;
    [this.#asked, this.#busy] = [JSON.stringify(job), true];
    this.#worker.postMessage(job);
  }
}

function fit(places, width, height, margin) {
  const [xs, ys] = [0, 1].map((axis) => places.map((place) => place[axis]));
  const [left, right, bottom, top] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const room = (pixels) => Math.max(Math.min(pixels - 2 * margin, 0.84 * pixels), 1);
  const scale = Math.min(room(width) / Math.max(right - left, 1), room(height) / Math.max(top - bottom, 1));
  return { scale, left: (left + right - width / scale) / 2, top: (top + bottom + height / scale) / 2 };
}

// Draws the text to the right of its mark, or to the left where it would run off the map.
function label(pen, text, { x, y }, offset) {
  const fits = x + offset + pen.measureText(text).width < pen.canvas.clientWidth - 2 || x < pen.canvas.clientWidth / 2;
  Object.assign(pen, { strokeStyle: COLOURS.page, fillStyle: COLOURS.text, lineWidth: 3.5, textAlign: fits ? "left" : "right" });
  pen.strokeText(text, fits ? x + offset : x - offset, y);
  pen.fillText(text, fits ? x + offset : x - offset, y);
}

// The walls, each beam, and where a person would be over the exposure limit with all chargers on.
function drawRoom(pen, { outline_m, over_exposure_limit, chargers, sensors }, at, scale) {
  pen.fillStyle = "#2bff7a70";
  pen.beginPath();
  for (const [left, bottom, width, depth] of over_exposure_limit) {
    const { x, y } = at([left, bottom + depth]);
    pen.rect(x, y, width * scale, depth * scale);
  }
  pen.fill();
  Object.assign(pen, { strokeStyle: COLOURS.text, lineWidth: 2 });
  pen.beginPath();
  for (const { x, y } of (outline_m ?? []).map(at)) pen.lineTo(x, y);
  pen.closePath();
  pen.stroke();
  pen.lineWidth = 1;
  for (const [entries, length] of [[chargers, 0.11 * pen.canvas.clientWidth], [sensors, 0.05 * pen.canvas.clientWidth]]) {
    for (const { position_m, beam_deg, heading_deg } of entries.filter((entry) => entry.position_m && entry.beam_deg)) {
      const { x, y } = at(position_m);
      pen.beginPath();
      pen.moveTo(x, y);
      pen.arc(x, y, length, (-(heading_deg + beam_deg / 2) / 360) * TURN, (-(heading_deg - beam_deg / 2) / 360) * TURN);
      pen.closePath();
      pen.stroke();
    }
  }
}

function drawSensor(pen, sensor, radius) {
  const { kind } = sensorLook(sensor);
  const colour = { silent: COLOURS.dim, unserved: COLOURS.bad, down: COLOURS.bad }[kind] ?? COLOURS.level;
  pen.fillStyle = COLOURS.page; // a dark rim, against a bright field
  pen.beginPath();
  pen.arc(0, 0, 1.25 * radius, 0, TURN);
  pen.fill();
  Object.assign(pen, { strokeStyle: colour, lineWidth: radius / 6 });
  pen.setLineDash(kind === "silent" ? [2, 2] : []);
  pen.beginPath();
  pen.arc(0, 0, radius, 0, TURN);
  pen.stroke();
  const slice = { silent: 0, unserved: 0, down: 1, full: 1 }[kind] ?? level(sensor);
  pen.fillStyle = colour;
  pen.beginPath();
  pen.moveTo(0, 0);
  pen.arc(0, 0, radius, -TURN / 4, TURN * (slice - 0.25));
  pen.fill();
  const sign = { full: "M-5 0L-1.5 4L5 -4", unserved: "M-5 -5L5 5M5 -5L-5 5", down: "M0 -6V2M0 4V6.5" }[kind];
  pen.scale(radius / 10, radius / 10);
  Object.assign(pen, { strokeStyle: slice ? COLOURS.page : colour, lineWidth: 2.5 });
  if (sign) pen.stroke(new Path2D(sign));
}

function drawCharger(pen, charger, radius) {
  const { kind } = chargerLook(charger);
  const shape = new Path2D("M0 -14L13 9H-13Z");
  pen.scale(Math.max(radius, 3.5) / 10, Math.max(radius, 3.5) / 10);
  Object.assign(pen, { strokeStyle: COLOURS.page, lineWidth: 6, fillStyle: kind === "on" ? COLOURS.on : COLOURS.page });
  pen.stroke(shape);
  Object.assign(pen, { strokeStyle: kind === "on" ? COLOURS.on : COLOURS.dim, lineWidth: 2 });
  pen.fill(shape);
  pen.stroke(shape);
  Object.assign(pen, { fillStyle: COLOURS.text, textAlign: "center", font: "bold 13px sans-serif" });
  if (kind === "unknown") pen.fillText("?", 0, 2);
}

function drawGrid(pen, { scale, left, top }, width, height, em) {
  const most = width / 5 / scale;
  const metres = [5, 2, 1].map((step) => step * 10 ** Math.floor(Math.log10(most))).find((size) => size <= most);
  const step = metres * scale;
  pen.fillStyle = "#ffffff12";
  for (let x = (-left * scale) % step; x < width; x += step) pen.fillRect(x, 0, 1, height);
  for (let y = (top * scale) % step; y < height; y += step) pen.fillRect(0, y, width, 1);
  pen.fillStyle = COLOURS.text;
  pen.fillRect((width - step) / 2, height - 0.8 * em, step, 2);
  label(pen, `${metres} m`, { x: (width + step) / 2, y: height - 0.8 * em }, 6);
}
