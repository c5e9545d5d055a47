// Asking the server for a job, and following it to its end.

const MEGABYTES = Number(document.body.dataset.megabytes);
// All that this page sends is filed under it, and so goes with one request.
const PAGE = crypto.randomUUID();
const POLL_MILLISECONDS = 150;
const NO_ANSWER = "There was no answer. Is the file still there, and is invprob app still running?";

async function ask(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error(NO_ANSWER);
  });
  const answer = await response.json().catch(() => ({ message: response.statusText }));
  if (!response.ok) throw new Error(answer.message);
  return answer;
}

/** Cancel a job, or close a picture. It is sent even while the page is closing. */
export function discard(address) {
  fetch(address, { method: "DELETE", keepalive: true }).catch(() => {});
}

export const closePage = () => discard(`/pages/${PAGE}`);

/** Throws the server's message unless it still has this job. */
export const checkKept = (job) => ask(job);

/**
 * Send `fields`, and return the job's facts with the addresses of its `files`. Throws the server's
 * message if the job fails, and cancels the job if `signal` is aborted.
 */
async function runJob(address, fields, signal, onStatus) {
  const parts = fields.filter(([, value]) => value);
  if (parts.reduce((bytes, [, value]) => bytes + (value.size ?? 0), 0) > MEGABYTES * 1e6) {
    const files = parts.map(([, value]) => value.name).filter(Boolean);
    throw new Error(`${files.length > 1 ? "Together they are" : `${files[0]} is`} larger than the limit of ${MEGABYTES} MB.`);
  }
  const body = new FormData();
  for (const [name, value] of parts) body.append(name, value);
  const { job, picture } = await ask(address, { method: "POST", body });
  try {
    for (;;) {
      const { state, message, share, facts, files, time_left } = await ask(job);
      signal.throwIfAborted();
      if (state === "done") {
        const addresses = Object.keys(files).map((role) => [role, `${job}/${role}`]);
        const token = job.split("/").at(-1);
        return { ...facts, address: picture, job, token, files: Object.fromEntries(addresses) };
      }
      if (state !== "waiting" && state !== "running") throw new Error(message);
      onStatus(message, share, time_left);
      await new Promise((resume) => setTimeout(resume, POLL_MILLISECONDS));
    }
  } catch (error) {
    discard(picture ?? job);
    throw error;
  }
}

/** A request is an `order` and its PSF's file. `after` is the token of the step before it. */
export function runRequest(address, { order, psf }, changes, signal, onStatus) {
  return runJob(address, [["order", JSON.stringify({ ...order, ...changes })], ["psf", psf]], signal, onStatus);
}

/** With no file, this opens the example. Several are the frames of one burst. */
export function runOpening(files, signal, onStatus) {
  return runJob("/pictures", [["page", PAGE], ...files.map((file) => ["picture", file])], signal, onStatus);
}
