"""The manual keeps up with the code: its list of messages, and the docstrings' arguments."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import drdid
from drdid import datasets

ROOT = Path(__file__).parents[1]
# These modules yield or return messages, which others raise or print.
PRODUCERS = {
    ROOT / "drdid" / "results" / f"{name}.py"
    for name in ("remarks", "shares", "follow_ups", "assumption", "statistics")
}


def wording(node, assigned):
    """The text of an expression, with that of the variables in it."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    if isinstance(node, ast.Name):
        others = {name: value for name, value in assigned.items() if name != node.id}
        return wording(assigned[node.id], others) if node.id in assigned else ""
    if isinstance(node, ast.Call):
        return ""
    return "".join(wording(child, assigned) for child in ast.iter_child_nodes(node))


def assignments(nodes):
    pairs = ((node.targets[0], node.value) for node in nodes if isinstance(node, ast.Assign))
    return {target.id: value for target, value in pairs if isinstance(target, ast.Name)}


def messages():
    """Each message in the source: its place, its text, and whether it is always a warning."""
    for path in sorted((ROOT / "drdid").rglob("*.py")):
        module = ast.parse(path.read_text("utf-8"))
        for function in (node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)):
            assigned = assignments([*module.body, *ast.walk(function)])
            for node in ast.walk(function):
                called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
                if re.search(r"(notes|warnings)\b.*\.(add|warn)$|^warn$", called):
                    text = wording(node.args[0], assigned)
                elif isinstance(node, ast.Yield | ast.Return) and path in PRODUCERS:
                    is_text = isinstance(node.value, ast.JoinedStr | ast.Constant)
                    text = wording(node.value, assigned) if is_text else ""
                else:
                    continue
                if text:  # Otherwise it passes on a message that is written elsewhere.
                    yield f"{path.name}:{node.lineno}", text, called.endswith("warn")


def listed():
    """Each phrase that the page quotes, as a pattern, and whether its row has the warning sign."""
    for row in re.findall(r"^\| .*", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M):
        quoted = re.findall(r'"([^"]+)"', row.split("|")[1])
        for phrase in quoted:
            yield ".*".join(re.escape(part.strip()) for part in phrase.split("…")), "⚠" in row


def test_the_page_of_warnings_lists_every_message_and_no_other():
    found, phrases = list(messages()), list(listed())
    assert len(found) > 70
    unlisted = [
        (place, text)
        for place, text, warns in found
        if not any(re.search(phrase, text) and signed >= warns for phrase, signed in phrases)
    ]
    assert unlisted == []
    assert [p for p, _ in phrases if not any(re.search(p, text) for _, text, _ in found)] == []


def public_functions():
    for module in (drdid, datasets):
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(item):
                yield item
            elif inspect.isclass(item):
                methods = inspect.getmembers(item, inspect.isfunction)
                yield from (method for name, method in methods if not name.startswith("_"))


@pytest.mark.parametrize(
    "function", dict.fromkeys(public_functions()), ids=lambda f: f.__qualname__
)
def test_a_docstring_names_every_argument(function):
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
    headings = re.findall(r"^([\w*][\w*, ]*)(?: :.*)?$", section, re.MULTILINE)
    named = {name.strip("* ") for heading in headings for name in heading.split(",")}
    assert set(inspect.signature(function).parameters) - named - {"self"} == set()
