// Giving several files the same steps, and taking their results as one download.

import { runOpening, runRequest } from "./jobs.js";
import { keyOf, newStage, stageAfter } from "./state.js";

/** The records for which these steps succeeded. */
export function finished(records, requests) {
  return records.filter(({ batch }) => requests && batch?.key === keyOf(requests) && batch.result);
}

export function zipAddress(records) {
  return `/results?${new URLSearchParams(records.map(({ batch }) => ["job", batch.result.job.slice("/pictures/".length)]))}`;
}

/** Whether the user gave it steps or strokes of its own, which those of `model` would replace. */
export function hasOwnWork(record, model, requests) {
  const isWorkedOn = record.stages.length > 1 || record.stages[0]?.left?.strokes.length;
  return record !== model && isWorkedOn && !record.isCopy && !finished([record], requests).length;
}

/** Repeat the steps of `model` on what is not finished. A file that fails does not stop the others. */
export async function runAll(records, model, requests, signal, onStatus) {
  const stages = [...model.stages];
  for (const [index, record] of records.entries()) {
    if (finished([record], requests).length) continue;
    const report = (message, ...rest) => onStatus(`File ${index + 1} of ${records.length}. ${message}`, ...rest);
    Object.assign(record, { error: "", batch: null });
    try {
      record.batch = { key: keyOf(requests), result: await repeat(record, model, stages, requests, signal, report) };
    } catch (error) {
      signal.throwIfAborted();
      record.error = error.message;
    }
  }
}

async function repeat(record, model, stages, requests, signal, report) {
  if (!record.stages.length) record.stages = [newStage(await runOpening(record.files, signal, report))];
  const [{ picture }, { picture: shown }] = [record.stages[0], stages[0]];
  const isMarked = requests.some(({ order }) => order.strokes || order.region || order.trail);
  if (isMarked && (picture.width !== shown.width || picture.height !== shown.height)) {
    throw new Error("Its size differs, so what you marked does not fit it.");
  }
  const own = [];
  let [notes, isChanged, result] = [[], false, null];
  for (const [index, request] of requests.entries()) {
    const { strengths, left, results } = stages[index];
    const known = record === model && results[request.order.task];
    // Steps that were typed for one stack do not overrule another's own calibration.
    const spacing = record !== model && picture.isCalibrated ? { spacing: "" } : {};
    const stage = result ? stageAfter(result) : newStage(picture);
    result =
      known && known.request.key === request.key && !known.crop
        ? known
        : { ...(await runRequest(picture.address, request, { after: result?.token, ...spacing }, signal, report)), request };
    (record === model ? stages[index] : stage).results[request.order.task] = result;
    own.push(Object.assign(stage, structuredClone({ strengths, left })));
    [notes, isChanged] = [[...notes, ...result.notes], isChanged || result.isChanged];
  }
  if (record !== model) Object.assign(record, { stages: own, undone: [], isCopy: true });
  return { ...result, notes, isChanged };
}
