"""What the page may ask of the server, and what it is refused."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from flask import Flask, Response, abort, render_template, request, send_file
from pydantic import ValidationError
from werkzeug.exceptions import HTTPException

from invprob.app import work
from invprob.app.archives import zipped
from invprob.app.commands import Execute
from invprob.app.orders import Command, Order
from invprob.app.uploads import Upload, plain_name
from invprob.app.views import plane_of
from invprob.app.worker import Job, Worker
from invprob.io.formats import FITS, HEIC, RAW
from invprob.support.shell import program

_UPLOAD_MEGABYTES, _MOST_FILES = 500, 1000
_LARGEST_ORDER = 10**7
LARGEST_REQUEST = _UPLOAD_MEGABYTES * 10**6 + _LARGEST_ORDER
_HEADERS = {
    # The browser itself then refuses to fetch from, or send to, anywhere else.
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    # The user's pictures must not outlive the page in the browser's cache.
    "Cache-Control": "no-store",
}
_GONE = "This picture is no longer open. Please open it again."
_EXAMPLE, _BURST = "example.png", "burst"


def create_app(root: Path, worker: Worker, execute: Execute) -> Flask:
    """Pictures and results are kept in `root`."""
    app = Flask(__name__)
    # Other sites are refused by name too, since one may point its own at this computer.
    app.config.update(TRUSTED_HOSTS=["127.0.0.1", "localhost"], MAX_FORM_MEMORY_SIZE=_LARGEST_ORDER)
    app.config.update(MAX_FORM_PARTS=_MOST_FILES + 1)
    app.before_request(_refuse_other_sites)
    app.after_request(_with_headers)
    for kind in (HTTPException, ValidationError, OSError):
        app.register_error_handler(kind, _explained)
    uploads: dict[str, Upload] = {}

    def upload_for(key: str) -> Upload:
        return uploads.get(key) or abort(404, _GONE)

    def job_for(key: str, token: str) -> Job:
        return upload_for(key).jobs.get(token) or abort(404, _GONE)

    @app.get("/")
    def page() -> str:
        optional = [kind.name for kind in (HEIC, RAW, FITS) if kind.is_installed]
        facts: dict[str, Any] = {"megabytes": _UPLOAD_MEGABYTES, "most_files": _MOST_FILES}
        facts |= {"formats": optional, "program": program()}
        return render_template("index.html", **facts)

    @app.post("/pictures")
    def open_picture() -> dict[str, str]:
        """With no file, the picture is the example. Several are the frames of one burst."""
        files = request.files.getlist("picture")
        names = [plain_name(file.filename) for file in files] or [_EXAMPLE]
        upload = Upload(
            root, names[0] if len(names) == 1 else _BURST, worker, request.form.get("page")
        )
        uploads[upload.key] = upload
        if len(files) == 1:
            files[0].save(upload.source)
        elif files:
            upload.source.mkdir()
            for number, (file, name) in enumerate(zip(files, names, strict=True)):
                file.save(upload.source / (f"{number}-{name}" if names.count(name) > 1 else name))
        opening = work.open_picture if files else work.open_example
        token = upload.start(partial(opening, upload.source.name), upload.source.parent)
        return {"picture": f"/pictures/{upload.key}", "job": f"/pictures/{upload.key}/{token}"}

    @app.delete("/pictures/<key>")
    def close_picture(key: str) -> dict[str, str]:
        (uploads.pop(key, None) or abort(404, _GONE)).discard()
        return {}

    @app.delete("/pages/<page>")
    def close_page(page: str) -> dict[str, str]:
        for key in [key for key, upload in list(uploads.items()) if upload.page == page]:
            close_picture(key)
        return {}

    @app.post("/pictures/<key>")
    def restore(key: str) -> dict[str, str]:
        upload, order = upload_for(key), Order.model_validate_json(request.form["order"])
        source, original = upload.source, None
        if order.after:
            earlier = job_for(key, order.after)
            source = _file_of(earlier, "step")
            original = upload.source if source != _file_of(earlier, "result") else None
        folder, psf_name = upload.new_folder(), None
        if (psf := request.files.get("psf")) is not None:
            psf_name = plain_name(psf.filename, unlike=source.name)
            psf.save(folder / psf_name)
        command = Command(order, source.name, psf_name, original)
        doing = work.combine if order.task in ("merge", "reconstruct") else work.restore
        token = upload.start(partial(doing, execute, command, source), folder)
        return {"job": f"/pictures/{key}/{token}"}

    @app.get("/pictures/<key>/<token>")
    def status(key: str, token: str) -> dict[str, Any]:
        return asdict(job_for(key, token).status)

    @app.delete("/pictures/<key>/<token>")
    def cancel(key: str, token: str) -> dict[str, str]:
        worker.cancel(job_for(key, token))
        return {}

    @app.get("/pictures/<key>/<token>/<role>")
    def file(key: str, token: str, role: str) -> Response:
        """With `?plane=N`, a view of a stack gives that plane."""
        path = _file_of(job_for(key, token), role)
        if (plane := request.args.get("plane", type=int)) is None:
            return send_file(path, as_attachment=True)
        return send_file(plane_of(path, plane) or abort(404), "image/png")

    @app.get("/results")
    def results() -> Response:
        """One zip file, of the result of each `?job=KEY/TOKEN`."""
        jobs = [job_for(*job.partition("/")[::2]) for job in request.args.getlist("job")]
        archive = zipped([_file_of(job, "result") for job in jobs], root)
        return send_file(archive, as_attachment=True, download_name="restored.zip")

    return app


def _file_of(job: Job, role: str) -> Path:
    """Only what the job itself has listed is served, and no path is taken from the request."""
    return job.folder / (job.status.files.get(role) or abort(404))


def _refuse_other_sites() -> None:
    if request.origin not in (None, request.host_url.rstrip("/")):
        abort(403, "Only the page itself may ask this.")


def _with_headers(response: Response) -> Response:
    response.headers.update(_HEADERS)
    return response


def _explained(error: Exception) -> tuple[dict[str, str], int]:
    if isinstance(error, HTTPException):
        return {"message": str(error.description)}, error.code or 400
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return {"message": f"{' '.join(map(str, first['loc']))}: {first['msg']}"}, 400
    return {"message": f"The file cannot be kept: {getattr(error, 'strerror', error)}."}, 500
