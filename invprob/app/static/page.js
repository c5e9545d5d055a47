// What each control does to the page's state.

import { Brush } from "./brush.js";
import { discard, runJob, runRequest } from "./jobs.js";
import { Marks } from "./marks.js";
import { Queue } from "./queue.js";
import { commandLines, render, renderProgress } from "./render.js";
import { $, chosenBlur, chosenTask, savedControls, setTask } from "./settings.js";
import { newStage, state } from "./state.js";
import { Viewer } from "./viewer.js";

// These wait for their button, since they are slow or need more than one gesture.
const WAITING = ["inpaint", "deconvolve"];

const viewer = new Viewer($("#viewer"));
const brush = (state.brush = new Brush($("#strokes"), $("#brush-size"), () => stop({ isMarking: true })));
const marks = (state.marks = new Marks($("#marks"), useMark));
let hasChosenTask = false;

function update(changes) {
  marks.kind = chosenBlur();
  render(Object.assign(state, changes), viewer);
}

/** Cancel the job, unless it opens a picture, which will meet the new settings. */
function stop(changes) {
  if (state.work?.kind !== "opening") cancel();
  update(changes);
}

function cancel() {
  state.work?.abort();
  Object.assign(state, { work: null, error: "" });
}

/** Run `job(signal)` in place of any other. Returns nothing if it fails or is cancelled. */
async function attempt(kind, job) {
  cancel();
  const work = Object.assign(new AbortController(), { kind });
  update({ work });
  renderProgress("Starting", null);
  try {
    return await job(work.signal);
  } catch (error) {
    if (!work.signal.aborted) state.error = error.message;
  } finally {
    if (!work.signal.aborted) update({ work: null });
  }
}

/** With no file, this opens the example. The picture that is open stays if the new one is bad. */
async function open(file, queue = null) {
  const picture = await attempt("opening", (signal) => runJob("/pictures", { picture: file }, signal, renderProgress));
  if (!picture) return false;
  if (state.picture) discard(state.stages[0].picture.address);
  if (queue !== state.queue) state.queue?.close();
  Object.assign(state, { stages: [], queue, file });
  $("#plane").value = 0;
  beginStage(newStage(picture), hasChosenTask ? chosenTask() : picture.task);
  return true;
}

/** The first that can be opened is shown. */
async function openAll(files) {
  const queue = files.length > 1 ? new Queue(files) : null;
  for (const file of files) if ((await open(file, queue)) || !state.error) return;
}

function beginStage(stage, task) {
  state.stages.push(stage);
  brush.startOn(stage.picture);
  marks.startOn(stage.picture);
  $("#blur-kind").value = "found";
  $("#force").checked = false;
  beginTask(task);
}

function beginTask(task) {
  setTask(task, state.stage?.strengths[task]);
  state.isMarking = false;
  stop({ isMarking: !state.current && (task === "inpaint" || (task === "deblur" && !state.request)) });
  if (!state.current && !WAITING.includes(task)) restore();
}

/** Make a result the picture that the next task begins from. */
function keep(result, task) {
  state.stage.left = { setControls: savedControls(), strokes: brush.strokes, drags: marks.drags };
  beginStage(newStage({ ...result, files: { before: result.files.after } }, result), task);
}

function undoStep() {
  const { madeBy } = state.stages.pop();
  const { picture, left } = state.stage;
  left.setControls();
  brush.startOn(picture, left.strokes);
  marks.startOn(picture, left.drags);
  beginTask(madeBy.request.order.task);
}

async function restore({ isWhole = false } = {}) {
  const { stage, request } = state;
  if (!stage || state.work?.kind === "opening") return;
  if (!request) return stop();
  const changes = { after: stage.madeBy?.token, preview_at: isWhole ? null : stage.previewAt };
  const kind = request.order.kernel && !isWhole ? "live" : "restoring";
  const { address } = state.stages[0].picture;
  const result = await attempt(kind, (signal) => runRequest(address, request, changes, signal, renderProgress));
  if (result) {
    delete stage.results[request.order.task];
    stage.results[request.order.task] = { ...result, request };
    update({ isMarking: false });
  }
  // The sliders have moved on meanwhile.
  if (kind === "live" && !state.work && state.request?.order.kernel && state.request.key !== request.key) restore();
}

