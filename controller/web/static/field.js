// A worker that paints the RF power that a sensor would get all over the floor, so that neither the page nor the daemon has to.
const MOST_TERMS = 12e6; // pixels times chargers
const BACK_LOBE = 0.01;
const RADIANS = Math.PI / 180;
// Each stop is [place, red, green, blue]. A place is in decades below the harvesting threshold, or a share of the scale above it.
// Brightness only rises, so it reads in grey too.
const RAMP = [[-1.2, 13, 18, 32], [-0.01, 30, 27, 72], [0, 69, 32, 122], [1 / 3, 165, 50, 126], [2 / 3, 240, 112, 60], [1, 255, 233, 168]];

onmessage = ({ data: job }) => {
  const coarse = Math.max(1, Math.sqrt((job.width * job.height * job.chargers.length) / MOST_TERMS));
  const image = new ImageData(Math.ceil(job.width / coarse), Math.ceil(job.height / coarse));
  const step = job.width / image.width / job.frame.scale;
  // Fringes finer than the pixels would show as a false pattern, so there we show the average.
  const coherence = step < job.wavelength_m / 2.2 ? job.coherence : 0;
  const sources = job.chargers.map((charger) => source(charger, job));
  const antenna = beamOf(job.receiver);
  const wavenumber = (2 * Math.PI) / job.wavelength_m;
  const watts = new Float32Array(image.width * image.height);
  for (let row = 0, index = 0; row < image.height; row++) {
    for (let column = 0; column < image.width; column++, index += 4) {
      let real = 0, imaginary = 0, added = 0;
      for (const from of sources) {
        const x = job.frame.left + (column + 0.5) * step - from.x, y = job.frame.top - (row + 0.5) * step - from.y;
        const distance = Math.sqrt(x * x + y * y + from.z * from.z) + 1e-6;
        if (distance > (job.range_m ?? Infinity)) continue;
        const amplitude = (from.amplitude / distance) * towards(from, x, y, from.z, distance) * towards(antenna, -x, -y, -from.z, distance);
        added += amplitude * amplitude;
        if (!coherence) continue;
        real += amplitude * Math.cos(from.phase - wavenumber * distance);
        imaginary += amplitude * Math.sin(from.phase - wavenumber * distance);
      }
      const power = (watts[index / 4] = added + coherence * (real * real + imaginary * imaginary - added));
      const decades = Math.log10(power / job.receiver.threshold_w + 1e-9);
      paint(image.data, index, decades < 0 ? decades : decades / job.decades);
    }
  }
  postMessage({ image, watts, fringes: coherence > 0 });
};

function source({ position_m: [x, y, z = 0], ...charger }, job) {
  return {
    x, y, z: job.receiver.height_m - z,
    amplitude: (Math.sqrt(charger.eirp_w * job.receiver.antenna_gain) * job.wavelength_m) / (4 * Math.PI),
    phase: charger.phase_deg * RADIANS + charger.turn,
    ...beamOf(charger),
  };
}

function beamOf({ beam_deg, heading_deg, tilt_deg }) {
  const [heading, tilt] = [(heading_deg ?? 0) * RADIANS, tilt_deg * RADIANS];
  return { beam: (beam_deg ?? 0) * RADIANS, axis: [Math.cos(tilt) * Math.cos(heading), Math.cos(tilt) * Math.sin(heading), Math.sin(tilt)] };
}

// The share of its amplitude that an antenna has in one direction.
function towards({ beam, axis }, x, y, z, distance) {
  if (!beam) return 1;
  const offAxis = Math.acos((x * axis[0] + y * axis[1] + z * axis[2]) / distance);
  return Math.sqrt(Math.max(0.5 ** (((2 * offAxis) / beam) ** 2), BACK_LOBE));
}

function paint(pixels, index, place) {
  let stop = 1;
  while (stop < RAMP.length - 1 && place > RAMP[stop][0]) stop++;
  const low = RAMP[stop - 1], high = RAMP[stop];
  const share = Math.max(0, Math.min((place - low[0]) / (high[0] - low[0]), 1));
  for (let part = 1; part <= 3; part++) pixels[index + part - 1] = low[part] + share * (high[part] - low[part]);
  pixels[index + 3] = 255;
}
