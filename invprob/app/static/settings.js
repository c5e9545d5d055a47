// Reading the controls.

export const $ = (selector) => document.querySelector(selector);
export const $$ = (selector) => [...document.querySelectorAll(selector)];

export const chosenTask = () => $("#tasks :checked").value;

/** Each step of the slider is a factor of √2. */
export const chosenStrength = () => Number((2 ** ($("#strength").value / 2)).toPrecision(2));

const psfFields = () => $(`[data-psf=${$("#psf-kind").value}]`);

export function chosenPsfFile() {
  const isWanted = chosenTask() === "deconvolve" && $("#psf-kind").value === "file";
  return isWanted ? $("#psf-file").files[0] : undefined;
}

/** What the server calls an order; null while the task lacks something that it needs. */
export function chosenOrder(strokes) {
  const order = { task: chosenTask(), strength: chosenStrength() };
  switch (order.task) {
    case "upscale":
      return $("#scale").validity.valid ? { ...order, scale: $("#scale").valueAsNumber } : null;
    case "inpaint":
      return strokes.length ? { ...order, strokes } : null;
    case "deconvolve":
      return psfFields().querySelector(":invalid") ? null : { ...order, ...namedPsf() };
    default:
      return order;
  }
}

function namedPsf() {
  const kind = $("#psf-kind").value;
  if (kind === "file") return {};
  const numbers = [...psfFields().querySelectorAll("[type=number]")].map((n) => n.valueAsNumber);
  if (kind !== "widefield") return { psf: `${kind}:${numbers}` };
  const [na, wavelength, index] = numbers;
  const spacing = $("#spacing").value.trim();
  return { psf: `${kind}:na=${na},wavelength=${wavelength},index=${index}`, spacing };
}
