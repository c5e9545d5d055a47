// Asking the server for a job, and following it to its end.

const MEGABYTES = Number(document.body.dataset.megabytes);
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

/**
 * Send `fields`, and return the job's facts with the addresses of its `files`. Throws the server's
 * message if the job fails, and cancels the job if `signal` is aborted.
 */
export async function runJob(address, fields, signal, onStatus) {
  const large = Object.values(fields).find((field) => field?.size > MEGABYTES * 1e6);
  if (large) throw new Error(`${large.name} is larger than the limit of ${MEGABYTES} MB.`);
  const body = new FormData();
  for (const [name, value] of Object.entries(fields)) if (value) body.append(name, value);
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
  return runJob(address, { order: JSON.stringify({ ...order, ...changes }), psf }, signal, onStatus);
}
