// A frame's true samples, and pictures drawn from them.

const [MISSING, EXCLUDED, PROTECTED, TEXTURED] = [1, 2, 3, 4]; // A cell's states, as in recorder.py.
const NODATA = Number(data.nodata);
const ARRAYS = {
  uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array, uint64: BigUint64Array,
  int8: Int8Array, int16: Int16Array, int32: Int32Array, int64: BigInt64Array,
  float32: Float32Array, float64: Float64Array,
};
const CURVES = { linear: (x) => x, root: Math.sqrt, asinh: (x) => Math.asinh(30 * x) / Math.asinh(30) };
const CURVE_LEVELS = 65535; // Fine enough for the steep start of a curve.
const MOST_PROBES = 200_000; // Samples from which a percentile is taken.

async function piped(parts, transform) {
  return new Uint8Array(await new Response(new Blob(parts).stream().pipeThrough(transform)).arrayBuffer());
}

function inflated(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return piped([bytes], new DecompressionStream("deflate"));
}

/** Undoes `_encoded` in viewer.py: for before and for after, an array for each channel. */
async function decoded({ type, parts }, pixels) {
  const [before, after] = await Promise.all(parts.map(inflated));
  for (let i = 1; i < before.length; i++) before[i] += before[i - 1];
  if (after) for (let i = 0; i < after.length; i++) after[i] ^= before[i];
  const size = ARRAYS[type].BYTES_PER_ELEMENT;
  const count = before.length / size;
  return [before, after].filter(Boolean).map((shuffled) => {
    const bytes = new Uint8Array(shuffled.length);
    for (let byte = 0; byte < size; byte++) {
      for (let i = 0; i < count; i++) bytes[i * size + byte] = shuffled[byte * count + i];
    }
    const all = new ARRAYS[type](bytes.buffer);
    return Array.from({ length: count / pixels }, (_, band) => all.subarray(band * pixels, (band + 1) * pixels));
  });
}

/** A "cell" is one pixel that the page holds. It stands for `step` rows and columns of the input. */
async function loadFrame(stored) {
  const [across, down] = [stored.columns.length, stored.rows.length];
  const masks = await inflated(stored.masks);
  const mask = (start) => new Bitmap(stored.width, stored.height, masks.subarray(start, start + masks.length / 2));
  return {
    ...stored,
    across,
    down,
    samples: await decoded(stored.samples, across * down),
    colours: stored.colours && (await decoded(stored.colours, across * down)),
    errors: stored.errors && (await decoded(stored.errors, across * down))[0],
    state: await inflated(stored.state),
    missing: mask(0),
    excluded: mask(masks.length / 2),
  };
}

const isFilled = (state) => state === MISSING || state === TEXTURED;

/** The shortest decimal that gives the sample back. */
function sampleText(plane, cell) {
  const value = plane[cell];
  if (!(plane instanceof Float32Array) || !Number.isFinite(value)) return String(value);
  let digits = 1;
  while (Math.fround(Number(rounded(value, digits))) !== value) digits++;
  return rounded(value, digits);
}

/** The values at two shares of the sorted samples in a box of cells, or null if no cell's state is `wanted`. */
function percentiles(frame, planes, [low, high], { left, top, right, bottom }, wanted) {
  const exact = low === 0 && high === 1;
  const stride = exact ? 1 : Math.ceil(Math.sqrt(((right - left) * (bottom - top)) / MOST_PROBES));
  const values = [];
  let [least, greatest] = [Infinity, -Infinity];
  for (const plane of planes) {
    for (let y = top; y < bottom; y += stride) {
      for (let cell = y * frame.across + left; cell < y * frame.across + right; cell += stride) {
        const value = Number(plane[cell]);
        if (!wanted(frame.state[cell]) || !Number.isFinite(value) || value === NODATA) continue;
        [least, greatest] = [Math.min(least, value), Math.max(greatest, value)];
        if (!exact) values.push(value);
      }
    }
  }
  if (least > greatest) return null;
  const sorted = Float64Array.from(values).sort();
  const [black, white] = [low, high].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  return black < white ? [black, white] : [least, least < greatest ? greatest : least + (Math.abs(least) || 1)];
}

/** One or three planes as a canvas. What is not a number gets the colour `notANumber`, as ABGR. */
function painted(frame, planes, [black, white], { alpha, curve = "linear", notANumber = 0 } = {}) {
  const levels = Uint8ClampedArray.from({ length: CURVE_LEVELS + 1 }, (_, i) => 255 * CURVES[curve](i / CURVE_LEVELS));
  const image = new ImageData(frame.across, frame.down);
  const pixels = image.data.fill(255);
  const gain = CURVE_LEVELS / (white - black || Number.MIN_VALUE);
  if (alpha) alpha.plane.forEach((value, cell) => (pixels[4 * cell + 3] = (255 * Number(value)) / alpha.opaque));
  for (let colour = 0; colour < 3; colour++) {
    const plane = planes[colour % planes.length];
    for (let cell = 0; cell < plane.length; cell++) {
      const value = Number(plane[cell]);
      pixels[4 * cell + colour] = levels[Math.max(0, Math.min(CURVE_LEVELS, (value - black) * gain)) | 0];
    }
  }
  const colours = new Uint32Array(pixels.buffer);
  for (const plane of planes) {
    for (let cell = 0; cell < plane.length; cell++) if (Number.isNaN(plane[cell])) colours[cell] = notANumber;
  }
  const canvas = element("canvas", { width: frame.across, height: frame.down });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** Before less after, and a reach that shows it. Known samples set it if any changed, as fills would drown them. */
function takenAway(frame, before, after) {
  const planes = before.map((plane, band) => {
    const difference = new Float32Array(plane.length);
    for (let cell = 0; cell < plane.length; cell++) {
      const [old, now] = [Number(plane[cell]), Number(after[band][cell])];
      difference[cell] = Object.is(old, now) ? 0 : old - now;
    }
    return difference;
  });
  const sizes = { known: [], filled: [] };
  for (const plane of planes) {
    for (let cell = 0; cell < plane.length; cell++) {
      if (!plane[cell] || !Number.isFinite(plane[cell])) continue;
      const some = isFilled(frame.state[cell]) ? sizes.filled : sizes.known;
      some[some.length < MOST_PROBES ? some.length : cell % MOST_PROBES] = Math.abs(plane[cell]);
    }
  }
  const sorted = Float32Array.from(data.report.corrected && sizes.known.length ? sizes.known : sizes.filled).sort();
  return { planes, reach: sorted[Math.floor(0.99 * sorted.length)] ?? 1 };
}
