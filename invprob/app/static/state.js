// The page's state. Each file has one record of all that was done to it, and the page is drawn from that.

import { chosenRequest, chosenTask } from "./settings.js";

/** Each kept step begins a new stage, whose picture is that step's result. */
export function newStage(picture, madeBy = null) {
  const previewAt = [picture.width / 2, picture.height / 2];
  // `results` and `strengths` are by task, so that looking at another task loses nothing.
  // `left` is how the controls, strokes and marks stood when another stage or file was shown.
  return { picture, madeBy, previewAt, results: {}, strengths: {}, left: null };
}

export function stageAfter(result) {
  return newStage({ ...result, files: { before: result.files.after } }, result);
}

/** Several `files` are the frames of one burst. `batch` is how "Do the same to all" went for it. */
export function newRecord(files, name) {
  return { files, name, stages: [], undone: [], error: "", batch: null };
}

export const keyOf = (requests) => requests.map((request) => request.key).join();

export const state = {
  records: [],
  // The one that is shown.
  record: null,
  brush: null,
  marks: null,
  // The job under way: its AbortController, with the `kind` of job and the promise of its `end`.
  work: null,
  // Whether dragging on the picture paints or marks, in which case no result is shown.
  isMarking: false,
  error: "",

  get stages() {
    return this.record?.stages ?? [];
  },
  get stage() {
    return this.stages.at(-1);
  },
  get picture() {
    return this.stage?.picture;
  },
  get request() {
    return chosenRequest(this);
  },
  /** The task's last result. It is shown until the next is ready. */
  get result() {
    return this.isMarking ? null : this.stage?.results[chosenTask()];
  },
  /** That result, if it is of the present settings. */
  get current() {
    return this.result && this.result.request.key === this.request?.key ? this.result : null;
  },
  get steps() {
    return this.stages.slice(1).map((stage) => stage.madeBy);
  },
  /** Those of the steps so far, and the present one; null while that is incomplete. */
  get requests() {
    return this.request && [...this.steps.map((step) => step.request), this.request];
  },
  /** A finished result of another task, which this one could begin from. */
  get otherResult() {
    const others = Object.values(this.stage?.results ?? {}).filter((result) => result.request.order.task !== chosenTask());
    return others.filter((result) => result.isChanged && result.files.step).at(-1);
  },
  /** The records of single files, which can get the same steps or be merged. */
  get queue() {
    return this.records.filter((record) => record.files.length < 2);
  },
  get hasWork() {
    const isWorkedOn = (stage) => Object.keys(stage.results).length || stage.left?.strokes.length;
    return this.brush.strokes.length || this.records.some((record) => record.stages.some(isWorkedOn));
  },
};
