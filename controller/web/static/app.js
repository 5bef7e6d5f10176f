// Polls the daemon, and keeps the page and the operator's selection in step with it.
import { drawEnergy, drawTimeline, timelineHit } from "./charts.js";
import { Floor } from "./floor.js";
import { showFaults, showHeadline } from "./headline.js";
import { ChargerList, SensorList } from "./lists.js";
import { $, setText } from "./looks.js";

const POLL_MS = 500;
const PATIENCE_MS = 2500;
const SLOW_MS = 15000; // the first history reads the record

const view = {
  status: null, heardAt: null, lost: true, picked: null, period: null,
  history: [], historyOf: null, historyKey: null, awaitsHistory: false,
};
const floor = new Floor($("floor"), pick);
const chargers = new ChargerList($("chargers"), pick);
const sensors = new SensorList($("sensors"), pick);

async function api(path, query = {}, method = "GET") {
  const url = new URL(`api/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  // A stop is never taken back, however long the daemon takes, and even if the page is closed.
  const patience = method === "GET" && path !== "history" ? PATIENCE_MS : SLOW_MS;
  const options = path === "stop" ? { keepalive: true } : { signal: AbortSignal.timeout(patience) };
  // The header shows that this page is ours, where a proxy has dropped the port from Host.
  const response = await fetch(url, { method, ...options, headers: { "X-Requested-With": "chargectl" } });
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
      chargers.setIds(layout.chargers.map((entry) => entry.id));
      sensors.setIds(layout.sensors.map((entry) => entry.id));
      sensors.filter($("find").value);
      view.historyKey = null;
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

// What is explained: the operator's pick, or else the sensor that the list begins with.
function subject() {
  return view.picked ?? { kind: "sensor", id: sensors.neediest };
}

async function refresh() {
  const { picked, period } = view;
  show();
  refreshHistory();
  const { id } = subject();
  const sentence = await api("why", period === null ? { id } : { id, period }).then((answer) => answer.why, (error) => error.message);
  if (view.picked === picked && view.period === period) setText($("why"), sentence);
}

// This runs apart from the polls, so that a slow record cannot make the daemon look lost.
async function refreshHistory() {
  const { kind, id } = subject();
  const sensor = kind === "sensor" ? id : sensors.neediest;
  const key = JSON.stringify([view.status.period, sensor]);
  if (view.historyKey === key || view.awaitsHistory) return;
  Object.assign(view, { historyKey: key, awaitsHistory: true });
  const rows = await api("history", { sensor }).catch(() => null);
  view.awaitsHistory = false;
  if (!rows?.length || rows.at(-1).period < view.status.period) view.historyKey = null; // so it is asked for again
  if (rows) Object.assign(view, { history: rows, historyOf: sensor });
  if (!view.lost) showCharts();
}

function pick(picked, period = null) {
  Object.assign(view, { picked, period });
  if (!view.lost) refresh();
}

function show() {
  const { status, picked, period } = view;
  showHeadline(status);
  showFaults(status.fault_lines);
  chargers.show(status, picked);
  sensors.show(status, picked);
  setText($("when"), `${picked ? "" : "the neediest sensor, "}${period === null ? "now" : `in period ${period}`}`);
  document.body.classList.toggle("picked", Boolean(picked) || period !== null);
  floor.show(status, picked);
  showCharts();
}

function showCharts() {
  const { status, history, historyOf, period } = view;
  const sensor = status.sensors.find(({ id }) => id === historyOf);
  const floorShare = sensor?.floor_mj ? sensor.floor_mj / sensor.capacity_mj : null;
  $("scrub").max = history.length;
  $("scrub").value = period === null ? history.length : history.findIndex((row) => row.period === period);
  $("scrub").ariaValueText = period === null ? "now" : `period ${period}`;
  setText($("curve"), historyOf ?? "");
  $("curve-floor").hidden = floorShare === null;
  drawTimeline($("timeline"), history, status.chargers, period);
  drawEnergy($("energy"), history, floorShare);
}

function showLoss() {
  document.body.classList.toggle("lost", view.lost);
  $("lost").hidden = !view.lost;
  if (!view.lost) return;
  const since = view.heardAt ? ` at ${new Date(view.heardAt).toLocaleTimeString()}` : "";
  setText($("lost"), `⚠ Lost the daemon${since}. What is shown is old, and chargers may be on. Retrying; ctl stop works without it.`);
  setText($("mode"), "? offline");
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
  const waiting = setTimeout(notify, PATIENCE_MS, `The ${command} has no answer yet. On the daemon's host, run: ctl ${command}`);
  let problem = "";
  try {
    problem = doubts(await api(command, {}, "POST")).join(" ");
  } catch (error) {
    problem = `The ${command} did not get through (${error.message}). On the daemon's host, run: ctl ${command}`;
  }
  clearTimeout(waiting);
  notify(problem);
}

function notify(problem) {
  setText($("notice"), problem);
  $("notice").hidden = !problem;
}

$("stop").onclick = () => order("stop");
$("resume").onclick = () => confirm("Release the stop, and let the chargers transmit again?") && order("resume");
$("find").oninput = () => sensors.filter($("find").value);
$("scrub").oninput = () => pick(view.picked, view.history[$("scrub").valueAsNumber]?.period ?? null);
$("timeline").onclick = (event) => {
  const hit = view.status && timelineHit($("timeline"), view.history, view.status.chargers, event);
  if (hit) pick(hit.id === null ? view.picked : { kind: "charger", id: hit.id }, hit.period);
};
$("unpick").onclick = () => pick(null);
document.addEventListener("keydown", ({ key }) => key === "Escape" && pick(null));
new ResizeObserver(() => view.lost || show()).observe($("timeline"));
poll();
