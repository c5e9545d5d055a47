"""invprob app"""

from importlib.util import find_spec

import click

from invprob.cli import helping, options
from invprob.support.errors import InputError
from invprob.support.shell import install_line


def has_page() -> bool:
    return bool(find_spec("flask") and find_spec("waitress"))


@helping.command("app", "", "--port 8080 --no-browser")
@click.option(
    "--port",
    type=options.Whole(0, 65535),
    default=0,
    help="The port to listen on. Default: any that is free.",
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address; do not open it.")
def command(port: int, no_browser: bool) -> None:
    """Restore pictures on a page in your browser.

    The page is open to this computer alone, and sends nothing out. It runs until you press Ctrl+C.
    """
    if not has_page():
        raise InputError(f"the page needs Flask and Waitress; {install_line('invprob[app]')}")
    from invprob.app.server import serve
    from invprob.cli import execute

    def announce(address: str) -> None:
        click.echo(f"The page is at {address}\nPress Ctrl+C to stop it.")

    serve(execute, port, announce, opens_browser=not no_browser)
