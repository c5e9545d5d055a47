// The page's state. Each kept step begins a new stage, whose picture is that step's result.

import { chosenRequest, chosenTask } from "./settings.js";

export function newStage(picture, madeBy = null) {
  const previewAt = [picture.width / 2, picture.height / 2];
  // `results` and `strengths` are by task, so that looking at another task loses nothing.
  return { picture, madeBy, previewAt, results: {}, strengths: {} };
}

export const state = {
  stages: [],
  brush: null,
  marks: null,
  // The files, if several were given, and the one of them that is shown.
  queue: null,
  file: null,
  // The job under way: its AbortController, with the `kind` of job.
  work: null,
  // Whether dragging on the picture paints or marks, in which case no result is shown.
  isMarking: false,
  error: "",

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
};
