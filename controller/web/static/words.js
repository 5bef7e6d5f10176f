// Figures as people say them, as the command line does.
import { SCALES } from "./scales.js";

const figure = (value, digits) => String(value >= 10 ** (digits - 1) ? Math.round(value) : Number(Number(value.toFixed(6)).toPrecision(digits)));

export const percent = (share) => `${Math.round(100 * share)}%`;
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

const unitFor = (quantity, value) => SCALES[quantity].find(([, , least]) => !(value < least));

export function duration(seconds) {
  const [unit, size] = unitFor("duration", seconds);
  return `${figure(Math.round(10 * seconds) / 10 / size, 2)} ${unit}`;
}

export function energy(joules) {
  const [unit, size] = unitFor("energy", joules);
  return `${figure(joules / size, 3)} ${unit}`;
}

// Several powers share one unit, so that they can be compared at a glance.
export function power(...microwatts) {
  const [unit, size] = unitFor("power", Math.max(...microwatts) / 1e6);
  return `${microwatts.map((value) => (value === null ? "?" : figure(value / 1e6 / size, 2))).join(" / ")} ${unit}`;
}
