// How states look. Each has a mark and a word of its own, so that nothing rests on colour.
export const COLOURS = Object.fromEntries(
  ["page", "line", "text", "dim", "on", "level", "bad"].map((name) => [
    name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`),
  ]),
);

export function level(sensor) {
  return Math.min((sensor.energy_mj ?? 0) / (sensor.capacity_mj || 1), 1);
}

export function sensorLook(sensor) {
  const percent = `${Math.floor(100 * level(sensor))}%`;
  if (sensor.telemetry !== "fresh") return { kind: "silent", text: sensor.telemetry };
  if (sensor.state === "unreachable") return { kind: "unreachable", text: `✕ ${percent}` };
  return sensor.state === "full" ? { kind: "full", text: "✓ full" } : { kind: "filling", text: percent };
}

export function chargerLook({ commanded, confirmed }) {
  if (confirmed === "unknown") return { kind: "unknown", text: "? unknown" };
  const change = commanded === confirmed ? "" : ` → ${commanded}`;
  return { kind: confirmed, text: `${confirmed === "on" ? "▲" : "△"} ${confirmed}${change}` };
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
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
