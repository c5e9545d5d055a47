// Several files, which get the same steps and come back as one download.

import { discard, runJob, runRequest } from "./jobs.js";

const keyOf = (requests) => requests.map((request) => request.key).join();

export class Queue {
  /** Each entry has its `file`, and once it is run a `result` or an `error`, for the steps in `key`. */
  constructor(files) {
    this.entries = [...files].map((file) => ({ file }));
  }

  /** The entries that have been through these steps. */
  finished(requests) {
    return this.entries.filter((entry) => entry.key === keyOf(requests));
  }

  download(requests) {
    const done = this.finished(requests).filter((entry) => entry.result);
    return `/results?${new URLSearchParams(done.map(({ result }) => ["job", result.job.slice("/pictures/".length)]))}`;
  }

  /** Run what is not finished yet. A file that fails does not stop the others. */
  async run(requests, shown, signal, onStatus) {
    for (const [index, entry] of this.entries.entries()) {
      if (entry.key === keyOf(requests)) continue;
      forget(entry);
      const report = (message, ...rest) => onStatus(`File ${index + 1} of ${this.entries.length}. ${message}`, ...rest);
      try {
        entry.result = await restoreFile(entry, requests, shown, signal, report);
      } catch (error) {
        signal.throwIfAborted();
        entry.error = error.message;
      }
      entry.key = keyOf(requests);
    }
  }

  close() {
    this.entries.forEach(forget);
  }
}

function forget(entry) {
  if (entry.address) discard(entry.address);
  Object.assign(entry, { address: null, key: null, result: null, error: null });
}

async function restoreFile(entry, requests, shown, signal, report) {
  const picture = await runJob("/pictures", { picture: entry.file }, signal, report);
  entry.address = picture.address;
  const isMarked = requests.some(({ order }) => order.strokes || order.region || order.trail);
  if (isMarked && (picture.width !== shown.width || picture.height !== shown.height)) {
    throw new Error("Its size differs, so what you marked does not fit it.");
  }
  let result = { notes: [] };
  for (const request of requests) {
    const next = await runRequest(picture.address, request, { after: result.token }, signal, report);
    result = { ...next, notes: [...result.notes, ...next.notes], isChanged: result.isChanged || next.isChanged };
  }
  return result;
}
