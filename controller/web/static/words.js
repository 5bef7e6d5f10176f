// Figures as people say them, as the command line does.
const figure = (value, digits) => String(value >= 10 ** (digits - 1) ? Math.round(value) : Number(Number(value.toFixed(6)).toPrecision(digits)));

export const percent = (share) => `${Math.round(100 * share)}%`;
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds < 120) return `${figure(Math.round(10 * seconds) / 10, 2)} s`;
  if (seconds < 7200) return `${figure(seconds / 60, 2)} min`;
  return seconds < 172800 ? `${figure(seconds / 3600, 2)} h` : `${(seconds / 86400).toFixed(1)} days`;
}

export function energy(joules) {
  const [unit, size] = [["MJ", 1e6], ["kJ", 1e3]].find(([, least]) => joules >= least) ?? ["J", 1];
  return `${figure(joules / size, 3)} ${unit}`;
}

// Several powers share one unit, so that they can be compared at a glance.
export function power(...microwatts) {
  const [unit, size] = [["W", 1e6], ["mW", 1e3]].find(([, least]) => Math.max(...microwatts) >= least) ?? ["µW", 1];
  return `${microwatts.map((value) => (value === null ? "?" : figure(value / size, 2))).join(" / ")} ${unit}`;
}
