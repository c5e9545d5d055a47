// Showing the page's state. Whatever comes from a file is set as text, never as markup.

import { $, $$, chosenOrder, chosenStrength, chosenTask } from "./settings.js";

const WORDS = {
  deblur: { action: "Deblur", done: "Deblurred" },
  denoise: { action: "Denoise", done: "Denoised" },
  upscale: { action: "Enlarge", done: "Enlarged", needs: "Give a factor above 1" },
  inpaint: { action: "Fill in", done: "Filled in", needs: "Paint on the picture first" },
  deconvolve: { action: "Deconvolve", done: "Deconvolved", needs: "Choose a PSF first" },
};

function setShown(selector, isShown) {
  $(selector).hidden = !isShown;
}

function withText(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

export function render(state, viewer, brush) {
  renderControls(state, brush);
  setShown("#error", state.error);
  if (state.error !== $("#error").textContent) $("#error").scrollIntoView({ block: "nearest" });
  $("#error").textContent = state.error;
  setShown("#welcome", !state.picture && !state.work);
  setShown("#workspace", state.picture || state.work);
  setShown("#another", state.picture);
  $("#view").classList.toggle("empty", !state.picture);
  if (state.picture) renderView(state, viewer, brush);
  renderOutcome(state, chosenOrder(brush.strokes));
  renderDetails(state.result);
}

export function renderProgress(message, share) {
  const percent = share === null ? "" : ` ${Math.floor(100 * share)}%`;
  $("#headline").textContent = `${message}…${percent}`;
  if (share === null) $("#progress").removeAttribute("value");
  else $("#progress").value = share;
}

function renderControls(state, brush) {
  for (const part of $$("[data-task]")) part.hidden = part.dataset.task !== chosenTask();
  for (const part of $$("[data-psf]")) part.hidden = part.dataset.psf !== $("#psf-kind").value;
  const strength = chosenStrength() === 1 ? "automatic" : `×${chosenStrength()}`;
  $("#strength-value").value = $("#strength").ariaValueText = strength;
  $("#paint").ariaPressed = state.isPainting;
  $("#undo").disabled = $("#clear").disabled = !brush.strokes.length;
}

function renderView({ picture, result, isPainting }, viewer, brush) {
  const { width, height } = result ?? picture;
  const isInpainting = chosenTask() === "inpaint";
  viewer.show({
    before: result?.files.before ?? picture.files.before,
    after: result?.isChanged && result.files.after,
    width,
    height,
    isEnlarged: result && chosenTask() === "upscale",
  });
  viewer.brush = isInpainting && isPainting ? brush : null;
  $("#strokes").toggleAttribute("hidden", !isInpainting);
  $("#name").textContent = picture.name;
  $("#size").textContent = `${result?.crop ? "a part, " : ""}${width} × ${height}`;
  $("#caption").textContent = picture.caption;
}

function renderOutcome({ picture, result, work, isCurrent }, order) {
  const words = WORDS[chosenTask()];
  const current = isCurrent && !work ? result : null;
  setShown("#working", work);
  setShown("#start", !work && !current?.files.result);
  $("#start").disabled = !order;
  $("#start").textContent = current?.crop ? "Restore the whole picture" : words.action;
  setShown("#download", current?.files.result && current.isChanged);
  $("#download").href = current?.files.result ?? "";
  $("#notes").replaceChildren(...(result?.notes ?? []).map((note) => withText("li", note)));
  setShown("#preview", result?.crop);
  if (result?.crop) renderLocator(picture, result.crop);
  if (work) return;
  const outcome = current?.crop ? "Preview of a part" : words.done;
  const finished = current?.isChanged ? outcome : "Left as it was";
  $("#headline").textContent = current ? finished : order ? "Ready" : words.needs;
}

function renderLocator(picture, crop) {
  const thumbnail = $("#locator img");
  if (thumbnail.getAttribute("src") !== picture.files.before) thumbnail.src = picture.files.before;
  const sides = { left: "width", width: "width", top: "height", height: "height" };
  for (const [name, side] of Object.entries(sides)) {
    $("#locator span").style[name] = `${(100 * crop[name]) / picture[side]}%`;
  }
}

function renderDetails(result) {
  const { kernel, mask } = result?.files ?? {};
  setShown("#kernel", kernel);
  if (kernel && $("#kernel img").getAttribute("src") !== kernel) $("#kernel img").src = kernel;
  setShown("#mask", mask);
  $("#mask").href = mask ?? "";
  setShown("#terminal", result);
  // Each flag stays on one line with its value.
  const parts = result?.command.split(/(?<= )(?=-)/) ?? [];
  $("#command").replaceChildren(...parts.map((part) => withText("span", part)));
}
