"""How objects show themselves in a notebook's cell."""

from html import escape


class Shown:
    """Everything is escaped, so that a user's text stays text."""

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, the rows of a table, and warnings."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        title, rows, warnings = self.shown()
        cells = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows)
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        items = "".join(f"<li><b>Warning:</b> {escape(text)}</li>" for text in warnings)
        # The classes keep dollar signs from being typeset as mathematics.
        content = f"<b>{escape(title)}</b><table>{table}</table><ul>{items}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
