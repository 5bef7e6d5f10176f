// The sensors and the chargers. A few get a row or a tile each, with every figure; many get a chip each.
import { Chips } from "./chips.js";
import { chargerLook, level, sensorLook } from "./looks.js";
import { counted, duration, energy, percent, power } from "./words.js";

const FEW_SENSORS = 20;
const FEW_CHARGERS = 8;
const CHARGERS_IN_SIGHT = 18; // in a longer list, the chargers that are on or in doubt come first
const SORT_EVERY_MS = 2000; // so that the rows can be read

export class SensorList extends Chips {
  #sortedAt = -Infinity;

  constructor(element, onPick) {
    super(element, "sensor", onPick);
  }

  setIds(ids) {
    super.setIds(ids);
    this.#sortedAt = -Infinity;
  }

  show({ sensors }, picked) {
    const few = sensors.length <= FEW_SENSORS;
    const classes = this.section.classList;
    classes.toggle("few", few);
    classes.toggle("no-volts", sensors.every((sensor) => sensor.voltage_v === null));
    classes.toggle("no-floors", !sensors.some((sensor) => sensor.floor_mj));
    classes.toggle("no-use", !sensors.some((sensor) => sensor.consumption_uw || sensor.down));
    this.draw(sensors.map(few ? sensorRow : sensorChip), picked);
    if (performance.now() < this.#sortedAt + SORT_EVERY_MS) return;
    this.#sortedAt = performance.now();
    this.neediest = sensors.find((sensor) => sensor.need === 1).id;
    this.arrange(sensors.map((sensor) => sensor.need));
  }
}

export class ChargerList extends Chips {
  constructor(element, onPick) {
    super(element, "charger", onPick);
  }

  show({ chargers, boards }, picked) {
    const blind = new Set(boards.filter(({ state }) => state === "unconfirmed").map(({ id }) => id));
    this.section.classList.toggle("few", chargers.length <= FEW_CHARGERS);
    this.draw(chargers.map((charger) => chargerTile(charger, blind.has(charger.board))), picked);
    if (chargers.length > CHARGERS_IN_SIGHT) this.arrange(chargers.map(({ confirmed }) => ["unknown", "on", "off"].indexOf(confirmed)));
  }
}

function sensorChip(sensor) {
  const { kind, mark } = sensorLook(sensor), share = level(sensor);
  const state = kind === "silent" ? sensor.condition : `${kind === "fine" ? "" : `${mark} `}${percent(share)}`;
  const label = [sensor.condition, ...(share === null ? [] : [`last read at ${percent(share)}`])].join(", ");
  return { kind, label, texts: { state }, shares: { share: kind === "silent" ? 0 : share } };
}

function sensorRow(sensor) {
  const { kind, mark } = sensorLook(sensor), share = level(sensor);
  const { harvest_uw: harvest, consumption_uw: use, down_in_s: left } = sensor;
  const most = Math.max(harvest, use) || 1;
  const texts = {
    state: `${mark} ${sensor.condition}${sensor.condition === "silent" ? ` ${duration(sensor.age_s)}` : ""}`,
    volts: sensor.voltage_v === null ? "–" : `${sensor.voltage_v.toFixed(2)} V`,
    percent: share === null ? "–" : percent(share),
    powers: power(harvest, use),
    left: sensor.down ? "DOWN" : left === null ? "–" : duration(left),
  };
  const lasts = sensor.down ? ", down" : left === null ? "" : `, down in ${texts.left} with no more charge`;
  return {
    kind: sensor.floor_mj ? kind : `${kind} floorless`,
    texts,
    label: `${sensorChip(sensor).label}, harvest against use ${texts.powers}${lasts}`,
    shares: { share, floor: sensor.floor_mj / (sensor.capacity_mj || 1), harvest: harvest / most, use: use / most },
  };
}

function chargerTile(charger, unconfirmed) {
  const { kind, text } = chargerLook(charger);
  const step = charger.commanded === "on" && charger.phase_step != null ? ` φ${charger.phase_step}` : "";
  const totals = `${counted(charger.switchings, "switching")} · ${energy(charger.radiated_j)}`;
  return {
    kind: unconfirmed ? `${kind} unconfirmed` : kind,
    label: `${text.slice(2)}${step.replace("φ", "at phase step ")}${unconfirmed ? ", unconfirmed" : ""}, ${totals}`,
    texts: { state: text + step + (unconfirmed ? "?" : ""), totals },
  };
}
