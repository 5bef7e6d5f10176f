// How states look. Each has a mark and a word of its own, so that nothing rests on colour.
export const COLOURS = Object.fromEntries(
  ["page", "line", "text", "dim", "on", "level", "bad"].map((name) => [
    name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`),
  ]),
);

const SENSOR_LOOKS = {
  full: ["full", "✓"], enough: ["fine", "●"], charging: ["charging", "↑"], draining: ["fine", "↓"], waiting: ["fine", "○"],
  down: ["down", "!"], "given up": ["unserved", "✕"], unreachable: ["unserved", "✕"], silent: ["silent", "◌"], unheard: ["silent", "◌"],
};

// A sensor's share of its capacity, by its last reading and never by the model. A real store goes past 1.
export function level(sensor) {
  return sensor.reading_mj === null ? null : sensor.reading_mj / (sensor.capacity_mj || 1);
}

export function sensorLook({ condition, down }) {
  const [kind, mark] = SENSOR_LOOKS[condition];
  return down && kind !== "silent" ? { kind: "down", mark: "!" } : { kind, mark };
}

export function chargerLook({ commanded, confirmed }) {
  if (confirmed === "unknown") return { kind: "unknown", text: "? unknown" };
  const change = commanded === confirmed ? "" : ` → ${commanded}`;
  return { kind: confirmed, text: `${confirmed === "on" ? "▲" : "△"} ${confirmed}${change}` };
}

export const $ = (id) => document.getElementById(id);

// Ids and messages come from files and the network, so they are only ever set as text.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// A cleared context that draws in CSS pixels, sharp on any screen.
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const em = parseFloat(getComputedStyle(canvas).fontSize);
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: `${0.8 * em}px system-ui, sans-serif`, textBaseline: "middle", lineJoin: "round" });
  return { pen, width, height, em };
}
