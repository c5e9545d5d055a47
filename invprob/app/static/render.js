// Showing the page's state. Whatever comes from a file is set as text, never as markup.

import { finished, zipAddress } from "./queue.js";
import { $, $$, chosenBlur, chosenStrength, chosenTask } from "./settings.js";

const WORDS = {
  deblur: { action: "Deblur", done: "Deblurred" },
  denoise: { action: "Denoise", done: "Denoised" },
  upscale: { action: "Enlarge", done: "Enlarged", needs: "Give a factor above 1" },
  inpaint: { action: "Fill in", done: "Filled in", needs: "Paint on the picture first" },
  deconvolve: { action: "Deconvolve", done: "Deconvolved", needs: "Choose a PSF first" },
  merge: { action: "Merge", done: "Merged", needs: "Give a factor from 1 up" },
  reconstruct: { action: "Reconstruct", done: "Reconstructed", needs: "Give the angles like 0:180" },
};
const PLAIN_TASKS = ["deblur", "denoise", "upscale", "inpaint", "deconvolve"];
const MARKS = {
  region: { button: "Draw the box", hint: "Drag a box round the part that matters" },
  trail: { button: "Pick the trail", hint: "Click on the trail of a small light" },
  motion: { button: "Trace a streak", hint: "Drag along one streak, from end to end" },
  disk: { button: "Measure a disc", hint: "Drag across the disc of one blurred light" },
};

const wordsOf = (result) => WORDS[result.request.order.task];

function setShown(selector, isShown) {
  $(selector).hidden = !isShown;
}

function setSource(selector, address) {
  if ($(selector).getAttribute("src") !== address) $(selector).src = address;
}

function withText(tag, text, properties) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

export function render(state, viewer) {
  renderControls(state);
  setShown("#error", state.error);
  if (state.error !== $("#error").textContent) $("#error").scrollIntoView({ block: "nearest" });
  $("#error").textContent = state.error;
  setShown("#welcome", !state.picture && !state.work);
  setShown("#workspace", state.picture || state.work);
  setShown("#another", state.picture);
  $("#view").classList.toggle("empty", !state.picture);
  if (state.picture) renderView(state, viewer);
  renderOutcome(state);
  renderNextSteps(state);
  renderQueue(state);
  renderKernels(state.result);
  renderCommands(state);
}

export function renderProgress(message, share, timeLeft) {
  const percent = share === null ? "" : ` ${Math.floor(100 * share)}%`;
  $("#headline").textContent = `${message}…${percent}${timeLeft ? `, ${timeLeft}` : ""}`;
  if (share === null) $("#progress").removeAttribute("value");
  else $("#progress").value = share;
}

export function commandLines({ steps, result }) {
  const lines = result ? [...steps.map((step) => step.commandAsStep), result.command] : [];
  return lines.map((line) => document.body.dataset.program + line.slice("invprob".length));
}

function renderControls({ brush, marks, isMarking, picture }) {
  for (const tab of $$("#tasks input")) tab.parentElement.hidden = !(picture?.tasks ?? PLAIN_TASKS).includes(tab.value);
  for (const part of $$("[data-task]")) part.hidden = part.dataset.task !== chosenTask();
  for (const part of $$("[data-psf]")) part.hidden = part.dataset.psf !== $("#psf-kind").value;
  for (const part of $$("[data-blur]")) part.hidden = part.dataset.blur !== chosenBlur();
  for (const slider of $$(".slider")) slider.firstElementChild.value = slider.lastElementChild.value;
  const strength = chosenStrength() === 1 ? "automatic" : `×${chosenStrength()}`;
  $("#strength-value").value = $("#strength").ariaValueText = strength;
  $("#paint").ariaPressed = $("#mark").ariaPressed = isMarking;
  setShown("#boxed", marks.region && !["found", "region"].includes(chosenBlur()));
  setShown("#mark", MARKS[chosenBlur()]);
  $("#mark").textContent = MARKS[chosenBlur()]?.button ?? "";
  $("#undo").disabled = $("#clear").disabled = !brush.strokes.length;
  $("#redo").disabled = !brush.undone.length;
  setShown("#forced", $("#force").checked);
  if (picture?.isMri) setShown("#scanning", false);
  setShown("#position", picture?.hasPosition || $("#position input").checked);
}