/** A preview that is under way is let finish, since cancelling it would take longer. */
function restoreLive() {
  if (state.work?.kind === "live") update();
  else restore();
}

function chooseBlur(kind) {
  $("#blur-kind").value = kind;
  beginTask("deblur");
}

function useMark() {
  const { length, angle, middle } = marks.span;
  if (marks.kind === "motion") [$("#length").value, $("#angle").value] = [length, angle];
  if (marks.kind === "disk") $("#radius").value = length / 2;
  if (marks.kind === "trail") return restore();
  state.stage.previewAt = middle;
  viewer.centre = { x: middle[0] / state.picture.width, y: middle[1] / state.picture.height };
  restore();
}

function on(selector, event, action) {
  $(selector).addEventListener(event, action);
}

// Opening pictures

for (const button of ["#choose", "#another"]) on(button, "click", () => $("#picture").click());
on("#example", "click", () => open());
on("#picture", "change", ({ target }) => {
  openAll([...target.files]);
  target.value = "";
});
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    const isPicture = event.dataTransfer.types.includes("Files") && event.target !== $("#psf-file");
    document.body.classList.toggle("dropping", isPicture && name === "dragover");
    if (!isPicture) return;
    event.preventDefault();
    if (name === "drop") openAll([...event.dataTransfer.files]);
  });
}
addEventListener("pagehide", () => {
  if (state.picture) discard(state.stages[0].picture.address);
  state.queue?.close();
});
addEventListener("pageshow", (event) => event.persisted && location.reload());

// Settings

on("#tasks", "change", () => {
  hasChosenTask = true;
  beginTask(chosenTask());
});
on("#blur-kind", "change", () => beginTask("deblur"));
for (const slider of ["#length", "#angle", "#radius"]) on(slider, "input", restoreLive);
on("#boxed input", "change", () => restore());
on("#psf-file", "input", () => ($("#psf-kind").value = "file"));
on("#psf", "input", () => stop());
on("#scale", "change", () => restore());
on("#strength", "input", ({ target }) => {
  if (state.stage) state.stage.strengths[chosenTask()] = target.value;
  update();
});
on("#strength", "change", () => {
  if (state.result || state.work || !WAITING.includes(chosenTask())) restoreLive();
});
for (const button of ["#paint", "#mark"]) on(button, "click", () => stop({ isMarking: !state.isMarking }));
on("#undo", "click", () => brush.undo());
on("#clear", "click", () => brush.clear());
on("#zoom", "change", ({ target }) => (viewer.zoom = Number(target.value)));
on("#plane", "input", () => update());

// Results, and what follows them

on("#start", "click", () => {
  const isWhole = Boolean(state.current?.crop);
  if (!isWhole && chosenTask() === "inpaint") state.stage.previewAt = brush.strokes.at(-1).points[0];
  restore({ isWhole });
});
on("#cancel", "click", () => {
  cancel();
  update();
});
on("#locator", "click", ({ offsetX, offsetY, currentTarget, detail }) => {
  const scale = state.picture.width / currentTarget.clientWidth;
  // A click from the keyboard has no place.
  if (detail) state.stage.previewAt = [offsetX * scale, offsetY * scale];
  restore();
});
on("#anyway", "click", () => {
  $("#force").checked = true;
  restore();
});
on("#remedies", "click", ({ target }) => target.dataset.remedy && chooseBlur(target.dataset.remedy));
on("#then", "click", ({ target }) => target.dataset.then && keep(state.current, target.dataset.then));
on("#instead", "click", () => keep(state.otherResult, chosenTask()));
on("#back", "click", undoStep);
on("#queue-files", "click", ({ target }) => {
  if (target.dataset.index) open(state.queue.entries[target.dataset.index].file, state.queue);
});
on("#queue-start", "click", () => {
  const report = (...status) => {
    update();
    renderProgress(...status);
  };
  attempt("queue", (signal) => state.queue.run(state.requests, state.stages[0].picture, signal, report));
});
on("#copy", "click", async ({ target }) => {
  await navigator.clipboard.writeText(commandLines(state).join("\n"));
  target.textContent = "Copied";
  setTimeout(() => (target.textContent = "Copy"), 1500);
});

update();
