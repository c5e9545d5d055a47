// Reading the controls, and setting them as they were.

export const $ = (selector) => document.querySelector(selector);
export const $$ = (selector) => [...document.querySelectorAll(selector)];

// The slider's steps on either side of automatic, and the factor of each. A faint galaxy needs 100.
const STRENGTHS = { usual: { steps: 4, factor: Math.SQRT2 }, deconvolve: { steps: 8, factor: 10 ** 0.25 } };

export const chosenTask = () => $("#tasks :checked").value;
export const chosenBlur = () => (chosenTask() === "deblur" ? $("#blur-kind").value : null);
const strengths = () => STRENGTHS[chosenTask()] ?? STRENGTHS.usual;
export const chosenStrength = () => Number((strengths().factor ** $("#strength").value).toPrecision(2));

/** Each task has a place of its own on the slider. */
export function setTask(task, place = 0) {
  $(`#tasks [value=${task}]`).checked = true;
  Object.assign($("#strength"), { min: -strengths().steps, max: strengths().steps, value: place });
}

/** Returns a function that sets the controls as they are now. */
export function savedControls() {
  const controls = $$("aside :is(input:not([type=file]), select)");
  const saved = controls.map(({ value, checked }) => ({ value, checked }));
  return () => controls.forEach((control, index) => Object.assign(control, saved[index]));
}

/**
 * The `order` for the server and its `psf` file, with a `key` that is the same for the same settings.
 * Null while the task lacks something that it needs.
 */
export function chosenRequest({ brush, marks }) {
  const own = ownSettings(brush, marks);
  if (!own) return null;
  const order = structuredClone({ task: chosenTask(), strength: chosenStrength(), ...own });
  const psf = order.task === "deconvolve" && !order.psf ? $("#psf-file").files[0] : undefined;
  return { order, psf, key: JSON.stringify([order, psf?.name, psf?.lastModified]) };
}

function ownSettings(brush, marks) {
  switch (chosenTask()) {
    case "deblur":
      return blurSettings(marks);
    case "upscale":
      return $("#scale").validity.valid && { scale: $("#scale").valueAsNumber };
    case "inpaint":
      return brush.strokes.length && { strokes: brush.strokes };
    case "deconvolve":
      return psfSettings();
    default:
      return {};
  }
}

function blurSettings({ region, trail }) {
  const force = $("#force").checked;
  const box = region && $("#boxed input").checked ? { region } : {};
  return {
    found: { force },
    region: region && { region, force },
    trail: trail && { trail, ...box },
    motion: { kernel: `motion:${$("#length").value},${$("#angle").value}`, ...box },
    disk: { kernel: `disk:${$("#radius").value}`, ...box },
  }[chosenBlur()];
}

function psfSettings() {
  const kind = $("#psf-kind").value;
  const fields = $(`[data-psf=${kind}]`);
  if (fields.querySelector(":invalid")) return null;
  if (kind === "file") return {};
  if (kind === "auto") return { psf: kind };
  const numbers = [...fields.querySelectorAll("[type=number]")].map((n) => n.valueAsNumber);
  if (kind !== "widefield") return { psf: `${kind}:${numbers}` };
  const [na, wavelength, index] = numbers;
  const spacing = $("#spacing").value.trim();
  return { psf: `${kind}:na=${na},wavelength=${wavelength},index=${index}`, spacing };
}
