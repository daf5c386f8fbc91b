"""Add the README and the vignettes as run to the site, and typeset its equations."""

import ast
import base64
import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jupytext
import matplotlib
import pandas as pd
from latex2mathml.converter import convert
from matplotlib import pyplot
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# Code, which stays as it is; a displayed equation; or one within a line.
MATH = re.compile(r"```.*?```|`[^`]*`|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


def on_files(files, config):
    matplotlib.use("Agg")
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    readme = readme.replace("](LICENSE)", "](licence.md)").replace(
        "](drdid/datasets/NOTICE)", "](licence.md)"
    )
    licence = [(ROOT / name).read_text("utf-8") for name in ("LICENSE", "drdid/datasets/NOTICE")]
    pages = {
        "index.md": readme.replace("[CITATION.cff](CITATION.cff)", "`CITATION.cff`"),
        "licence.md": "# Licence and credits\n\n" + "\n".join(map(_verbatim, licence)),
    }
    pages |= {
        f"vignettes/{path.stem}.md": _run(path) for path in sorted(ROOT.glob("vignettes/*.py"))
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _typeset(found):
    """As MathML, which a browser sets without scripts or a network."""
    if not (source := found[1] or found[2]):
        return found[0]
    # Without the span, Markdown makes a block of an equation that starts a line.
    mathml = convert(source, display="block") if found[1] else f"<span>{convert(source)}</span>"
    # Markdown must find nothing to read in it.
    return re.sub(r"[*_\[\]|]", lambda character: f"&#{ord(character[0])};", mathml)


def on_page_markdown(markdown, page, **_):
    if not page.file.generated_by:
        markdown = MATH.sub(_typeset, markdown)
    return re.sub(r"\]\((?:\.\./)?(vignettes/\w+)\.py\)", r"](\1.md)", markdown)


def _verbatim(text):
    return f"```{{.text .output}}\n{text.strip(chr(10))}\n```\n"


def _run(path):
    """A vignette with what each cell prints, warns, returns and draws."""
    parts, names = [], {"__name__": "__main__"}
    arguments, sys.argv = sys.argv, [path.name]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for cell in jupytext.read(path).cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source)
            else:
                parts += [f"```python\n{cell.source}\n```", *_outputs(cell.source, names)]
    sys.argv = arguments
    return "\n\n".join(parts)


def _shown(cell):
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.0f}" if abs(cell) >= 1000 else f"{cell:.3g}"


def _outputs(source, names):
    *statements, last = ast.parse(source).body
    printed, value = io.StringIO(), None
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        exec(compile(ast.Module(statements, []), "cell", "exec"), names)
        if isinstance(last, ast.Expr):
            value = eval(compile(ast.Expression(last.value), "cell", "eval"), names)
        else:
            exec(compile(ast.Module([last], []), "cell", "exec"), names)
    for message in dict.fromkeys(str(each.message) for each in warned):
        yield f"!!! warning\n\n    {message}"
    if printed.getvalue().strip():
        yield _verbatim(printed.getvalue())
    if isinstance(value, pd.DataFrame):
        yield value.map(_shown).to_markdown(index=False, disable_numparse=True)
    for number in pyplot.get_fignums():
        image = io.BytesIO()
        pyplot.figure(number).savefig(image, format="png", dpi=110)
        data = base64.b64encode(image.getvalue()).decode()
        yield f"![The figure drawn above](data:image/png;base64,{data})"
    pyplot.close("all")
