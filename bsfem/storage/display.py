"""A run's summary as a notebook shows it."""

from html import escape
from typing import Any

_COLUMNS = ("min", "max", "mean", "std", "integral", "unit")


class Summary(dict[str, Any]):
    """A plain dictionary, but for its looks."""

    def _repr_html_(self) -> str:
        head = f"<b>{escape(self.get('title') or 'Run')}</b>: {escape(self['status'])}"
        if "species" not in self:
            return f"<p>{head}</p>"
        facts = [f"{head} at t = {self['t']:g} after {self['steps']} steps"]
        if self.get("dynamics"):
            facts.append(self["dynamics"] + (f", with period {self['period']:.5g}" if self["period"] else ""))
        if (pattern := self.get("pattern")) and pattern["l"]:
            facts.append(f"degree {pattern['l']}, {escape(pattern['description'])}")
        if "accuracy" in self:
            facts.append(f"error from the mesh about {self['accuracy']['space']:.1e}")
        if "time" in self.get("accuracy", ()):
            facts.append(f"from the time steps about {self['accuracy']['time']:.1e}")
        keys = [key for key in _COLUMNS if any(key in row for row in self["species"].values())]
        rows = [["", *keys]]
        rows += [[name, *(_cell(row.get(key, "")) for key in keys)] for name, row in self["species"].items()]
        table = "".join("<tr>" + "".join(f"<td>{escape(c)}</td>" for c in row) + "</tr>" for row in rows)
        warnings = "".join(f"<p>Warning: {escape(text)}</p>" for text in self["warnings"])
        return f"<p>{'; '.join(facts)}</p><table>{table}</table>{warnings}"


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
