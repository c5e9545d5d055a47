// What each control does to the page's state.

import { Brush } from "./brush.js";
import { checkKept, closePage, discard, runOpening, runRequest } from "./jobs.js";
import { Marks } from "./marks.js";
import { finished, hasOwnWork, runAll } from "./queue.js";
import { commandLines, render, renderProgress } from "./render.js";
import { $, chosenBlur, chosenTask, savedControls, setControls, setTask } from "./settings.js";
import { newRecord, newStage, stageAfter, state } from "./state.js";
import { Viewer } from "./viewer.js";

const MOST_FILES = Number(document.body.dataset.files);
// These wait for their button, since they are slow or need more than one gesture.
const WAITING = ["inpaint", "deconvolve", "merge", "reconstruct"];

const viewer = new Viewer($("#viewer"));
const brush = (state.brush = new Brush($("#strokes"), $("#brush-size"), () => stop({ isMarking: true })));
const marks = (state.marks = new Marks($("#marks"), useMark));
let [hasChosenTask, shownResult] = [false, null];

function update(changes) {
  marks.kind = chosenBlur();
  render(Object.assign(state, changes), viewer);
  // By the time that a tab tells of its change, the state already speaks of the new task.
  shownResult = state.current;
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
  const { promise: end, resolve } = Promise.withResolvers();
  const work = Object.assign(new AbortController(), { kind, end });
  update({ work });
  renderProgress("Starting", null);
  try {
    return await job(work.signal);
  } catch (error) {
    if (!work.signal.aborted) state.error = error.message;
  } finally {
    if (!work.signal.aborted) update({ work: null });
    // After the caller has taken the result.
    setTimeout(resolve);
  }
}

/** Show a file as it was left. The one that is shown stays if this one cannot be opened. */
async function show(record) {
  if (!record.stages.length) {
    const picture = await attempt("opening", (signal) => runOpening(record.files, signal, renderProgress));
    record.error = picture ? "" : state.error;
    if (!picture) return update();
    record.stages = [newStage(picture)];
  }
  leaveStage();
  state.record = record;
  $("#plane").value = 0;
  const { tasks, task } = state.picture;
  enterStage(state.stage.left?.task ?? (hasChosenTask && tasks.includes(chosenTask()) ? chosenTask() : task));
}

/** Nothing that is open or under way is lost. The first new file that can be opened is shown. */
async function add(records) {
  if (state.records.length + records.length > MOST_FILES) {
    return update({ error: `The page holds at most ${MOST_FILES} files. For more, use the commands on a folder.` });
  }
  state.records.push(...records);
  update();
  if (state.work?.kind === "queue") return;
  while (state.work) await state.work.end;
  for (const record of records) {
    await show(record);
    if (!record.error) return;
  }
  if (records.length === 1) update({ records: state.records.filter((record) => record !== records[0]) });
}

const addFiles = (files) => add(files.map((file) => newRecord([file], file.name)));

function close(record) {
  state.records = state.records.filter((other) => other !== record);
  if (record === state.record) stop({ record: null });
  if (record.stages.length) discard(record.stages[0].picture.address);
  if (!state.record && state.records.length) show(state.records[0]);
  update();
}

function leaveStage() {
  if (state.stage) state.stage.left = { task: chosenTask(), controls: savedControls(), strokes: brush.strokes, drags: marks.drags };
}

function enterStage(task) {
  const { picture, left } = state.stage;
  if (left) setControls(left.controls);
  else {
    [$("#blur-kind").value, $("#spacing").value] = ["found", ""];
    [$("#force").checked, $("#find-centre").checked] = [false, true];
  }
  $("#centre").max = picture.width - 1;
  brush.startOn(picture, left?.strokes);
  marks.startOn(picture, left?.drags);
  beginTask(task);
}

function beginTask(task) {
  setTask(task, state.stage?.strengths[task]);
  state.isMarking = false;
  stop({ isMarking: !state.current && (task === "inpaint" || (task === "deblur" && !state.request)) });
  if (!state.current && !WAITING.includes(task)) restore();
}

/** Make a result the picture that the next task begins from. What was undone from it comes back. */
function keep(result, task) {
  const { record, stage } = state;
  leaveStage();
  stage.left.task = result.request.order.task;
  record.isCopy = false;
  if (record.undone.at(-1)?.madeBy !== result) record.undone = [stageAfter(result)];
  record.stages.push(record.undone.pop());
  enterStage(task);
}

