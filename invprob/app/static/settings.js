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

const controls = () => $$("aside :is(input:not([type=file]), select)");

export const savedControls = () => controls().map(({ value, checked }) => ({ value, checked }));

export function setControls(saved) {
  controls().forEach((control, index) => Object.assign(control, saved[index]));
}

/**
 * The `order` for the server and its `psf` file, with a `key` that is the same for the same settings.
 * Null while the task lacks something that it needs.
 */
export function chosenRequest({ brush, marks, picture }) {
  const own = ownSettings(brush, marks, picture);
  if (!own) return null;
  const order = structuredClone({ task: chosenTask(), strength: chosenStrength(), no_position: $("#position input").checked, ...own });
  const psf = order.task === "deconvolve" && !order.psf ? $("#psf-file").files[0] : undefined;
  return { order, psf, key: JSON.stringify([order, psf?.name, psf?.lastModified]) };
}

function ownSettings(brush, marks, picture) {
  switch (chosenTask()) {
    case "deblur":
      return blurSettings(marks);
    case "upscale":
      return $("#scale").validity.valid && { scale: $("#scale").valueAsNumber };
    case "merge":
      return $("#merge-scale").validity.valid && { scale: $("#merge-scale").valueAsNumber };
    case "reconstruct":
      return picture?.isMri ? {} : scanSettings();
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

function scanSettings() {
  const centre = $("#find-centre").checked ? {} : { centre: $("#centre").valueAsNumber };
  return $("#angles").validity.valid && { angles: $("#angles").value.trim(), fbp: $("#fbp").checked, ...centre };
}

function psfSettings() {
  const kind = $("#psf-kind").value;
  const fields = $(`[data-psf=${kind}]`);
  if (fields.querySelector(":invalid")) return null;
  if (kind === "file") return {};
  if (kind === "auto") return { psf: kind };
  const numbers = [...fields.querySelectorAll("[type=number]")].map((n) => n.valueAsNumber);
  if (kind !== "widefield") return { psf: `${kind}:${numbers}` };
  const given = ["na", "wavelength", "index"].map((name, k) => `${name}=${numbers[k]}`).filter((_, k) => numbers[k]);
  return { psf: `${kind}:${given}`, spacing: $("#spacing").value.trim() };
}
