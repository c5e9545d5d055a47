// The page's state, and what each control does to it.

import { Brush } from "./brush.js";
import { discard, runJob } from "./jobs.js";
import { render, renderProgress } from "./render.js";
import { $, chosenOrder, chosenPsfFile, chosenTask } from "./settings.js";
import { Viewer } from "./viewer.js";

const MEGABYTES = Number(document.body.dataset.megabytes);
const NEED_NOTHING = ["deblur", "denoise", "upscale"];

const state = {
  picture: null,
  result: null,
  // Whether the result is of the present settings. An older one is shown until the next is ready.
  isCurrent: false,
  // The AbortController of the job under way, and whether that job opens a picture.
  work: null,
  isOpening: false,
  previewAt: null,
  isPainting: true,
  error: "",
};
const viewer = new Viewer($("#viewer"));
const brush = new Brush($("#strokes"), $("#brush-size"), () => startOver({ isPainting: true }));

function update(changes) {
  render(Object.assign(state, changes), viewer, brush);
}

function stop(changes) {
  state.work?.abort();
  update({ work: null, isOpening: false, error: "", ...changes });
}

/** A picture that is still opening goes on, and will meet the new settings. */
function startOver(changes) {
  (state.isOpening ? update : stop)({ result: null, ...changes });
}

/** Run a job in place of any other. Returns nothing if it fails or is cancelled. */
async function attempt(address, fields) {
  const large = Object.values(fields).find((field) => field?.size > MEGABYTES * 1e6);
  if (large) return update({ error: `${large.name} is larger than the limit of ${MEGABYTES} MB.` });
  const work = new AbortController();
  stop({ work, isOpening: "picture" in fields });
  renderProgress("Starting", null);
  try {
    return await runJob(address, fields, work.signal, renderProgress);
  } catch (error) {
    if (!work.signal.aborted) state.error = error.message;
  } finally {
    if (!work.signal.aborted) update({ work: null, isOpening: false });
  }
}

/** With no file, this opens the example. The picture that is open stays if the new one is bad. */
async function open(file) {
  const picture = await attempt("/pictures", { picture: file });
  if (!picture) return;
  if (state.picture) discard(state.picture.address);
  brush.startOn(picture);
  $("#strength").value = 0;
  update({ picture, previewAt: [picture.width / 2, picture.height / 2] });
  beginTask();
}

function beginTask() {
  startOver({ isPainting: true });
  if (NEED_NOTHING.includes(chosenTask())) restore();
}

async function restore({ isWhole = false } = {}) {
  const order = chosenOrder(brush.strokes);
  if (!state.picture || state.isOpening) return;
  if (!order) return startOver();
  if (!isWhole) order.preview_at = state.previewAt;
  // A preview still holds if the whole picture is cancelled.
  state.isCurrent &&= isWhole;
  const fields = { order: JSON.stringify(order), psf: chosenPsfFile() };
  const result = await attempt(state.picture.address, fields);
  if (result) update({ result, isCurrent: true, isPainting: false });
}

function on(selector, event, action) {
  $(selector).addEventListener(event, action);
}

// Opening a picture

for (const button of ["#choose", "#another"]) on(button, "click", () => $("#picture").click());
on("#example", "click", () => open());
on("#picture", "change", ({ target }) => {
  if (target.files.length) open(target.files[0]);
  target.value = "";
});
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    const isPicture = event.dataTransfer.types.includes("Files") && event.target !== $("#psf-file");
    document.body.classList.toggle("dropping", isPicture && name === "dragover");
    if (!isPicture) return;
    event.preventDefault();
    if (name === "drop") open(event.dataTransfer.files[0]);
  });
}
addEventListener("pagehide", () => state.picture && discard(state.picture.address));
addEventListener("pageshow", (event) => event.persisted && location.reload());

// Settings

on("#tasks", "change", beginTask);
on("#psf", "input", () => startOver());
on("#scale", "change", () => restore());
on("#strength", "input", () => update());
on("#strength", "change", () => {
  if (state.result || state.work || NEED_NOTHING.includes(chosenTask())) restore();
});
on("#paint", "click", () => (state.result ? startOver : update)({ isPainting: !state.isPainting }));
on("#undo", "click", () => brush.undo());
on("#clear", "click", () => brush.clear());
on("#zoom", "change", ({ target }) => (viewer.zoom = Number(target.value)));

// Results

on("#start", "click", () => {
  const isWhole = Boolean(state.isCurrent && state.result?.crop);
  if (!isWhole && chosenTask() === "inpaint") state.previewAt = brush.strokes.at(-1).points[0];
  restore({ isWhole });
});
on("#cancel", "click", () => stop());
on("#locator", "click", ({ offsetX, offsetY, currentTarget, detail }) => {
  const scale = state.picture.width / currentTarget.clientWidth;
  // A click from the keyboard has no place.
  if (detail) state.previewAt = [offsetX * scale, offsetY * scale];
  restore();
});
on("#kernel img", "load", ({ target }) => {
  $("#kernel span").textContent = `It spans ${target.naturalWidth} × ${target.naturalHeight} pixels.`;
});
on("#copy", "click", async ({ target }) => {
  await navigator.clipboard.writeText(state.result.command);
  target.textContent = "Copied";
  setTimeout(() => (target.textContent = "Copy"), 1500);
});

update();