function undoStep(task = state.stage.madeBy.request.order.task) {
  leaveStage();
  state.record.undone.push(state.stages.pop());
  enterStage(task);
}

function redoStep() {
  const { madeBy, left } = state.record.undone.at(-1);
  keep(madeBy, left.task);
}

/** A tab goes on from the result that is shown, or back to the step that made this picture. */
function switchTask(task) {
  const { stage } = state;
  const isUnused = stage?.madeBy && !Object.keys(stage.results).length;
  if (isUnused && stage.madeBy.request.order.task === task) undoStep();
  else if (shownResult?.isChanged && shownResult.files.step && !stage.results[task]) keep(shownResult, task);
  else beginTask(task);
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
    if ("centre" in result) $("#centre").value = result.centre;
    update({ isMarking: false });
    const { region } = request.order;
    if (region) viewer.divideAt((region.left + region.width / 2) / stage.picture.width);
  }
  // The sliders have moved on meanwhile.
  if (result && kind === "live" && !state.work && state.request?.order.kernel && state.request.key !== request.key) restore();
}

/** A preview that is under way is let finish, since cancelling it would take longer. */
function restoreLive() {
  if (state.work?.kind === "live") update();
  else restore();
}

function chooseBlur(kind) {
  [$("#blur-kind").value, $("#force").checked] = [kind, false];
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
on("#example", "click", () => add([newRecord([], "example.png")]));
on("#picture", "change", ({ target }) => {
  addFiles([...target.files]);
  target.value = "";
});
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    const isPsf = $("#psf").contains(event.target);
    document.body.classList.toggle("dropping", !isPsf && name === "dragover");
    event.preventDefault();
    if (name !== "drop") return;
    if (!isPsf) return addFiles([...event.dataTransfer.files]);
    [$("#psf-file").files, $("#psf-kind").value] = [event.dataTransfer.files, "file"];
    stop();
  });
}
addEventListener("beforeunload", (event) => (state.hasWork || state.work) && event.preventDefault());
addEventListener("pagehide", closePage);
addEventListener("pageshow", (event) => event.persisted && location.reload());

// Settings

on("#tasks", "change", () => {
  hasChosenTask = true;
  switchTask(chosenTask());
});
on("#blur-kind", "change", ({ target }) => chooseBlur(target.value));
for (const slider of ["#length", "#angle", "#radius"]) on(slider, "input", restoreLive);
for (const box of ["#boxed input", "#force"]) on(box, "change", () => restore());
on("#position input", "change", () => restore({ isWhole: !state.result?.crop }));
for (const fields of ["#merging", "#scanning"]) on(fields, "input", () => stop());
on("#centre", "input", () => ($("#find-centre").checked = false));
on("#centre", "change", () => restore());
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
on("#redo", "click", () => brush.redo());
on("#clear", "click", () => brush.undo(brush.strokes.length));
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
  $("#force").checked = Boolean(state.result?.request.order.force);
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
on("#back", "click", () => undoStep());
on("#again", "click", redoStep);
on("#original", "click", () => undoStep(chosenTask()));
for (const link of ["#download", "#queue-download"]) {
  on(link, "click", async (event) => {
    if (!event.isTrusted) return;
    event.preventDefault();
    const result = link === "#download" ? state.current : finished(state.queue, state.requests)[0].batch.result;
    await checkKept(result.job).then(() => $(link).click(), ({ message }) => update({ error: message }));
  });
}
on("#queue-files", "click", ({ target: { dataset } }) => {
  if (dataset.show) show(state.records[dataset.show]);
  if (dataset.close) close(state.records[dataset.close]);
});
on("#queue-merge", "click", () => add([newRecord(state.queue.flatMap(({ files }) => files), "burst")]));
on("#queue-start", "click", () => {
  const { queue, record, requests } = state;
  const own = queue.filter((other) => hasOwnWork(other, record, requests)).map(({ name }) => name);
  if (own.length && !confirm(`This replaces the steps that you gave ${own.join(", ")}.`)) return;
  const report = (...status) => {
    update();
    renderProgress(...status);
  };
  leaveStage();
  attempt("queue", (signal) => runAll(queue, record, requests, signal, report));
});
on("#copy", "click", async ({ target }) => {
  await navigator.clipboard.writeText(commandLines(state).join("\n"));
  target.textContent = "Copied";
  setTimeout(() => (target.textContent = "Copy"), 1500);
});

update();
