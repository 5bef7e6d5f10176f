// The top of the page: the mode, the figures that suit the goal, the faults, and the health of the hardware.
import { $, setText } from "./looks.js";
import { counted, duration, energy } from "./words.js";

const MODE_MARKS = { charging: "▲", waking: "▲", held: "▲", stopped: "■" };
const FEW_BOARDS = 3;
const MOST_NAMES = 8;

export function showHeadline(status) {
  const { sensors, mode } = status;
  const alive = sensors.filter((sensor) => sensor.telemetry === "fresh" && !sensor.down);
  const inHand = Math.min(...alive.map((sensor) => sensor.down_in_s ?? Infinity));
  const texts = {
    name: status.name,
    mode: `${MODE_MARKS[mode] ?? "○"} ${mode}${status.dry_run ? " (dry run)" : ""}`,
    reason: status.stops.length ? `Stopped by ${status.stops.join("; ")}. Nothing is charged until you resume` : status.reason,
    inhibits: (status.inhibits ?? []).filter(({ kind }) => kind !== "stop").map((each) => keptOff(each, status)).join(" · "),
    full: `${status.at_capacity} / ${sensors.length}`,
    asking: status.asking,
    eta: status.eta_s ? duration(status.eta_s) : "–",
    alive: `${alive.length} / ${sensors.length}`,
    "in-hand": inHand === Infinity ? "–" : duration(inHand),
    down: status.down,
    on: `${status.confirmed.length} / ${status.chargers.length}${status.chargers.some(({ confirmed }) => confirmed === "unknown") ? " ?" : ""}`,
    radiated: energy(status.radiated_j),
    period: status.period,
    census: tally([...sensors].sort((a, b) => a.need - b.need).map((sensor) => sensor.condition)),
    health: `${boards(status.boards)} · broker: ${broker(status.broker)}`,
  };
  for (const [id, text] of Object.entries(texts)) setText($(id), String(text));
  for (const figure of document.querySelectorAll("[data-goal]")) figure.hidden = figure.dataset.goal !== status.goal;
  document.title = `${status.down ? `${status.down} down · ` : ""}${mode} · ${status.name} · chargectl`;
  $("down").parentElement.hidden = !status.down;
  $("mode").className = mode;
  $("resume").hidden = mode !== "stopped";
}

export function showFaults(texts) {
  const list = $("faults");
  if (list.textContent === texts.join("")) return;
  list.replaceChildren(...texts.map((text) => Object.assign(document.createElement("li"), { textContent: text })));
  list.hidden = !texts.length;
}

function keptOff({ by, chargers, until }, status) {
  const whom = chargers.length === status.chargers.length ? "Every charger" : some(chargers.map((id) => ({ id })));
  return `${whom}: held off by ${by}${until ? `, for ${duration(Math.max(until - status.time, 0))} more` : ""}`;
}

function boards(all) {
  if (all.length <= FEW_BOARDS) return all.map(({ id, state }) => `${id}: ${state}`).join(" · ") || "no boards";
  const degraded = all.filter(({ state }) => state === "degraded");
  return `${counted(all.length, "board")}: ${tally(all.map(({ state }) => state))}${degraded.length ? ` (check ${some(degraded)})` : ""}`;
}

function broker({ address, connected }) {
  if (!address) return "simulated";
  return connected ? "connected" : "NOT CONNECTED";
}

function tally(words) {
  const counts = new Map();
  for (const word of words) counts.set(word, (counts.get(word) ?? 0) + 1);
  return [...counts].map(([word, count]) => `${count} ${word}`).join(", ");
}

function some(entries) {
  const more = entries.length > MOST_NAMES ? ` and ${entries.length - MOST_NAMES} more` : "";
  return entries.slice(0, MOST_NAMES).map(({ id }) => id).join(", ") + more;
}