function renderView({ picture, result, isMarking, brush, marks, stages }, viewer) {
  const { width, height } = result ?? picture;
  const isInpainting = chosenTask() === "inpaint";
  // Slices cannot be laid over their scan.
  const slices = chosenTask() === "reconstruct" && result;
  viewer.show({
    before: slices ? slices.files.after : (result?.files.before ?? picture.files.before),
    after: !slices && result?.isChanged && result.files.after,
    plane: renderPlanes(slices || (chosenTask() === "merge" && result) || picture),
    width,
    height,
    isEnlarged: result && ["upscale", "merge"].includes(chosenTask()),
  });
  viewer.tool = isMarking ? (isInpainting ? brush : marks) : null;
  $("#strokes").toggleAttribute("hidden", !isInpainting);
  $("#marks").toggleAttribute("hidden", !isMarking && !result?.request.order.region);
  marks.draw(isMarking ? marks.kind : "region");
  $("#name").textContent = stages[0].picture.name;
  $("#size").textContent = `${result?.crop ? "a part, " : ""}${width} × ${height}`;
  $("#caption").textContent = picture.caption;
}

/** Returns the plane to show, or null for the overview that comes first where there is depth. */
function renderPlanes({ axes, hasDepth }) {
  const count = axes.reduce((product, [, length]) => product * length, 1);
  setShown("#planes", count > 1);
  $("#plane").max = count - !hasDepth;
  const plane = $("#plane").value - hasDepth;
  let rest = Math.max(plane, 0);
  const places = axes.toReversed().map(([name, length]) => {
    const place = rest % length;
    rest = (rest - place) / length;
    return plane < 0 && name === "slice" ? `brightest of ${length} slices` : `${name} ${place + 1} of ${length}`;
  });
  $("#plane-name").value = $("#plane").ariaValueText = places.reverse().join(", ");
  return plane < 0 || count === 1 ? null : plane;
}

function renderOutcome({ picture, result, request, work, current, isMarking }) {
  const words = WORDS[chosenTask()];
  const hint = isMarking && MARKS[chosenBlur()]?.hint;
  setShown("#working", work);
  setShown("#start", !work && !hint && !current?.files.result);
  $("#start").disabled = !request;
  $("#start").textContent = current?.crop ? "Restore the whole picture" : words.action;
  setShown("#download", !work && current?.files.result && current.isChanged);
  $("#download").href = current?.files.result ?? "";
  $("#notes").replaceChildren(...(result?.notes ?? []).map((note) => withText("li", note)));
  setShown("#preview", result?.crop);
  if (result?.crop) renderLocator(picture, result.crop);
  if (work) return;
  const outcome = current?.crop ? "Preview of a part" : words.done;
  const verdict = current?.isChanged ? outcome : "Left as it was";
  const needs = words.needs ?? "Mark the picture first";
  $("#headline").textContent = hint || (current ? verdict : request ? "Ready" : needs);
}

function renderLocator(picture, crop) {
  setSource("#locator img", picture.files.before);
  const sides = { left: "width", width: "width", top: "height", height: "height" };
  for (const [name, side] of Object.entries(sides)) {
    $("#locator span").style[name] = `${(100 * crop[name]) / picture[side]}%`;
  }
}

