"""statsmodels' table and summary, with renderers that keep labels as text in every format."""

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

TEXT_WIDTH = 78  # as statsmodels' summaries
COLUMN_GAP = 2
MIN_NUMBER_WIDTH = 9  # with the gap, the 11 characters of statsmodels' columns

NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")
MARKED_NUMBER = re.compile(NUMBER.pattern + "[*\N{DAGGER}]*")
INTERVAL = re.compile(rf"\[({NUMBER.pattern}|-inf), ({NUMBER.pattern}|inf)\]")

# A spreadsheet evaluates a cell that begins with one of these.
FORMULA_STARTS = ("=", "+", "-", "@")

LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        # At the start of a row, these would be read as arguments of the line break before it.
        **{character: "{" + character + "}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "\N{DAGGER}": r"\dag{}",
        "~": r"\textasciitilde{}",
        # In the default font encoding, these print as other symbols.
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\texttt{\char18}",
    }
)


class Table(SimpleTable):
    """Rows of text under an optional header; ``align`` has an l or an r for each column."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        align: str,
        *,
        header: Sequence[str] | None = None,
        title: str | None = None,
        ruled_last_row: bool = False,
    ) -> None:
        lines = [header, *rows] if header else rows
        super().__init__([[one_line(cell) for cell in row] for row in lines], title=title or "")
        self.align = align
        self.has_header = header is not None
        # The rows that have a thin rule above them.
        self.ruled = {1} if header else set()
        if ruled_last_row:
            self.ruled.add(len(lines) - 1)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"title": self.title, "has_header": self.has_header, "ruled": self.ruled}
        return Table, (self.data, self.align), state

    def as_text(self, **options: Any) -> str:
        return render_text([self._checked(options)], self.title)

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        if self._checked(options).title:
            lines.append(f"<caption>{to_html(self.title)}</caption>")
        for number, row in enumerate(self._cells()):
            cells = []
            for text, side in zip(row, self.align, strict=True):
                tag = "th" if side == "l" or (self.has_header and number == 0) else "td"
                style = f"text-align: {'left' if side == 'l' else 'right'}"
                cells.append(f'<{tag} style="{style}">{to_html(text)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        lines = [rf"\begin{{tabular}}{{{self.align}}}"]
        if self._checked(options).title:
            title = to_latex(one_line(self.title))
            lines.append(rf"\multicolumn{{{len(self.align)}}}{{c}}{{\textbf{{{title}}}}} \\")
        lines.append(r"\toprule")
        for number, row in enumerate(self._cells()):
            if number in self.ruled:
                lines.append(r"\midrule")
            lines.append(" & ".join(map(to_latex, row)) + r" \\")
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **options: Any) -> str:
        title = [[self.title]] if self._checked(options).title else []
        return render_csv([*title, *self._cells()])

    def natural_widths(self) -> list[int]:
        """The narrowest columns that hold every cell."""
        widths = [max(map(len, column)) for column in zip(*self._cells(), strict=True)]
        floors = [MIN_NUMBER_WIDTH if side == "r" else 0 for side in self.align]
        return list(map(max, widths, floors))

    def text_lines(self, width: int) -> list[str]:
        """The rows, stretched to ``width`` by widening the left-aligned columns."""
        widths = self.natural_widths()
        stretchy = [j for j, side in enumerate(self.align) if side == "l"]
        for extra in range(width - _total(widths)):
            widths[stretchy[extra % len(stretchy)]] += 1
        lines = []
        for number, row in enumerate(self._cells()):
            if number in self.ruled:
                lines.append("-" * width)
            cells = zip(row, widths, self.align, strict=True)
            padded = [text.ljust(n) if side == "l" else text.rjust(n) for text, n, side in cells]
            lines.append((" " * COLUMN_GAP).join(padded).rstrip())
        return lines

    def _cells(self) -> list[list[str]]:
        return [[str(cell.data) for cell in row] for row in self]

    def _checked(self, options: dict[str, Any]) -> "Table":
        if options:
            raise TypeError(
                f"These tables take no formatting options; got {list(options)}. "
                "For a layout of your own, start from summary_frame()."
            )
        return self


class EscapedSummary(Summary):
    """Tables and the notes below them. Tables and text that a user adds are rendered too."""

    def __init__(self, tables: Iterable[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        if notes:
            numbered = (f"[{k}] {one_line(note)}" for k, note in enumerate(notes, start=1))
            self.add_extra_txt(["Notes:", *numbered])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        ours = [table for table in self.tables if isinstance(table, Table)]
        added = [table.as_text() for table in self.tables if not isinstance(table, Table)]
        blocks = [render_text(ours, ours[0].title)] if ours else []
        notes = [
            textwrap.fill(note, TEXT_WIDTH, subsequent_indent=" " * 4, break_on_hyphens=False)
            for note in self._notes()
        ]
        return "\n".join([*blocks, *added, *notes])

    def as_html(self) -> str:
        notes = [f"<p>{to_html(note)}</p>" for note in self._notes()]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        notes = [rf"{{\footnotesize\raggedright {to_latex(note)}\par}}" for note in self._notes()]
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), *notes]) + "\n"

    def as_csv(self) -> str:
        notes = render_csv([note] for note in self._notes())
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []


class PrintsSummary(ABC):
    """Small results, which show their summary at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @abstractmethod
    def summary(self) -> Summary: ...


def render_text(tables: Sequence[Table], title: str) -> str:
    """Tables of one width, between double rules."""
    width = max(TEXT_WIDTH, *(_total(table.natural_widths()) for table in tables))
    lines = [one_line(title).center(width).rstrip()] if title else []
    for table in tables:
        lines += ["=" * width, *table.text_lines(width)]
    return "\n".join([*lines, "=" * width])


def render_csv(rows: Iterable[Sequence[str]]) -> str:
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(to_csv, row) for row in rows)
    return output.getvalue()


def _total(widths: list[int]) -> int:
    return sum(widths) + COLUMN_GAP * (len(widths) - 1)


def confidence(alpha: float) -> str:
    """As in "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def limit_headers(alpha: float) -> list[str]:
    """What heads the columns of an interval's two limits."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]


def one_line(text: str) -> str:
    """Text without the line breaks and control characters that would tear a table apart."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def to_html(text: str) -> str:
    # Notebooks typeset whatever stands between two dollar signs, unless a tag parts them.
    return html.escape(text).replace("$", "<span>$</span>")


def to_latex(text: str) -> str:
    if text.startswith("-") and MARKED_NUMBER.fullmatch(text):
        return "$-$" + to_latex(text[1:])
    if INTERVAL.fullmatch(text):
        return re.sub("(?<!e)-", "$-$", text.translate(LATEX_ESCAPES))
    return re.sub("-(?=-)", "-{}", text.translate(LATEX_ESCAPES))  # no dash ligatures


def to_csv(text: str) -> str:
    """A cell before quoting; a leading apostrophe is the spreadsheets' mark for text."""
    is_formula = text.lstrip().startswith(FORMULA_STARTS) and not NUMBER.fullmatch(text)
    return "'" + text if is_formula else text
