"""statsmodels' Summary and SimpleTable, with output in which users' text stays text."""

import csv
import html
import io
import textwrap
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
)


def _latex(text: str) -> str:
    escaped = text.translate(_LATEX)
    # After a line break, LaTeX would read a bracket or a star as an argument.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _spreadsheet_safe(cell: str) -> str:
    try:
        float(cell)
    except ValueError:
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return cell


def _csv(rows: list[list[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_spreadsheet_safe, row) for row in rows)
    return buffer.getvalue()


class Table(SimpleTable):  # type: ignore[misc]
    """Rows of text. `sides` holds an l or an r for each column."""

    def __init__(self, rows: list[list[str]], sides: str, caption: str, has_header: bool) -> None:
        super().__init__(rows, title=caption)
        self._cells, self._sides = rows, sides
        self._caption, self._has_header = caption, has_header

    def width(self) -> int:
        return max(_WIDTH, sum(self._widths()) + 2 * (len(self._sides) - 1))

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._cells, strict=True)]

    def as_text(self, width: int = 0, **_: Any) -> str:
        widths, width = self._widths(), max(width, self.width())
        spare = width - sum(widths) - 2 * (len(widths) - 1)
        right = [k for k, side in enumerate(self._sides) if side == "r"]
        for turn in range(spare):
            widths[right[turn % len(right)]] += 1
        lines = [
            "  ".join(
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(row, widths, self._sides, strict=True)
            ).rstrip()
            for row in self._cells
        ]
        if self._has_header:
            lines.insert(1, "-" * width)
        top = [self._caption.center(width).rstrip()] if self._caption else []
        return "\n".join([*top, "=" * width, *lines, "=" * width])

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        if self._caption:
            lines.append(f"<caption>{html.escape(self._caption)}</caption>")
        for number, row in enumerate(self._cells):
            header = self._has_header and number == 0
            tags = ["th" if header or side == "l" else "td" for side in self._sides]
            cells = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self._cells]
        if self._has_header:
            lines.insert(1, r"\hline")
        caption = [rf"\textbf{{{_latex(self._caption)}}}\par"] if self._caption else []
        opening = rf"\begin{{tabular}}{{{self._sides}}}"
        body = [*caption, opening, r"\hline", *lines, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *body, r"\end{center}"] if center else body)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self._caption]] * bool(self._caption) + self._cells)


class Report(Summary):  # type: ignore[misc]
    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, notes
        self.extra_txt = "\n".join(notes)

    def as_text(self) -> str:
        width = max(table.width() for table in self.tables)
        text, rule = "\n".join(table.as_text(width) for table in self.tables), "=" * width
        notes = (textwrap.fill(note, width, subsequent_indent="  ") for note in self._notes)
        return "\n".join([text.replace(f"{rule}\n{rule}", rule), *notes])

    def as_html(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes)
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        return "\n\n".join(
            [*(t.as_latex_tabular() for t in self.tables), *map(_latex, self._notes)]
        )

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, _csv([[note] for note in self._notes])])