function renderNextSteps({ current, work, steps, otherResult, error, record, picture }) {
  const done = work ? null : current;
  const isFound = ["found", "region"].includes(chosenBlur());
  setShown("#remedies", chosenBlur() && picture && !work && (error || (done && isFound)));
  $("#remedies .quiet").textContent = done?.isChanged ? "Not sharp enough? Try another way:" : "You can still try:";
  setShown("#anyway", isFound && !done?.isChanged && !$("#force").checked);
  setShown("#remedies [data-remedy=region]", chosenBlur() !== "region");
  setShown("#then", done?.isChanged && done.files.step);
  for (const button of $$("[data-then]")) button.hidden = button.dataset.then === chosenTask() && chosenTask() !== "inpaint";
  setShown("#instead", otherResult);
  if (otherResult) $("#instead").textContent = `Begin from the ${wordsOf(otherResult).done.toLowerCase()} picture instead`;
  setShown("#history", steps.length || record?.undone.length);
  setShown("#back", steps.length);
  setShown("#again", record?.undone.length);
  setShown("#original", steps.length === 1 && steps[0].request.order.task !== chosenTask() && record.stages[0].picture.tasks.includes(chosenTask()));
  $("#steps").textContent = ["Original", ...steps.map((step) => wordsOf(step).done)].join(" → ");
}

function renderQueue({ records, record, queue, requests, work }) {
  setShown("#queue", records.length > 1);
  const done = finished(queue, requests);
  const items = records.map((own, index) => {
    const disabled = work?.kind === "queue";
    const name = withText("button", own.name, { className: "link", ariaCurrent: own === record, disabled });
    const close = withText("button", "×", { className: "link", ariaLabel: `Close ${own.name}`, disabled });
    name.dataset.show = close.dataset.close = index;
    const result = done.includes(own) && own.batch.result;
    const outcome = own.error || (result && [result.isChanged ? "Done." : "Left as it was.", ...result.notes].join(" "));
    const item = document.createElement("li");
    item.append(name, withText("span", outcome || "", { className: "quiet" }), close);
    return item;
  });
  $("#queue-files").replaceChildren(...items);
  $("#queue-headline").textContent = `${records.length} files`;
  const [count, isOfQueue] = [queue.length, queue.includes(record) && queue.length > 1];
  const isTried = queue.every((own) => done.includes(own) || own.error);
  const steps = (requests ?? []).map(({ order }) => WORDS[order.task].action).join(", then ");
  $("#queue-steps").textContent = isOfQueue && steps ? `For each: ${steps}.` : "";
  setShown("#queue-start", isOfQueue && done.length < count);
  $("#queue-start").disabled = !requests || Boolean(work);
  $("#queue-start").textContent = isTried && done.length ? "Try the others again" : `Do the same to all ${count}`;
  setShown("#queue-merge", isOfQueue && !work);
  setShown("#queue-download", isOfQueue && isTried && done.length && !work);
  $("#queue-download").textContent = `Download ${done.length < count ? `${done.length} of` : "all"} ${count} as a zip file`;
  $("#queue-download").href = zipAddress(done);
}

function renderKernels(result) {
  setShown("#kernel", result?.kernels);
  if (!result?.kernels) return;
  const [rows, columns, height, width] = result.kernels;
  const { kernel, trail } = result.request.order;
  const isField = rows * columns > 1;
  setSource("#kernel img", result.files.kernels);
  $("#kernel").classList.toggle("field", isField);
  $("#kernel .heading").textContent = kernel || trail ? "The blur you gave" : "The blur it found";
  const what = isField
    ? "The blur varies. Each square shows how a point of light was smeared in that part of the picture."
    : "Each point of light was smeared into this shape, the kernel.";
  $("#kernel .quiet").textContent = `${what} It spans ${width} × ${height} pixels.`;
}

function renderCommands(state) {
  setShown("#terminal", state.result);
  // Each flag stays on one line with its value.
  const lines = commandLines(state).map((line) => {
    const block = document.createElement("div");
    block.append(...line.split(/(?<= )(?=-)/).map((part) => withText("span", part)));
    return block;
  });
  $("#command").replaceChildren(...lines);
  const links = [...state.steps, state.result].flatMap((step) =>
    ["mask", "trail"].filter((role) => step?.files[role]).map((role) =>
      withText("a", `Download the ${role} that it needs`, { href: step.files[role], download: "", id: step === state.result ? role : "" }),
    ),
  );
  $("#needed").replaceChildren(...links);
}
