"""Every name, argument and flag of a release must stay. Never regenerate tests/stored."""

import inspect
import json
from pathlib import Path

import pytest

import invprob as ip
from invprob import cli
from invprob.app.orders import Order
from invprob.app.routes import create_app
from tests.support import ROOT

RELEASES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))


def arguments(function):
    """[name, can be given by position, is required] for each argument."""
    found = inspect.signature(function).parameters.values()
    named = (p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [[p.name, p.kind != p.KEYWORD_ONLY, p.default is p.empty] for p in named]


def functions():
    for module in (ip, ip.kernels, ip.theory, ip.interop):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(thing, type) and issubclass(thing, BaseException)
            yield path, [] if inspect.ismodule(thing) or is_error else arguments(thing)
            for part in thing.__mro__[::-1] if isinstance(thing, type) else ():
                own = vars(part) if part.__module__.startswith("invprob") else ()
                for member in (m for m in own if not m.startswith(("_", "model_"))):
                    value = getattr(thing, member)
                    yield f"{path}.{member}", arguments(value) if inspect.isfunction(value) else []


def flags():
    for name, command in cli._commands.commands.items():
        for parameter in command.params:
            choices = list(getattr(parameter.type, "choices", []))
            for flag in parameter.opts:
                yield f"{name} {flag}", {"required": parameter.required, "choices": choices}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_released_calls_still_bind(released):
    today = dict(functions())
    for path, before in released["functions"].items():
        now = today[path]
        by_position = [name for name, is_positional, _ in before if is_positional]
        assert [name for name, is_positional, _ in now if is_positional][
            : len(by_position)
        ] == by_position, path
        assert {name for name, *_ in before} <= {name for name, *_ in now}, path
        required = [{name for name, _, needed in each if needed} for each in (now, before)]
        assert required[0] <= required[1], path


def test_released_flags_still_parse(released):
    today, commands = dict(flags()), {flag.split()[0] for flag in released["flags"]}
    for flag, before in released["flags"].items():
        assert not today[flag]["choices"] or set(before["choices"]) <= set(today[flag]["choices"])
    for flag, now in today.items():
        if now["required"] and flag.split()[0] in commands:
            assert released["flags"][flag]["required"], flag


def test_the_version_is_no_earlier_than_each_recorded_release():
    def numbers(version):
        return tuple(map(int, version.split(".")))

    recorded = [numbers(path.stem.removeprefix("interface-")) for path in RELEASES]
    assert numbers(ip.__version__) >= max(recorded)
    assert f"\nversion: {ip.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_released_routes_and_their_fields_remain(released):
    rules = create_app(None, None, None).url_map.iter_rules()
    today = {f"{method} {rule.rule}" for rule in rules for method in rule.methods}
    assert set(released.get("routes", ())) <= today
    assert set(released.get("order", ())) <= set(Order.model_fields)
