// Polls the daemon, and keeps the page and the operator's selection in step with it.
// Ids and messages come from files and the network, so they are only ever set as text.
import { drawEnergy, drawTimeline, timelineHit } from "./charts.js";
import { Chips } from "./chips.js";
import { Floor } from "./floor.js";
import { chargerLook, duration, level, sensorLook } from "./looks.js";

const POLL_MS = 500;
const PATIENCE_MS = 2500;
const COMMAND_MS = 15000; // a stop answers only once the slowest board has
const MODE_MARKS = { charging: "▲", waking: "▲", held: "▲", stopped: "■" };

const $ = (id) => document.getElementById(id);
const view = { status: null, history: [], historyOf: null, picked: null, period: null, heardAt: null, lost: true };
const floor = new Floor($("floor"), pick);
const chips = { charger: new Chips($("chargers"), "charger", pick), sensor: new Chips($("sensors"), "sensor", pick) };

function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

async function api(path, query = {}, method = "GET") {
  const url = new URL(`api/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const signal = AbortSignal.timeout(method === "GET" ? PATIENCE_MS : COMMAND_MS);
  // The header shows that this page is ours, where a proxy has dropped the port from Host.
  const response = await fetch(url, { method, signal, headers: { "X-Requested-With": "chargectl" } });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

async function poll() {
  try {
    const status = await api("status");
    if (view.lost || status.launched !== view.status.launched) {
      const layout = await api("layout");
      floor.setLayout(layout);
      chips.charger.setIds(layout.chargers.map((entry) => entry.id));
      chips.sensor.setIds(layout.sensors.map((entry) => entry.id));
    }
    if (view.status?.mode === "stopped" && status.mode !== "stopped") $("notice").hidden = true; // released elsewhere
    Object.assign(view, { status, heardAt: Date.now(), lost: false });
    await refresh();
  } catch {
    view.lost = true;
  }
  showLoss();
  setTimeout(poll, POLL_MS);
}

async function refresh() {
  const { status, picked, period } = view;
  const sensor = picked?.kind === "sensor" ? picked.id : null;
  if (view.history.at(-1)?.period !== status.period || view.historyOf !== sensor) {
    view.history = await api("history", sensor === null ? {} : { sensor });
    view.historyOf = sensor;
  }
  show();
  if (!picked) return;
  const query = period === null ? { id: picked.id } : { id: picked.id, period };
  const sentence = await api("why", query).then((answer) => answer.why, (error) => error.message);
  if (view.picked === picked && view.period === period) setText("why", sentence);
}

function pick(picked, period = null) {
  Object.assign(view, { picked, period });
  if (!view.lost) refresh().catch(() => {});
}

function show() {
  const { status, history, picked, period } = view;
  document.title = `${status.mode} · ${status.name} · chargectl`;
  setText("name", status.name);
  setText("mode", `${MODE_MARKS[status.mode] ?? "○"} ${status.mode}${status.dry_run ? " (dry run)" : ""}`);
  $("mode").className = status.mode;
  setText("reason", status.stops.length ? `Stopped by ${status.stops.join("; ")}` : status.reason);
  setText("full", `${status.full} / ${status.sensors.length}`);
  setText("on", `${status.on.length} / ${status.chargers.length}`);
  setText("eta", status.eta_s === null ? "–" : duration(status.eta_s));
  setText("period", String(status.period));
  setText("when", period === null ? "now" : `in period ${period}`);
  setText("field-note", `the field of the present set, ${floor.fringes ? "by Eq. 2" : "as added powers"}`);
  setText("curves", `━ mean  ▒ range${view.historyOf === null ? "" : `  ┅ ${view.historyOf}`}`);
  const broker = !status.broker.address ? "simulated" : status.broker.connected ? "connected" : "NOT CONNECTED";
  setText("health", [...status.boards.map((board) => `${board.id}: ${board.state}`), `broker: ${broker}`].join(" · "));
  $("resume").hidden = status.mode !== "stopped";
  showFaults(status.faults.map((fault) => fault.text));
  chips.charger.show(status.chargers.map(chargerLook), picked);
  chips.sensor.show(status.sensors.map((sensor) => ({ ...sensorLook(sensor), share: level(sensor) })), picked);
  $("scrub").max = history.length;
  $("scrub").value = period === null ? history.length : history.findIndex((row) => row.period === period);
  $("scrub").ariaValueText = $("when").textContent;
  floor.show(status, picked);
  drawTimeline($("timeline"), history, status.chargers, period);
  drawEnergy($("energy"), history);
}

function showFaults(texts) {
  const list = $("faults");
  if (list.textContent === texts.join("")) return;
  list.replaceChildren(...texts.map((text) => Object.assign(document.createElement("li"), { textContent: text })));
  list.hidden = !texts.length;
}

function showLoss() {
  document.body.classList.toggle("lost", view.lost);
  $("lost").hidden = !view.lost;
  if (!view.lost) return;
  const since = view.heardAt ? ` at ${new Date(view.heardAt).toLocaleTimeString()}` : "";
  setText("lost", `⚠ Lost the daemon${since}. What is shown is old, and chargers may be on. Retrying; ctl stop works without it.`);
  setText("mode", "? offline");
  $("mode").className = "";
  document.title = "offline · chargectl";
}

function doubts(answer) {
  return [
    ...Object.entries(answer.not_off ?? {}).map(([board, why]) => `Board ${board} may still be on: ${why}.`),
    ...(answer.unconfirmed ?? []).map((board) => `Board ${board} is written off, unconfirmed: it has no read-back.`),
    ...(answer.problems ?? []),
  ];
}

async function order(command) {
  let problem = "";
  try {
    problem = doubts(await api(command, {}, "POST")).join(" ");
  } catch (error) {
    problem = `The ${command} did not get through (${error.message}). On the daemon's host, run: ctl ${command}`;
  }
  setText("notice", problem);
  $("notice").hidden = !problem;
}

$("stop").onclick = () => order("stop");
$("resume").onclick = () => confirm("Release the stop, and let the chargers transmit again?") && order("resume");
$("find").oninput = () => chips.sensor.filter($("find").value);
$("scrub").oninput = () => pick(view.picked, view.history[$("scrub").valueAsNumber]?.period ?? null);
$("timeline").onclick = (event) => {
  const hit = view.status && timelineHit($("timeline"), view.history, view.status.chargers, event);
  if (hit) pick({ kind: "charger", id: hit.id }, hit.period);
};
new ResizeObserver(() => view.lost || show()).observe($("floor"));
poll();
